"""A fabric as a file states it. Every reader fills one in, and it checks what they all must."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address
from pathlib import PurePath
from typing import Any

from pecmp.builder import LinkSpec, NodeSpec, build_topology
from pecmp.errors import InputError
from pecmp.formats.problems import Problems, quote
from pecmp.names import MAX_NAME_LENGTH, is_interface_name, is_node_name, tidy
from pecmp.rotor import RotorSpec
from pecmp.topology import Topology
from pecmp.units import format_rate
from pecmp.wording import counted, listing

MAX_NODES = 250_000
MAX_LINKS = 600_000
MIN_MTU, MAX_MTU = 1280, 65535  # every link carries IPv6, which needs 1280
MAX_TIER = 64


class ParsedFabric:
    """Add the nodes first, then the links, each with its line if that is known."""

    def __init__(self, file: str, hosts: Sequence[str] = (), switches: Sequence[str] = ()) -> None:
        self.problems = Problems(file)
        self.asked_hosts, self.asked_switches = hosts, switches  # names or patterns, from the user
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.name = tidy(PurePath(file).stem.removesuffix(".clab")) or "fabric"
        self.nodes: dict[str, NodeSpec] = {}
        self.links: list[LinkSpec] = []
        self.settings: dict[str, Any] = {}  # keyword arguments of build_topology
        self.rotor: RotorSpec | None = None
        self.tier_lines: dict[int, int] = {}  # the tiers that have settings
        # Set when links were lost to a problem: what they would have joined is not reported too.
        self.incomplete = False
        self._lines: dict[str, int | None] = {}
        self._owners: dict[IPv4Address | IPv6Address, str] = {}
        self._ports: dict[tuple[str, str], int | None] = {}
        self._in_bad_links: set[str] = set()

    def rename(self, name: str, line: int | None = None) -> None:
        self._check_name(name, line)
        self.name = name

    def note(self, what: str, items: Collection[str]) -> None:
        if items:
            self.notes.append(f"{what}: {listing(items)}")

    def unknown_ends(self, ends: Iterable[str], known: Collection[str], line: int | None) -> None:
        for name in ends:
            if name not in known:
                remedy = self.problems.suggest(name, known, "declare it as a node")
                self.problems.add(f"a link ends at the unknown node {quote(name)}", remedy, line)

    def check_size(self, nodes: int, links: int, line: int | None = None) -> None:
        if nodes > MAX_NODES or links > MAX_LINKS:
            size, limit, what = (
                (nodes, MAX_NODES, "nodes") if nodes > MAX_NODES else (links, MAX_LINKS, "links")
            )
            cause = f"{size:,} {what} are more than the limit of {limit:,}"
            self.problems.stop(cause, "describe a smaller fabric", line)

    def add_node(self, spec: NodeSpec, line: int | None = None) -> None:
        if spec.name in self.nodes:
            cause = f"duplicate name {quote(spec.name)}{_first_on(self._lines[spec.name])}"
            self.problems.add(cause, "give each host and switch a name of its own", line)
            return
        self.check_size(len(self.nodes) + 1, 0, line)
        self._check_name(spec.name, line)
        self.replace_node(spec, line)

    def replace_node(self, spec: NodeSpec, line: int | None = None) -> None:
        self.nodes[spec.name], self._lines[spec.name] = spec, line
        for address in (spec.ipv4, spec.ipv6):
            if address and (owner := self._owners.setdefault(address, spec.name)) != spec.name:
                cause = f"{quote(spec.name)} and {quote(owner)} both have the address {address}"
                self.problems.add(cause, "change one, or leave it out", line)

    def add_link(self, spec: LinkSpec, line: int | None = None, count: int = 1) -> None:
        if not self._check_ends(spec, line):
            self._in_bad_links.update((spec.a, spec.b))
            return
        for node, port in ((spec.a, spec.a_port), (spec.b, spec.b_port)):
            if port is not None:
                self._check_port(node, port, line)
        self.check_size(0, len(self.links) + count, line)
        self.links += [spec] * count

    def finish(self, default_speed: int | None = None) -> Topology:
        if not self.incomplete:
            self._check_reach()
        if not self.nodes and not self.problems:
            self.problems.add("the fabric has no nodes", "add switches and links", 1)
        self.problems.raise_if_any()
        self._check_mtus()
        if default_speed:
            self._fill_speeds(default_speed)
        try:
            topology = build_topology(self.name, self.nodes.values(), self.links, **self.settings)
        except InputError as error:
            self.problems.stop(error.problems[0].cause, error.problems[0].remedy)
        tiers = {switch.tier for switch in topology.switches}
        for tier in self.tier_lines.keys() - tiers:
            remedy = f"the tiers are {listing([str(one) for one in sorted(tiers)])}"
            self.problems.add(f"no switch is in tier {tier}", remedy, self.tier_lines[tier])
        self.problems.raise_if_any()
        return replace(topology, rotor=self.rotor) if self.rotor else topology

    def _check_name(self, name: str, line: int | None) -> None:
        if not is_node_name(name):
            remedy = f"use 1 to {MAX_NAME_LENGTH} printable characters, with no space at either end"
            self.problems.add(f"{quote(name)} cannot be a name", remedy, line)

    def _check_ends(self, link: LinkSpec, line: int | None) -> bool:
        a, b = self.nodes.get(link.a), self.nodes.get(link.b)
        if a is None or b is None:
            self.unknown_ends((link.a, link.b), self.nodes, line)
        elif a is b:
            self.problems.add(f"a link joins {quote(a.name)} to itself", "remove it", line)
        elif a.is_host and b.is_host:
            cause = f"a link joins two hosts, {quote(a.name)} and {quote(b.name)}"
            self.problems.add(cause, "put a switch between them", line)
        else:
            return True
        return False

    def _check_port(self, node: str, port: str, line: int | None) -> None:
        if not is_interface_name(port):
            remedy = "use 1 to 15 letters, digits, '-', '_' or '.', but not lo, all or default"
            self.problems.add(f"{quote(port)} cannot name an interface", remedy, line)
        elif (node, port) in self._ports:
            first = _first_on(self._ports[node, port])
            cause = f"port {port} of {quote(node)} has two links{first}"
            self.problems.add(cause, "give each link a port of its own", line)
        self._ports.setdefault((node, port), line)

    def _check_reach(self) -> None:
        switches = [name for name, node in self.nodes.items() if not node.is_host]
        routed = self._routed_links()
        island_of = islands(switches, ((link.a, link.b) for link in routed))
        for host, peer in _cut_off_hosts(self.nodes, routed, island_of):
            if host not in self._in_bad_links:
                why = f"no path of switches joins it to {quote(peer)}" if peer else "it has no link"
                remedy = "add the missing link, or remove it"
                if len(routed) < len(self.links):
                    why += ", links with `routed: false` aside"
                    remedy = f"let one of those carry routes, {remedy}"
                cause = f"host {quote(host)} is unreachable: {why}"
                self.problems.add(cause, remedy, self._lines[host])
        if not any(node.is_host for node in self.nodes.values()):
            if (parts := len(set(island_of.values()))) > 1:
                self.notes.append(f"the fabric is in {parts} parts that no link joins")
        else:
            linked = {end for link in self.links for end in (link.a, link.b)}
            self.note("switches without a link", [name for name in switches if name not in linked])
            reached = {island_of.get(end) for x in self._host_links() for end in (x.a, x.b)}
            if apart := [s for s in switches if s in linked and island_of[s] not in reached]:
                self.warnings.append(
                    f"no host reaches {listing(apart)}, so nothing is proved about them; "
                    "check the links for a misspelt or missing end"
                )

    def _routed_links(self) -> list[LinkSpec]:
        return [link for link in self.links if link.routed]

    def _host_links(self) -> Iterator[LinkSpec]:
        nodes = self.nodes
        return (x for x in self._routed_links() if nodes[x.a].is_host or nodes[x.b].is_host)

    def _check_mtus(self) -> None:
        largest = max((link.mtu for link in self._host_links()), default=0)
        narrow = {
            f"{link.a}–{link.b} ({link.mtu})": None
            for link in self._routed_links()
            if link.mtu < largest and not (self.nodes[link.a].is_host or self.nodes[link.b].is_host)
        }
        if narrow:
            self.warnings.append(
                f"hosts send packets of up to {largest} bytes, which exceed the MTU of "
                f"{listing(narrow, 4)}; raise it there, or lower it for the hosts"
            )

    def _fill_speeds(self, speed: int) -> None:
        if missing := sum(link.speed is None for link in self.links):
            self.links = [link if link.speed else replace(link, speed=speed) for link in self.links]
            self.notes.append(
                f"gave {counted(missing, 'link')} the default speed, {format_rate(speed)}"
            )


def _first_on(line: int | None) -> str:
    return f", first on line {line}" if line else ""


def islands(switches: Iterable[str], links: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Maps each switch to one that stands for all the switches it can reach."""
    parent = {name: name for name in switches}

    def root(name: str) -> str:
        while parent[name] != name:
            parent[name] = parent[parent[name]]
            name = parent[name]
        return name

    for a, b in links:
        if a in parent and b in parent:
            parent[root(a)] = root(b)
    return {name: root(name) for name in parent}


