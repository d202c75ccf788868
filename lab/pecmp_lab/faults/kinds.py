"""The faults that a lab can have, and which ends of which links each one touches."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from numbers import Real
from typing import Any

from pecmp.errors import InputError
from pecmp.topology import MAX_DELAY, MAX_JITTER, Port, Topology
from pecmp.units import format_quantity, format_rate
from pecmp_lab.delay.schedule import Latency
from pecmp_lab.setup.ports import MAX_SPEED, End
from pecmp_lab.setup.shaping import Shape

MIN_SPEED = 8_000
MAX_DURATION = 7 * 24 * 3600


@dataclass(frozen=True)
class Fault:
    """Strikes all of `node` or, with `toward`, only what it sends to that neighbour."""

    node: str
    toward: str | None = None
    _: KW_ONLY
    both_ways: bool = False  # with `toward`: also what the neighbour sends back
    link: int | None = None  # with `toward`: one of several parallel links, from 1
    duration: float | None = None  # seconds, after which it heals by itself

    def __post_init__(self) -> None:
        for key, value in list(vars(self).items()):
            if key in ("node", "toward"):
                object.__setattr__(self, key, None if value is None else self._side(value))
            elif not isinstance(value, Real | None):
                remedy = "give a number: times are in seconds, speeds in bit/s and shares up to 1"
                raise InputError.of(f"the {key} cannot be {value!r}", remedy)
        if self.toward is None and (self.both_ways or self.link is not None):
            raise InputError.of("the fault names no neighbour", "add one with --toward")
        if self.duration is not None and not 0.001 <= self.duration <= MAX_DURATION:
            raise InputError.of(f"a fault cannot last {self.duration:g} s", "give 1ms to 168h")

    def __str__(self) -> str:
        arrow = "↔" if self.both_ways or isinstance(self, Down | Flap) else "→"
        place = f" {arrow} ".join(",".join(_names(s)) for s in (self.node, self.toward) if s)
        member = "" if self.link is None else f" link {self.link}"
        lasting = f", for {format_quantity(self.duration, 's')}" if self.duration else ""
        return f"{self.kind} {place}{member}{self._details()}{lasting}"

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

    def _side(self, given: object) -> str | Sequence[str]:
        return _name(given)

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
class Filter(Fault):
    """Acts at the receiving end, so that the sender sees neither an error nor lost carrier."""

    def ends(self, topology: Topology) -> list[End]:
        own = self._own_ends(topology)
        far = [end.far for end in own]
        if self.toward is not None:
            return far + own if self.both_ways else far
        # All that a switch sends has entered it; what a host sends has not.
        return own + far if topology.nodes[self.node].is_host else own


@dataclass(frozen=True, kw_only=True)
class Remark(Filter):
    """Overwrites the field that carries the fabric's selectors: DSCP, or the flow label."""

    value: int = 0

    def _details(self) -> str:
        return f", to {self.value}"


@dataclass(frozen=True)
class Drop(Filter):
    """Drops silently."""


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
class Partition(Drop):
    """Drops what some hosts send to others, by address, whichever way it travels.

    Without `toward`, it cuts them off from all other hosts, in both directions.
    """

    node: str | Sequence[str]  # type: ignore[assignment]
    toward: str | Sequence[str] | None = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.link is not None:
            raise InputError.of("a partition is not tied to a link", "leave --link out")

    def _side(self, given: object) -> str | Sequence[str]:
        if not (names := _names(given)):
            raise InputError.of("a side of the partition is empty", "name a host")
        return names if len(names) > 1 else names[0]

    def sides(self, topology: Topology) -> tuple[Sequence[str], Sequence[str]]:
        """The senders and the receivers."""
        senders = _names(self.node)
        rest = [host.name for host in topology.hosts if host.name not in senders]
        receivers = rest if self.toward is None else _names(self.toward)
        for name in (*senders, *receivers):
            if not topology.node(name).is_host:
                raise InputError.of(f"{name} is a switch", "partition hosts, or use a black hole")
        if both := sorted(set(senders) & set(receivers)):
            raise InputError.of(f"{both[0]} is on both sides", "take it out of one")
        if not receivers:
            raise InputError.of("no host is left for the other side", "name fewer")
        return senders, receivers

    def ends(self, topology: Topology) -> list[End]:
        senders, receivers = self.sides(topology)
        deaf = [*receivers, *(senders if self.both_ways or self.toward is None else ())]
        return [End(host, port.name, port.link) for host in deaf for port in topology.ports[host]]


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


