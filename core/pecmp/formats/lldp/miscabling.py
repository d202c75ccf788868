"""Where the cables that LLDP has found differ from a fabric's links."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pecmp.formats.foreign import management_ports
from pecmp.formats.foreign.links import linux_port_name
from pecmp.formats.lldp.cables import Cabling
from pecmp.formats.lldp.naming import short_names
from pecmp.names import is_default_port_name, natural_key
from pecmp.topology import Topology
from pecmp.units import format_rate


class End(NamedTuple):
    node: str
    port: str | None  # None matches any

    def __str__(self) -> str:
        return f"{self.node}:{self.port}" if self.port else self.node


@dataclass(frozen=True, eq=False)
class Cable:
    ends: tuple[End, End]  # by the nodes' names
    speed: int | None
    bond: str | None = None  # tells apart the bonds between two nodes

    @classmethod
    def of(cls, a: End, b: End, speed: object, bond: str | None = None) -> "Cable":
        first, second = sorted((a, b), key=lambda end: natural_key(end.node))
        return cls((first, second), speed if isinstance(speed, int) else None, bond)

    @property
    def nodes(self) -> tuple[str, str]:
        return self.ends[0].node, self.ends[1].node

    def far(self, end: End) -> End:
        return self.ends[self.ends[0] == end]

    def __str__(self) -> str:
        return f"{self.ends[0]} -- {self.ends[1]}"


@dataclass(frozen=True)
class Difference:
    kind: str  # miscabled, missing, unexpected or slow
    message: str
    expected: Cable | None = None
    found: Cable | None = None


@dataclass(frozen=True)
class Comparison:
    matching: int
    differences: Sequence[Difference]
    unseen: Sequence[Cable]  # of which LLDP could not have told


def compare(cabling: Cabling, topology: Topology) -> Comparison:
    name_of = _names(cabling, topology)
    found = list(_found(cabling, topology, name_of))
    expected = list(_expected(cabling, topology, found))
    found = _join_bonds(found, expected)
    matches = [
        *_take(expected, found, lambda a, b: a.ends == b.ends),
        *_take(expected, found, _fit),
    ]
    differences = [
        Difference("slow", f"{b} runs at {_rate(b.speed)}, and should at {_rate(a.speed)}", a, b)
        for a, b in matches
        if a.speed and b.speed and b.speed < a.speed
    ]
    differences += _miscabled(expected, found)
    reporting = {name_of[name] for name in cabling.reporting}
    # Many hosts run no lldpd, so a silent one is not taken to be unplugged.
    silent = {host.name for host in topology.hosts} - set(name_of.values())
    unseen = [c for c in expected if reporting.isdisjoint(c.nodes) or silent.intersection(c.nodes)]
    missing = (cable for cable in expected if cable not in unseen)
    differences += (Difference("missing", f"{cable} is missing", cable) for cable in missing)
    differences += (Difference("unexpected", f"{c} is not in the fabric", None, c) for c in found)
    return Comparison(len(matches), differences, unseen)


def _names(cabling: Cabling, topology: Topology) -> dict[str, str]:
    """What the fabric calls each node that LLDP has found."""
    found = {*cabling.nodes, *cabling.reporting}
    short = short_names([*topology.nodes, *sorted(found)])
    known = {short[name]: name for name in topology.nodes}
    return {n: n if n in topology.nodes else known.get(short[n], n) for n in found}


def _found(cabling: Cabling, topology: Topology, name_of: dict[str, str]) -> Iterator[Cable]:
    """The management network is left out, but for ports that the fabric says are its own."""
    managing = management_ports(cabling.links)
    planned = {End(node, port.name) for node, ports in topology.ports.items() for port in ports}
    for link in cabling.links:
        given = (link.a, link.a_port), (link.b, link.b_port)
        a, b = (End(name_of[node], port and linux_port_name(port)) for node, port in given)
        outsiders = (node for node, _ in given if name_of[node] not in topology.nodes)
        manages = managing.intersection(given) or any(
            cabling.nodes[node].is_management for node in outsiders
        )
        if not manages or planned.intersection((a, b)):
            yield Cable.of(a, b, link.speed, cabling.bonds.get(given[0]))


def _expected(cabling: Cabling, topology: Topology, found: Sequence[Cable]) -> Iterator[Cable]:
    """A port that the file does not name may be any, unless one has the name that pecmp made up."""
    real = {end for cable in found for end in cable.ends}

    def end(node: str, port: str, peer: str) -> End:
        is_made_up = is_default_port_name(port, peer) and End(node, port) not in real
        return End(node, None if is_made_up else port)

    for link in topology.links:
        if not (cabling.ignores(link.a, link.a_port) or cabling.ignores(link.b, link.b_port)):
            ends = end(link.a, link.a_port, link.b), end(link.b, link.b_port, link.a)
            yield Cable.of(*ends, link.speed)


def _join_bonds(found: Sequence[Cable], expected: Sequence[Cable]) -> list[Cable]:
    """A bond's members become one cable on any port, unless the fabric lists them one by one."""
    planned = {end for cable in expected for end in cable.ends if end.port}
    spare = Counter(cable.nodes for cable in expected)
    bonds: dict[object, list[Cable]] = defaultdict(list)
    for cable in found:
        bonds[(cable.nodes, cable.bond) if cable.bond else cable].append(cable)
    spare.subtract(members[0].nodes for members in bonds.values())
    cables = []
    for members in bonds.values():
        first, ends = members[0], (end for cable in members for end in cable.ends)
        if first.bond and spare[first.nodes] <= 0 and planned.isdisjoint(ends):
            speeds = [cable.speed or 0 for cable in members]
            a, b = (End(node, None) for node in first.nodes)
            cables.append(Cable((a, b), sum(speeds) if all(speeds) else None))
        else:
            cables += members
    return cables


