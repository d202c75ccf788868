"""Joins what the two ends of each cable have heard.

A node knows the names of its own ports. What it hears of the far port may be a name, an alias, a
MAC address or a number, so that is used only to find the far end's own account, or where it has
given none.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from itertools import product
from pathlib import Path
from typing import NamedTuple

from pecmp.errors import InputError
from pecmp.formats.foreign import management_ports
from pecmp.formats.foreign.links import ForeignLink
from pecmp.formats.foreign.roles import ForeignNode, Role, role_in
from pecmp.formats.lldp.dumps import Chassis, Dump, Neighbour
from pecmp.formats.lldp.naming import Names
from pecmp.names import natural_key
from pecmp.packet import Address
from pecmp.wording import listing

_PORT_NAME = re.compile(r"[A-Za-z][\w./:-]*\d|to[-_][\w.-]+")
_SWITCH_SOFTWARE = re.compile(
    r"cumulus|sonic|arista|cisco|nx-os|juniper|junos|sr ?linux|onyx|vyos|os10|arcos|comware",
    re.IGNORECASE,
)


@dataclass
class Cabling:
    source: str  # the file or folder, for messages
    files: Collection[Path]
    nodes: dict[str, ForeignNode] = field(default_factory=dict)  # by name
    links: list[ForeignLink] = field(default_factory=list)
    reporting: set[str] = field(default_factory=set)  # the nodes that have a file
    addresses: dict[str, tuple[Address, ...]] = field(default_factory=dict)
    bonds: dict[tuple[str, str | None], str] = field(default_factory=dict)  # ids, by node and port
    ignore: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def ignores(self, node: str, port: str | None) -> bool:
        names = node, f"{node}:{port}"
        return any(fnmatchcase(name, pattern) for name in names for pattern in self.ignore)


class _Heard(NamedTuple):
    node: str
    peer: str
    entry: Neighbour

    @property
    def far_port(self) -> str | None:
        """By default lldpd gives a port's MAC address as its id, and its name as description."""
        entry = self.entry
        if entry.port_id_type == "ifname":
            return entry.port_id
        guesses = entry.port_id if entry.port_id_type != "mac" else "", entry.port_description
        return next((text for text in guesses if _PORT_NAME.fullmatch(text)), None)

    def names(self, other: "_Heard") -> bool:
        return other.entry.local_port in (self.entry.port_id, self.entry.port_description)

    def denies(self, other: "_Heard") -> bool:
        return self.entry.port_id_type == "ifname" and self.entry.port_id != other.entry.local_port

    def __str__(self) -> str:
        return f"{self.node}:{self.entry.local_port}–{self.peer}"


def join(dumps: Sequence[Dump], ignore: Sequence[str], source: str) -> Cabling:
    names = Names(dumps)
    patterns = [pattern.strip() for text in ignore for pattern in text.split(",")]
    cabling = Cabling(
        source, names.of_file.keys(), reporting=set(names.of_file.values()), ignore=patterns
    )
    _tell(cabling.notes, "took files by what their neighbours hear", names.notes)
    heard = [
        _Heard(names.of_file[dump.file], names.of_chassis[entry.chassis], entry)
        for dump in dumps
        for entry in dump.neighbours
    ]
    if not heard:
        remedy = "run lldpd on both ends of each link, and give it 30 s"
        raise InputError.of("no node has heard a neighbour", remedy, source)
    chassis = {one.peer: one.entry.chassis for one in heard}
    chassis |= {names.of_file[dump.file]: dump.own for dump in dumps if dump.own}
    heard = [one for one in heard if not cabling.ignores(one.peer, one.far_port)]
    links = _links(_point_to_point(heard, cabling), cabling)
    cabling.links = [
        link
        for link in links
        if not (cabling.ignores(link.a, link.a_port) or cabling.ignores(link.b, link.b_port))
    ]
    cabling.bonds = _bonds(heard, cabling.links)
    cabling.addresses = {name: own.addresses for name, own in chassis.items()}
    cabling.nodes = dict(_nodes(cabling, chassis))
    return cabling


def _point_to_point(heard: Sequence[_Heard], cabling: Cabling) -> list[_Heard]:
    """A neighbour may be heard twice: by CDP too, or from its NIC's firmware, which has no name."""
    by_port: dict[tuple[str, str], list[_Heard]] = defaultdict(list)
    for one in heard:
        if not cabling.ignores(one.node, one.entry.local_port):
            by_port[one.node, one.entry.local_port].append(one)
    kept, shared = [], []
    for (node, port), own in by_port.items():
        own = [one for one in own if one.entry.protocol == "LLDP"] or own
        own = [one for one in own if one.entry.chassis.name] or own
        if len({one.peer for one in own}) == 1:
            kept.append(own[0])
        else:
            shared.append(f"{node}:{port}")
    _tell(cabling.warnings, "left out what is heard at ports with several neighbours", shared)
    return kept


