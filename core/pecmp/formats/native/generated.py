"""The sections of the fabric file that stand for all its nodes and links.

Each gives a generator, whose `size()` is checked before its `parts()` are made.
"""

from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    Field,
    field_validator,
    model_validator,
)

from pecmp import rotor
from pecmp.builder import LinkSpec, NodeSpec
from pecmp.clos import Clos, Homing
from pecmp.errors import BadValue
from pecmp.formats.native.fields import Count, Delayed, Mtu, Nanoseconds, Section, Seed, Speed
from pecmp.formats.problems import quote
from pecmp.formats.schedules import ScheduleKind, generate, read_schedule, slices_needed
from pecmp.formats.uneven import SpineFree, Striped, Striping
from pecmp.formats.yaml_document import AnyCase
from pecmp.rotor import PathPolicy, RotorRouting, RotorSpec
from pecmp.topology import DEFAULT_MTU

CountFromZero = Annotated[int, Field(ge=0, le=1_000_000_000)]


class ClosSection(Delayed):
    """A Clos fabric of two or three tiers. Leaf i of every pod joins spine plane i."""

    pods: Count = 1
    racks_per_pod: Count = 2
    hosts_per_rack: CountFromZero = 1
    leaves_per_pod: Count = 2
    spines_per_plane: CountFromZero = 0
    dual_homed: bool | Literal["shared"] = False
    """Two ToRs per rack: in separate planes if true, under the same leaves if `shared`."""
    speed: Speed | None = None
    """The speed of all links that have none below."""
    host_speed: Speed | None = None
    """From a host to a ToR."""
    leaf_speed: Speed | None = None
    """From a ToR to a leaf."""
    spine_speed: Speed | None = None
    """From a leaf to a spine."""
    mtu: Mtu = DEFAULT_MTU

    @field_validator("dual_homed", mode="wrap")
    @classmethod
    def _one_error_for_both_types(cls, value: Any, validate: Any) -> Any:
        try:
            return validate(value.lower() if isinstance(value, str) else value)
        except ValueError:
            raise BadValue(f"{quote(value)} is not known", "give true, false or shared") from None

    @model_validator(mode="after")
    def _pods_are_joined(self) -> Self:
        if self.pods > 1 and not self.spines_per_plane:
            raise BadValue(f"nothing joins the {self.pods} pods", "set spines_per_plane")
        return self

    def generator_in(self, folder: Path) -> Clos:
        homing = {False: Homing.SINGLE, True: Homing.PLANES, "shared": Homing.SHARED}
        return Clos(
            self.pods,
            self.racks_per_pod,
            self.hosts_per_rack,
            self.leaves_per_pod,
            self.spines_per_plane,
            homing[self.dual_homed],
            self.host_speed or self.speed,
            self.leaf_speed or self.speed,
            self.spine_speed or self.speed,
            self.mtu,
            self.delay,
            self.jitter,
        )


class StripedSection(Section):
    """Two tiers in which a ToR's uplinks need not divide evenly among the leaves."""

    racks: Count
    leaves: Count
    uplinks: Count
    """Of each ToR."""
    striping: AnyCase[Striping] = Striping.ROTATION
    hosts_per_rack: CountFromZero = 1
    speed: Speed | None = None
    """Of an uplink."""

    def generator_in(self, folder: Path) -> Striped:
        return Striped(**self.given())


class SpineFreeSection(Section):
    """Clusters of up to three switch generations, joined in a full mesh."""

    generations: tuple[Annotated[int, Field(ge=1, le=3)], ...]
    """One for each cluster: 1 (40G ports, 4096 entries), 2 (100G, 16384) or 3 (200G, 32768)."""
    racks_per_cluster: Count = 32
    hosts_per_rack: CountFromZero = 1
    width: Count = 4
    """The aggregation switches of a cluster, and its edge switches."""
    uplinks: Count = 64
    """From each edge switch to other clusters."""
    collapsed: bool = False
    """Make each cluster one switch, and the links between two clusters one link."""
    slowdown: Count = 1
    """Divides every speed, so that a lab can fill the links."""

    def generator_in(self, folder: Path) -> SpineFree:
        return SpineFree(**self.given())


