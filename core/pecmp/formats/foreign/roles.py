"""Which nodes are hosts. The user decides, then the role, the kind, the name and last the shape."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from fnmatch import fnmatchcase

from pecmp.formats.parsed import ParsedFabric, islands
from pecmp.formats.problems import quote
from pecmp.names import MAX_NAME_LENGTH
from pecmp.units import spaced
from pecmp.wording import listing


class Role(Enum):
    HOST = auto()
    SWITCH = auto()
    MANAGEMENT = auto()


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(f"(?<![a-z])(?:{pattern})(?![a-z])")


_IN_A_CLOS = "tors?|leafs?|leaves|(?:super)?spines?"
_NOUN = _words(
    rf"{_IN_A_CLOS}|switch(?:es)?|routers?|bridge|sw|pe|rr|route.?(?:server|reflector)"
    r"|(?P<host>(?:pxe)?hosts?|servers?|clients?|srv|pc|vm|compute|gpu|web|db|worker|h(?=\d))"
)
# These may only say where a node is: `core1` is a switch, but `core-server` is not.
_PLACE = _words(r"core|agg|aggregation|exit|border|internet|[rs](?=\d)")
_OUT_OF_BAND, _MANAGEMENT = _words("oob|fake"), _words("mgmt|management")
_CLOS_SWITCH, _ACCESS_SWITCH = _words(_IN_A_CLOS), _words("tor|leaf|switch|sw")
# In a name these say too little, as in `storage1` or `gw1`.
_AS_A_ROLE = _words(
    r"firewall|fw|gateway|gw|load.?balancer"
    r"|(?P<host>workstation|end.?(?:point|host|system)|terminal|laptop|desktop|storage)"
)
_NUMBER = re.compile(r"[- ]?\d")


@dataclass(frozen=True, slots=True)
class ForeignNode:
    label: str
    line: int | None
    role: Role | None = None  # as the file states it
    by_kind: Role | None = None  # a host by its kind may still turn out to forward
    by_name: Role | None = None
    tier: str | None = None

    @property
    def is_management(self) -> bool:
        """No kind says that, so here a name counts first."""
        return (self.role or self.by_name) is Role.MANAGEMENT


def role_in(*texts: str | None) -> Role | None:
    """The role that the first telling text gives, read as a whole.

    `compute-leaf1` and `mgmt-leaf` are switches; `leaf1-host` and `host1-leaf1` are hosts.
    """
    for words in map(_lower_words, filter(None, texts)):
        if _OUT_OF_BAND.search(words) or (
            _MANAGEMENT.search(words) and not _CLOS_SWITCH.search(words)
        ):
            return Role.MANAGEMENT
        nouns = list(_NOUN.finditer(words))
        if any(n["host"] and (n is nouns[-1] or _NUMBER.match(words, n.end())) for n in nouns):
            return Role.HOST
        if nouns or _PLACE.search(words):
            return Role.SWITCH
    return None


def stated_role(*texts: str | None) -> Role | None:
    """The same for what a file gives as a role or a type."""
    for text in filter(None, texts):
        if role := role_in(text):
            return role
        if nouns := list(_AS_A_ROLE.finditer(_lower_words(text))):
            return Role.HOST if nouns[-1]["host"] else Role.SWITCH
    return None


def _lower_words(text: str) -> str:
    return spaced(text[:MAX_NAME_LENGTH]).lower()


def with_asked_roles(
    nodes: Mapping[str, ForeignNode], names: Mapping[str, str], fabric: ParsedFabric
) -> dict[str, ForeignNode]:
    """Applies --hosts and --switches. A node's own name counts for more than a pattern."""
    hosts = _matches("--hosts", fabric.asked_hosts, names, fabric)
    switches = _matches("--switches", fabric.asked_switches, names, fabric)
    if both := [names[key] for key in hosts if hosts[key] == switches.get(key)]:
        fabric.problems.stop(f"both --hosts and --switches name {listing(both)}", "choose one")
    roles = dict.fromkeys(switches, Role.SWITCH)
    roles |= {key: Role.HOST for key in hosts if not switches.get(key)}
    return {key: replace(n, role=roles[key]) if key in roles else n for key, n in nodes.items()}


def _matches(
    option: str, asked: Sequence[str], names: Mapping[str, str], fabric: ParsedFabric
) -> dict[str, bool]:
    """The nodes that are asked for, and whether by their own names."""
    keys = {name: key for key, name in names.items()}
    found: dict[str, bool] = {}
    for text in asked:
        for pattern in [text] if text in keys else map(str.strip, text.split(",")):
            if pattern in keys:
                found[keys[pattern]] = True
            elif matching := [key for name, key in keys.items() if fnmatchcase(name, pattern)]:
                found = dict.fromkeys(matching, False) | found
            else:
                remedy = fabric.problems.suggest(pattern, keys, f"try {listing(keys, 3)}")
                fabric.problems.stop(f"{option}: no node matches {quote(pattern)}", remedy)
    return found


def find_hosts(
    nodes: Mapping[str, ForeignNode], links: Sequence[tuple[str, str]], stubs_are_hosts: bool
) -> set[str]:
    peers: dict[str, set[str]] = defaultdict(set)
    for a, b in links:
        peers[a].add(b)
        peers[b].add(a)
    hosts = {key for key, n in nodes.items() if (n.role or n.by_kind or n.by_name) is Role.HOST}
    if stubs_are_hosts and not hosts:
        return {key for key, own in peers.items() if _is_stub(nodes[key], [nodes[p] for p in own])}
    # A guessed host that has to forward is none. The least likely hosts give way first.
    for by_name in (Role.SWITCH, None, Role.HOST):
        guessed = [key for key in hosts if not nodes[key].role and nodes[key].by_name is by_name]
        hosts -= {key for key in guessed if len(peers[key]) > 1 and peers[key] & hosts}
        if by_name is Role.SWITCH and guessed:
            island_of = islands(nodes.keys() - hosts, links)
            hosts -= {key for key in guessed if len(set(map(island_of.get, peers[key]))) > 1}
    return hosts


def _is_stub(node: ForeignNode, peers: Sequence[ForeignNode]) -> bool:
    """One neighbour alone makes no host, for the edge routers of a WAN have no more."""
    is_unknown = not (node.role or node.by_kind or node.by_name)
    on_access = len(peers) == 1 and _ACCESS_SWITCH.search(_lower_words(peers[0].label))
    return is_unknown and bool(on_access)


def note_roles(
    nodes: Mapping[str, ForeignNode],
    hosts: Collection[str],
    names: Mapping[str, str],
    fabric: ParsedFabric,
) -> None:
    has_hosts = any(key in hosts for key in nodes)
    noted: dict[str, list[str]] = defaultdict(list)
    for key, node in nodes.items():
        if key in hosts:
            what = "took as hosts" if node.role else "guessed hosts (--switches overrides it)"
        elif node.role or (node.by_kind is Role.SWITCH and node.by_name is not Role.HOST):
            continue
        elif node.by_kind is Role.SWITCH:
            what = "took as switches by their kind, despite their names (--hosts overrides it)"
        else:
            what = "guessed switches (--hosts overrides it)"
        noted[what].append(names[key])
    for what in sorted(noted):
        fabric.note(what, noted[what])
    if nodes and not has_hosts:
        fabric.notes.append("found no hosts, so routes lead to the switches")