def _links(heard: Sequence[_Heard], cabling: Cabling) -> list[ForeignLink]:
    between: dict[tuple[str, str], list[_Heard]] = defaultdict(list)
    for one in sorted(heard, key=lambda one: natural_key(one.entry.local_port)):
        between[one.node, one.peer].append(one)
    links, guessed = [], []
    for a, b in [ends for ends in between if ends[0] <= ends[1]]:
        for near, far, is_sure in _pairs(between[a, b], between.get((b, a), [])):
            speed = min(filter(None, (near.entry.speed, far.entry.speed)), default=None)
            ports = near.entry.local_port, far.entry.local_port
            links.append(ForeignLink(a, b, None, *ports, speed))
            guessed += [] if is_sure else [f"{a}–{b}"]
    what = "paired the ports of parallel links in order, as neither end names the other's"
    _tell(cabling.warnings, what, list(dict.fromkeys(guessed)))
    taken = {end for link in links for end in ((link.a, link.a_port), (link.b, link.b_port))}
    lone = [one for one in heard if (one.node, one.entry.local_port) not in taken]
    return links + _one_sided(lone, taken, cabling)


def _pairs(near: Sequence[_Heard], far: Sequence[_Heard]) -> Iterator[tuple[_Heard, _Heard, bool]]:
    """Those that name each other first, then those that one names, then the rest."""
    done: set[_Heard] = set()
    options = [(a, b) for a, b in product(near, far) if not (a is b or a.denies(b) or b.denies(a))]
    for votes in (2, 1, 0):
        rivals = sum(done.isdisjoint(option) for option in options)
        for a, b in options:
            if a.names(b) + b.names(a) == votes and done.isdisjoint((a, b)):
                done.update((a, b))
                yield a, b, bool(votes) or rivals == 1


def _one_sided(
    lone: Sequence[_Heard], taken: set[tuple[str, str | None]], cabling: Cabling
) -> list[ForeignLink]:
    """Where accounts conflict, as after recabling between two files, neither is believed."""
    claims = Counter(taken)
    claims.update((one.node, one.entry.local_port) for one in lone)
    claims.update((one.peer, one.far_port or one.entry.port_id) for one in lone)
    links, conflicts, unheard, unnamed = [], [], [], []
    for one in lone:
        ends = (one.node, one.entry.local_port), (one.peer, one.far_port or one.entry.port_id)
        if any(claims[end] > 1 for end in ends):
            conflicts.append(str(one))
            continue
        links.append(
            ForeignLink(one.node, one.peer, None, ends[0][1], one.far_port, one.entry.speed)
        )
        unheard += [str(one)] if one.peer in cabling.reporting else []
        unnamed += [] if one.far_port else [str(one)]
    _tell(cabling.warnings, "left out links whose ports are heard elsewhere too", conflicts)
    _tell(cabling.warnings, "kept links that the far end does not hear", unheard)
    _tell(cabling.notes, "the far port has no name on", unnamed)
    absent = sorted({link.b for link in links} - cabling.reporting, key=natural_key)
    _tell(cabling.notes, "known only from their neighbours, having no file", absent)
    return links


def _bonds(
    heard: Sequence[_Heard], links: Sequence[ForeignLink]
) -> dict[tuple[str, str | None], str]:
    """lldpd runs on a bond's members. Where only one end is heard, the other is bonded alike."""
    far_bonds = {(one.node, one.entry.local_port): one.entry.bond for one in heard}
    bonds: dict[tuple[str, str | None], str] = {}
    for link in links:
        ends = (link.a, link.a_port), (link.b, link.b_port)
        of_b, of_a = (far_bonds.get((node, port or "")) for node, port in ends)
        if of_a or of_b:
            bonds |= dict.fromkeys(ends, f"{of_a or ''}/{of_b or ''}")
    return bonds


def _nodes(cabling: Cabling, chassis: Mapping[str, Chassis]) -> Iterator[tuple[str, ForeignNode]]:
    peers: dict[str, set[str]] = {n: set() for n in cabling.reporting if not cabling.ignores(n, "")}
    for link in cabling.links:
        peers.setdefault(link.a, set()).add(link.b)
        peers.setdefault(link.b, set()).add(link.a)
    vendors = {name for name, own in chassis.items() if _SWITCH_SOFTWARE.search(own.description)}
    managers = _managers(cabling.links)
    for name in sorted(peers, key=natural_key):
        node = ForeignNode(name, None, by_name=role_in(name))
        own = chassis.get(name)
        if name in managers:
            node = replace(node, by_name=Role.MANAGEMENT)
        elif name in vendors:
            node = replace(node, by_kind=Role.SWITCH)
        elif not node.by_name:
            # A host with containers routes and bridges, so only the opposite says anything.
            is_server = bool(own and (own.is_station or (vendors and "Linux" in own.description)))
            node = replace(node, by_kind=Role.HOST if is_server or len(peers[name]) == 1 else None)
        yield name, node


def _managers(links: Sequence[ForeignLink]) -> set[str]:
    """Switches that reach the others only by their management ports, whatever their names."""
    ports = management_ports(links)
    ends = [((x.a, x.a_port), (x.b, x.b_port)) for x in links]
    ends += [(far, near) for near, far in ends]
    managed = {node for node, _ in ports}
    candidates = {far[0] for near, far in ends if near in ports and far not in ports}
    in_fabric = {
        far[0] for near, far in ends if near[0] in managed and {near, far}.isdisjoint(ports)
    }
    return candidates - in_fabric


def _tell(messages: list[str], what: str, items: Sequence[str]) -> None:
    if items:
        messages.append(f"{what}: {listing(items)}")