def _path(value: str) -> str:
    if not value or not value.isprintable():
        raise BadValue(f"{quote(value)} is not a path", "name a schedule file")
    return value


class RotorNetwork(NamedTuple):
    spec: RotorSpec
    hosts_per_tor: int
    mtu: int

    def size(self) -> tuple[int, int]:
        tors, uplinks = self.spec.optics.schedule.tors, self.spec.optics.schedule.uplinks
        return tors * (self.hosts_per_tor + 1) + uplinks, tors * (self.hosts_per_tor + uplinks)

    def parts(self) -> tuple[list[NodeSpec], list[LinkSpec]]:
        tors, switches = self.spec.optics.tors, self.spec.optics.circuit_switches
        numbers = range(len(tors) * self.hosts_per_tor)
        hosts = {f"h{number}": tors[number // self.hosts_per_tor] for number in numbers}
        nodes = [NodeSpec(name, is_host=name in hosts) for name in (*hosts, *tors, *switches)]
        links = [LinkSpec(host, tor, mtu=self.mtu) for host, tor in hosts.items()]
        # These have no speed, since the ToRs themselves pace what they send into a circuit.
        mtu = self.mtu + rotor.SOURCE_ROUTE_BYTES
        links += (LinkSpec(tor, switch, mtu=mtu) for tor in tors for switch in switches)
        return nodes, links


class ScheduleSection(Section):
    """A rotor network: ToRs joined by circuit switches that change in every time slice."""

    file: Annotated[str, AfterValidator(_path)] | None = None
    """A schedule file, relative to this one. Otherwise give tors and uplinks."""
    generator: AnyCase[ScheduleKind] = ScheduleKind.ROUND_ROBIN
    tors: Annotated[int, Field(ge=2, le=rotor.MAX_TORS)] | None = None
    uplinks: Annotated[int, Field(ge=1, le=rotor.MAX_UPLINKS)] | None = None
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
    alpha: Annotated[float, Field(ge=rotor.MIN_ALPHA, le=rotor.MAX_ALPHA)] = 0.5
    """The weight of hops against latency. A larger one moves flows to shorter paths sooner."""
    routing: AnyCase[RotorRouting] = RotorRouting.UCMP
    k: Annotated[int, Field(ge=1, le=rotor.MAX_PATHS)] = 1
    """The number of paths under `routing: ksp`."""
    relax: Annotated[int, Field(ge=0, le=rotor.MAX_PATHS)] = 0
    """Latency relaxation: how many two-hop paths a group offers to long flows."""
    max_ties: Annotated[int, Field(ge=1, le=rotor.MAX_TIES)] = PathPolicy().max_ties
    """How many equally fast paths of one hop count a group keeps."""
    max_hops: Annotated[int, Field(ge=1, le=rotor.MAX_HOPS)] = rotor.MAX_HOPS
    hops_per_slice: Annotated[int, Field(ge=1, le=1_000_000)] | None = None
    """How many hops a packet can make in one slice. Unlimited by default."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file is not None:
            if extra := sorted(self.given().keys() & {"generator", "tors", "uplinks", "seed"}):
                raise BadValue(f"file and {extra[0]} both give the circuits", "keep only one")
        elif self.tors is None or self.uplinks is None:
            raise BadValue("nothing gives the circuits", "set tors and uplinks, or file")
        elif problem := rotor.size_problem(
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

    def generator_in(self, folder: Path) -> RotorNetwork:
        """Reads or generates the circuits."""
        if self.file is None:
            schedule = generate(self.generator, self.tors or 0, self.uplinks or 0, self.seed)
            hosts = 1
        else:
            content = read_schedule(folder / self.file)
            schedule, hosts = content.schedule, max(content.hosts_per_tor, 1)
        optics = rotor.optics_of(schedule, self.slice, self.reconfiguration, self.speed)
        paths = PathPolicy(
            self.routing, self.k, self.relax, self.max_ties, self.max_hops, self.hops_per_slice
        )
        spec = RotorSpec(optics, self.alpha, paths)
        return RotorNetwork(spec, self.hosts_per_tor or hosts, self.mtu)
