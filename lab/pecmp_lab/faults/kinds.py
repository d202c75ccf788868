"""The faults that a lab can have, and which ends of which links each one touches."""

from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any

from pecmp.errors import InputError
from pecmp.topology import Port, Topology
from pecmp.units import format_rate
from pecmp_lab.setup.ports import MAX_SPEED, End

MIN_SPEED = 8_000


@dataclass(frozen=True)
class Fault:
    """Strikes all of `node` or, with `toward`, only what it sends to that neighbour."""

    node: str
    toward: str | None = None
    _: KW_ONLY
    both_ways: bool = False  # with `toward`: also what the neighbour sends back
    link: int | None = None  # with `toward`: one of several parallel links, from 1

    def __post_init__(self) -> None:
        if self.toward is None and (self.both_ways or self.link is not None):
            raise InputError.of("the fault names no neighbour", "add one with --toward")

    def __str__(self) -> str:
        arrow = "↔" if self.both_ways or isinstance(self, Down | Flap) else "→"
        place = self.node if self.toward is None else f"{self.node} {arrow} {self.toward}"
        member = "" if self.link is None else f" link {self.link}"
        return f"{self.kind} {place}{member}{self._details()}"

    @property
    def kind(self) -> str:
        return type(self).__name__.lower()

    def as_json(self) -> dict[str, Any]:
        return {"kind": self.kind, **asdict(self)}

    def ends(self, topology: Topology) -> list[End]:
        """The ports that the fault is applied to."""
        raise NotImplementedError

    def _details(self) -> str:
        return ""

    def _own_ends(self, topology: Topology) -> list[End]:
        ports: list[Port] = list(topology.ports[topology.node(self.node).name])
        if self.toward is not None:
            topology.links_between(self.node, self.toward)  # refuses a pair that has none
            ports = [port for port in ports if port.peer == self.toward]
        if self.link is not None:
            if not 1 <= self.link <= len(ports):
                cause = f"{self.node} has no link {self.link} to {self.toward}"
                raise InputError.of(cause, f"it has {len(ports)}, so give 1 to {len(ports)}")
            ports = [ports[self.link - 1]]
        return [End(self.node, port.name, port.link) for port in ports]


@dataclass(frozen=True)
class Drop(Fault):
    """Drops at the receiving end, so that the sender sees neither an error nor lost carrier."""

    def ends(self, topology: Topology) -> list[End]:
        own = self._own_ends(topology)
        far = [end.far for end in own]
        if self.toward is not None:
            return far + own if self.both_ways else far
        # All that a switch sends has entered it; what a host sends has not.
        return own + far if topology.nodes[self.node].is_host else own


@dataclass(frozen=True, kw_only=True)
class Blackhole(Drop):
    """Drops every packet or, as a bad ACL does, every packet of some flows."""

    share: float = 1.0  # of flows, chosen by addresses and ports
    port: int | None = None  # only flows with this TCP or UDP port at either end

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_fraction("share", self.share)
        if self.port is not None and not 0 < self.port < 2**16:
            raise InputError.of(f"{self.port} is not a port", "give one from 1 to 65535")

    def _details(self) -> str:
        share = f", {self.share * 100:g}% of flows" if self.share < 1 else ""
        return share + (f", port {self.port}" if self.port else "")


@dataclass(frozen=True, kw_only=True)
class Loss(Drop):
    """Drops packets at random."""

    probability: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_fraction("probability", self.probability)

    def _details(self) -> str:
        return f", {self.probability * 100:g}%"


@dataclass(frozen=True)
class Down(Fault):
    """Takes the carrier away, in both directions."""

    def ends(self, topology: Topology) -> list[End]:
        # A host forgets the routes of a port that is set down, so its switch's end is used.
        own = self._own_ends(topology)
        return [end.far for end in own] if topology.nodes[self.node].is_host else own


@dataclass(frozen=True, kw_only=True)
class Flap(Down):
    """Takes the carrier away for half of each period."""

    period: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0.02 <= self.period <= 3600:
            raise InputError.of(f"a link cannot flap every {self.period:g} s", "give 20ms to 1h")

    def _details(self) -> str:
        return f", every {self.period:g} s"


@dataclass(frozen=True, kw_only=True)
class Rate(Fault):
    """Slows what the node sends, and leaves the fabric's idea of the speed as it was."""

    speed: float  # bit/s

    def __post_init__(self) -> None:
        super().__post_init__()
        if not MIN_SPEED <= self.speed <= MAX_SPEED:
            remedy = f"give {format_rate(MIN_SPEED)} to {format_rate(MAX_SPEED)}"
            raise InputError.of(f"cannot shape a link to {self.speed:g} bit/s", remedy)

    def ends(self, topology: Topology) -> list[End]:
        own = self._own_ends(topology)
        return own + [end.far for end in own] if self.both_ways else own

    def _details(self) -> str:
        return f", {format_rate(self.speed)}bit/s"


KINDS: dict[str, type[Fault]] = {k.__name__.lower(): k for k in (Blackhole, Loss, Down, Flap, Rate)}


def fault_from_json(fields: dict[str, Any]) -> Fault:
    return KINDS[fields["kind"]](**{key: fields[key] for key in fields.keys() - {"kind"}})


def _check_fraction(what: str, value: float) -> None:
    if not 0 < value <= 1:
        remedy = "give more than 0 and at most 1, as in 0.05 or 5%"
        raise InputError.of(f"{value:g} is not a {what}", remedy)