def _cut_off_hosts(
    nodes: Mapping[str, NodeSpec], links: Sequence[LinkSpec], island_of: Mapping[str, str]
) -> Iterator[tuple[str, str | None]]:
    """Each host to blame, with a host that it cannot reach, or None if it has no link at all.

    Hosts do not forward, so only switches join a path.
    """
    touched: dict[str, set[str]] = {name: set() for name, node in nodes.items() if node.is_host}
    for link in links:
        for host, switch in ((link.a, link.b), (link.b, link.a)):
            if host in touched:
                touched[host].add(island_of[switch])
    alike: dict[frozenset[str], list[str]] = defaultdict(list)
    for host, own in touched.items():
        alike[frozenset(own)].append(host)
    yield from ((host, None) for host in alike.pop(frozenset(), ()))

    # The majority is taken to be right, so that one missing link gives one error.
    sound: list[frozenset[str]] = []
    sound_on: Counter[str] = Counter()
    for reach in sorted(alike, key=lambda reach: -len(alike[reach])):
        meets_all = any(sound_on[island] == len(sound) for island in reach)
        if not meets_all and (apart := next(filter(reach.isdisjoint, sound), None)):
            yield from ((host, alike[apart][0]) for host in alike[reach])
        else:
            sound.append(reach)
            sound_on.update(reach)