@dataclass(frozen=True)
class Slowing(Fault):
    """Changes the shape of the sending end."""

    def ends(self, topology: Topology) -> list[End]:
        own = self._own_ends(topology)
        return own + [end.far for end in own] if self.both_ways else own


@dataclass(frozen=True, kw_only=True)
class Rate(Slowing):
    """Slows what the node sends, and leaves the fabric's idea of the speed as it was."""

    speed: float  # bit/s

    def __post_init__(self) -> None:
        super().__post_init__()
        if not MIN_SPEED <= self.speed <= MAX_SPEED:
            remedy = f"give {format_rate(MIN_SPEED)} to {format_rate(MAX_SPEED)}"
            raise InputError.of(f"cannot shape a link to {self.speed:g} bit/s", remedy)

    def _details(self) -> str:
        return f", {format_rate(self.speed)}bit/s"


@dataclass(frozen=True, kw_only=True)
class Delay(Slowing):
    """Delays what the node sends, on top of the link's own delay."""

    delay: float  # seconds
    jitter: float = 0.0  # how much longer or shorter a frame's delay may be
    reorder: bool = False  # whether jitter lets frames overtake each other

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1e-6 <= self.delay <= MAX_DELAY / 1e9:
            raise InputError.of(f"cannot delay a link by {self.delay:g} s", "give 1us to 10s")
        if not 0 <= self.jitter <= min(self.delay, MAX_JITTER / 1e9):
            remedy = "give at most the delay, and at most 1s"
            raise InputError.of(f"the jitter cannot be {self.jitter:g} s", remedy)
        if self.reorder and not self.jitter:
            raise InputError.of("only jitter can reorder frames", "add --jitter")

    def _details(self) -> str:
        jitter = f" ± {format_quantity(self.jitter, 's')}" if self.jitter else ""
        return f", {format_quantity(self.delay, 's')}{jitter}{', reordering' * self.reorder}"


KINDS: dict[str, type[Fault]] = {
    kind.__name__.lower(): kind
    for kind in (Blackhole, Loss, Partition, Down, Flap, Rate, Delay, Remark)
}


def slowed(shape: Shape, fault: Rate | Delay) -> Shape:
    if isinstance(fault, Rate):
        return shape._replace(speed=min(fault.speed, shape.speed or fault.speed))
    delay, jitter, reorder = shape.latency
    delay, jitter = delay + round(fault.delay * 1e9), jitter + round(fault.jitter * 1e9)
    return shape._replace(latency=Latency(delay, min(jitter, MAX_JITTER), reorder or fault.reorder))


def fault_from_json(fields: dict[str, Any]) -> Fault:
    return KINDS[fields["kind"]](**{key: fields[key] for key in fields.keys() - {"kind"}})


def _name(node: object) -> str:
    if not isinstance(name := getattr(node, "name", node), str):
        raise InputError.of(f"{node!r} is not a node", "give one node or its name")
    return name


def _names(nodes: object) -> tuple[str, ...]:
    if isinstance(nodes, Iterable) and not isinstance(nodes, str):
        return tuple(dict.fromkeys(map(_name, nodes)))
    return (_name(nodes),)


def _check_fraction(what: str, value: float) -> None:
    if not 0 < value <= 1:
        remedy = "give more than 0 and at most 1, as in 0.05 or 5%"
        raise InputError.of(f"{value:g} is not a {what}", remedy)