def _take(
    expected: list[Cable], found: list[Cable], alike: Callable[[Cable, Cable], bool]
) -> list[tuple[Cable, Cable]]:
    """Moves out of both lists the cables between the same nodes that are alike."""
    between = defaultdict(list)
    for cable in found:
        between[cable.nodes].append(cable)
    pairs = []
    for wanted in sorted(expected, key=lambda cable: sum(not end.port for end in cable.ends)):
        if match := next((one for one in between[wanted.nodes] if alike(wanted, one)), None):
            between[wanted.nodes].remove(match)
            pairs.append((wanted, match))
    _drop({cable for pair in pairs for cable in pair}, expected, found)
    return pairs


def _fit(wanted: Cable, found: Cable) -> bool:
    ports = ((a.port, b.port) for a, b in zip(wanted.ends, found.ends, strict=True))
    return all(a == b or not (a and b) for a, b in ports)


def _miscabled(expected: list[Cable], found: list[Cable]) -> list[Difference]:
    """Cables that leave a planned port for the wrong place, or join the right nodes otherwise."""
    at_port = {end: cable for cable in expected for end in cable.ends if end.port}
    differences = []
    used: set[Cable] = set()
    for cable in found:
        planned = [end for end in cable.ends if end in at_port]
        if planned:
            end = min(planned, key=lambda end: at_port[end] in used)
            wanted = at_port[end]
            message = f"{end} leads to {cable.far(end)}, and should lead to {wanted.far(end)}"
            differences.append(Difference("miscabled", message, wanted, cable))
            used.update((cable, wanted))
    _drop(used, expected, found)
    for wanted, cable in _take(expected, found, lambda a, b: True):
        differences.append(Difference("miscabled", f"{cable} should be {wanted}", wanted, cable))
    return differences


def _drop(cables: set[Cable], *lists: list[Cable]) -> None:
    for own in lists:
        own[:] = (cable for cable in own if cable not in cables)


def _rate(speed: int) -> str:
    return f"{format_rate(speed)}bit/s"
