"""The `schedule:` form of the fabric file."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema, model_validator

from pecmp.builder import LinkSpec, NodeSpec
from pecmp.errors import BadValue
from pecmp.formats.fields import AnyCase, Generator, Seed, Speed
from pecmp.formats.problems import quote
from pecmp.topology import DEFAULT_MTU
from pecmp.ucmp import limits
from pecmp.ucmp.generators import ScheduleKind, generate, slices_needed
from pecmp.ucmp.model import (
    MAX_HOPS,
    SOURCE_ROUTE_BYTES,
    Optics,
    PathPolicy,
    RotorRouting,
    RotorSpec,
    Schedule,
    circuit_switch_names,
    tor_names,
)
from pecmp.ucmp.reader import read_schedule
from pecmp.units import parse_duration


def _nanoseconds(value: Any) -> int:
    try:
        nanoseconds = round(parse_duration(str(value)[:80]) * 1e9)
    except ValueError:
        raise BadValue(f"{quote(value)} is not a duration", "write one such as 20ms") from None
    if nanoseconds > limits.MAX_SLICE_NS:
        raise BadValue(f"{quote(value)} is too long", "give at most 10s")
    return nanoseconds


def _path(value: str) -> str:
    if not value or not value.isprintable():
        raise BadValue(f"{quote(value)} is not a path", "name a schedule file")
    return value


Nanoseconds = Annotated[
    int, BeforeValidator(_nanoseconds), WithJsonSchema({"type": "string", "examples": ["20ms"]})
]


class ScheduleSection(Generator):
    """A rotor network: ToRs joined by circuit switches that change in every time slice."""

    file: Annotated[str, AfterValidator(_path)] | None = None
    """A schedule file, relative to this one. Otherwise give tors and uplinks."""
    generator: AnyCase[ScheduleKind] = ScheduleKind.ROUND_ROBIN
    tors: Annotated[int, Field(ge=2, le=limits.MAX_TORS)] | None = None
    uplinks: Annotated[int, Field(ge=1, le=limits.MAX_UPLINKS)] | None = None
    """Of each ToR, and so the number of circuit switches."""
    seed: Seed = 0
    """For the random generator."""
    hosts_per_tor: Annotated[int, Field(ge=1, le=1024)] | None = None
    """By default the schedule file's downlinks, or 1."""
    slice: Nanoseconds = Field(default="20ms", validate_default=True)
    reconfiguration: Nanoseconds = Field(default="0s", validate_default=True)
    """The time at the start of each slice in which circuits carry nothing."""
    speed: Speed = 10_000_000
    """Of a circuit, in bit/s."""
    mtu: Annotated[int, Field(ge=1280, le=9216)] = DEFAULT_MTU
    alpha: Annotated[float, Field(ge=limits.MIN_ALPHA, le=limits.MAX_ALPHA)] = 0.5
    """The weight of hops against latency. A larger one moves flows to shorter paths sooner."""
    routing: AnyCase[RotorRouting] = RotorRouting.UCMP
    k: Annotated[int, Field(ge=1, le=limits.MAX_PATHS)] = 1
    """The number of paths under `routing: ksp`."""
    relax: Annotated[int, Field(ge=0, le=limits.MAX_PATHS)] = 0
    """Latency relaxation: how many two-hop paths a group offers to long flows."""
    max_ties: Annotated[int, Field(ge=1, le=limits.MAX_TIES)] = PathPolicy().max_ties
    """How many equally fast paths of one hop count a group keeps."""
    max_hops: Annotated[int, Field(ge=1, le=MAX_HOPS)] = MAX_HOPS
    hops_per_slice: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    """How many hops a packet can make in one slice. Unlimited by default."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file is not None:
            if extra := sorted(self.given().keys() & {"generator", "tors", "uplinks", "seed"}):
                raise BadValue(f"file and {extra[0]} both give the circuits", "keep only one")
        elif self.tors is None or self.uplinks is None:
            raise BadValue("nothing gives the circuits", "set tors and uplinks, or file")
        elif problem := limits.size_problem(
            self.tors, self.uplinks, slices_needed(self.tors, self.uplinks)
        ):
            raise BadValue(problem.cause, problem.remedy)
        return self

    @model_validator(mode="after")
    def _a_packet_fits_a_slice(self) -> Self:
        if (self.slice - self.reconfiguration) * self.speed < self.mtu * 8 * 10**9:
            cause = f"a circuit is not up for long enough to carry a packet of {self.mtu} bytes"
            raise BadValue(cause, "raise slice or speed, or lower reconfiguration")
        return self

    def resolve(self, folder: Path) -> tuple[Self, RotorSpec]:
        """Reads or generates the circuits. The copy that comes back knows all its sizes."""
        if self.file is None:
            schedule = generate(self.generator, self.tors or 0, self.uplinks or 0, self.seed)
            hosts = 1
        else:
            content = read_schedule(folder / self.file)
            schedule, hosts = content.schedule, max(content.hosts_per_tor, 1)
        sizes = {"tors": schedule.tors, "uplinks": schedule.uplinks}
        sized = self.model_copy(update=sizes | {"hosts_per_tor": self.hosts_per_tor or hosts})
        return sized, sized._spec(schedule)

    def size(self) -> tuple[int, int]:
        tors, uplinks, hosts = self._sizes()
        return tors * (hosts + 1) + uplinks, tors * (hosts + uplinks)

    def parts(self) -> tuple[list[NodeSpec], list[LinkSpec]]:
        count, uplinks, per_tor = self._sizes()
        tors, switches = tor_names(count), circuit_switch_names(uplinks)
        hosts = {f"h{number}": tors[number // per_tor] for number in range(count * per_tor)}
        nodes = [NodeSpec(name, is_host=name in hosts) for name in (*hosts, *tors, *switches)]
        links = [LinkSpec(host, tor, mtu=self.mtu) for host, tor in hosts.items()]
        # These have no speed, since the ToRs themselves pace what they send into a circuit.
        mtu = self.mtu + SOURCE_ROUTE_BYTES
        links += (LinkSpec(tor, switch, mtu=mtu) for tor in tors for switch in switches)
        return nodes, links

    def _sizes(self) -> tuple[int, int, int]:
        return self.tors or 0, self.uplinks or 0, self.hosts_per_tor or 1

    def _spec(self, schedule: Schedule) -> RotorSpec:
        names = tor_names(schedule.tors), circuit_switch_names(schedule.uplinks)
        optics = Optics(schedule, *names, self.slice, self.reconfiguration, self.speed)
        paths = PathPolicy(
            self.routing, self.k, self.relax, self.max_ties, self.max_hops, self.hops_per_slice
        )
        return RotorSpec(optics, self.alpha, paths)
