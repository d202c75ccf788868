"""Readers of other tools' graphs, a module for each format, and what they share.

A reader turns its file into ForeignNodes and ForeignLinks and hands them to `add_graph`, which
finds the hosts and leaves out what carries no data. Every guess and omission becomes a note.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

from pecmp.builder import LinkSpec, NodeSpec
from pecmp.errors import cause_and_remedy
from pecmp.formats.parsed import MAX_MTU, MAX_TIER, MIN_MTU, ParsedFabric
from pecmp.formats.problems import quote
from pecmp.names import MAX_INTERFACE_NAME_LENGTH, MAX_NAME_LENGTH, is_interface_name, slug, tidy
from pecmp.topology import DEFAULT_MTU
from pecmp.units import NoUnitError, parse_speed
from pecmp.wording import counted


class Role(Enum):
    HOST = auto()
    SWITCH = auto()
    MANAGEMENT = auto()


# Searched in this order, so that `oob-server` is management and `leaf1-host` is a host.
_ROLE_WORDS = {
    Role.MANAGEMENT: "oob|mgmt|management|fake",
    Role.HOST: r"(?:pxe)?hosts?|servers?|clients?|srv|pc|vm|compute|h(?=\d)",
    Role.SWITCH: "switch(?:es)?|routers?|tors?|leafs?|leaves|(?:super)?spines?|core|agg|exit|border"
    r"|internet|bridge|sw|[rs](?=\d)",
}
_ROLES = {role: re.compile(f"(?<![a-z])(?:{w})(?![a-z])") for role, w in _ROLE_WORDS.items()}
_MANAGEMENT_PORT = re.compile(r"(mgmt|management|ma)[-_\d/]*", re.IGNORECASE)

ROLE_KEYS = ("function", "role")
SPEED_KEYS = ("speed", "bandwidth", "capacity")
KEYS = (*ROLE_KEYS, *SPEED_KEYS, "tier", "mtu")  # attributes that mean the same in every format


@dataclass(frozen=True, slots=True)
class ForeignNode:
    label: str
    line: int
    role: Role | None = None  # as the file states it
    likely: Role | None = None  # a guess, which gives way if the node has to forward
    tier: str | None = None


@dataclass(frozen=True, slots=True)
class ForeignLink:
    a: str  # the ends are keys of the mapping of nodes
    b: str
    line: int
    a_port: str | None = None
    b_port: str | None = None
    speed: str | None = None
    mtu: str | None = None
    directed: bool = False


def role_in(*texts: str | None) -> Role | None:
    """The role that the first telling text suggests: `spine2`, `oob-switch` or `HostA1`."""
    for text in filter(None, texts):
        words = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text[:MAX_NAME_LENGTH]).lower()
        for role, pattern in _ROLES.items():
            if pattern.search(words):
                return role
    return None


def first_of(attributes: Mapping[str, str], keys: Iterable[str]) -> str | None:
    return next((attributes[key] for key in keys if attributes.get(key)), None)


def add_graph(
    fabric: ParsedFabric,
    nodes: Mapping[str, ForeignNode],
    links: Sequence[ForeignLink],
    *,
    keep_unlinked: bool = False,
    stubs_are_hosts: bool = False,
) -> None:
    fabric.check_size(len(nodes), len(links))
    names = _unique_names(nodes, fabric)
    links = _data_links(nodes, _pair_opposites(links, fabric), names, fabric)
    hosts = _hosts(nodes, links, stubs_are_hosts)
    if direct := [link for link in links if link.a in hosts and link.b in hosts]:
        pairs = [f"{names[link.a]}–{names[link.b]}" for link in direct]
        fabric.note("ignored links between two hosts", pairs)
        links = [link for link in links if link.a not in hosts or link.b not in hosts]
    linked = {end for link in links for end in (link.a, link.b)}
    kept: list[str] = []
    unlinked: list[str] = []
    for key, node in nodes.items():
        if not _is_management(node):
            stays = key in linked or (keep_unlinked and key not in hosts)
            (kept if stays else unlinked).append(key)
    fabric.note("ignored nodes without a link", [names[key] for key in unlinked])
    for key in kept:
        node = nodes[key]
        tier = None if key in hosts else _number(node.tier, "tier", 1, MAX_TIER, node.line, fabric)
        fabric.add_node(NodeSpec(names[key], key in hosts, tier), node.line)
    fabric.note("took as hosts", [names[key] for key in kept if key in hosts])
    if kept and hosts.isdisjoint(kept):
        fabric.notes.append("found no hosts, so routes lead to the switches")
    _add_links(links, names, fabric)


def _unique_names(nodes: Mapping[str, ForeignNode], fabric: ParsedFabric) -> dict[str, str]:
    labels = {key: tidy(node.label) or tidy(key) or "unnamed" for key, node in nodes.items()}
    uses = Counter(labels.values())
    names = {
        key: label if uses[label] == 1 else f"{label[:80]} ({tidy(key)[:40]})"
        for key, label in labels.items()
    }
    repeated = [names[key] for key, label in labels.items() if uses[label] > 1]
    fabric.note("added the id to repeated labels", repeated)
    changed = [names[key] for key, node in nodes.items() if labels[key] != node.label.strip()]
    fabric.note("tidied names", changed)
    return names


def _pair_opposites(links: Sequence[ForeignLink], fabric: ParsedFabric) -> list[ForeignLink]:
    """A directed graph lists a full-duplex link once for each direction."""
    kept = []
    unpaired: Counter[tuple[str | None, ...]] = Counter()
    for link in links:
        back = link.b, link.b_port, link.a, link.a_port, link.speed
        if link.directed and unpaired[back]:
            unpaired[back] -= 1
        else:
            unpaired[link.a, link.a_port, link.b, link.b_port, link.speed] += link.directed
            kept.append(link)
    if any(link.directed for link in links):
        pairs = counted(len(links) - len(kept), "pair")
        fabric.notes.append(
            f"read directed edges as full-duplex links, joining {pairs} of opposites"
        )
    return kept


def _is_management(node: ForeignNode) -> bool:
    return (node.role or node.likely) is Role.MANAGEMENT


def _data_links(
    nodes: Mapping[str, ForeignNode],
    links: Sequence[ForeignLink],
    names: Mapping[str, str],
    fabric: ParsedFabric,
) -> list[ForeignLink]:
    ends = [end for link in links for end in ((link.a, link.a_port), (link.b, link.b_port))]
    cumulus = {key for key, port in ends if port and port.startswith("swp")}

    def manages(key: str, port: str | None) -> bool:
        by_port = _MANAGEMENT_PORT.fullmatch(port or "") or (port == "eth0" and key in cumulus)
        return bool(by_port) or _is_management(nodes[key])

    kept, loops, management = [], [], 0
    for link in links:
        if link.a not in nodes or link.b not in nodes:
            fabric.unknown_ends((link.a, link.b), nodes, link.line)
            fabric.incomplete = True
        elif manages(link.a, link.a_port) or manages(link.b, link.b_port):
            management += 1
        elif link.a == link.b:
            loops.append(names[link.a])
        else:
            kept.append(link)
    managers = [names[key] for key, node in nodes.items() if _is_management(node)]
    fabric.note("ignored management nodes", managers)
    if management:
        fabric.notes.append(f"ignored {counted(management, 'management link')}")
    fabric.note("ignored self-loops at", loops)
    return kept


def _hosts(
    nodes: Mapping[str, ForeignNode], links: Sequence[ForeignLink], stubs_are_hosts: bool
) -> set[str]:
    peers: dict[str, set[str]] = defaultdict(set)
    for link in links:
        peers[link.a].add(link.b)
        peers[link.b].add(link.a)
    hosts = {key for key, node in nodes.items() if (node.role or node.likely) is Role.HOST}
    if stubs_are_hosts and not hosts and not any(node.role for node in nodes.values()):
        stubs = {key for key, own in peers.items() if len(own) == 1 and not nodes[key].likely}
        hosts = stubs if 1 < len(stubs) < len(peers) else set()
    forwarding = {k for k in hosts if not nodes[k].role and len(peers[k]) > 1 and peers[k] & hosts}
    return hosts - forwarding


def _add_links(
    links: Sequence[ForeignLink], names: Mapping[str, str], fabric: ParsedFabric
) -> None:
    renamed: dict[str, str] = {}
    unitless: dict[str, None] = {}

    def port(name: str | None) -> str | None:
        if name and not is_interface_name(name):
            plain = name.replace("/", "_")
            if not is_interface_name(plain):
                plain = slug(f"p{name}", MAX_INTERFACE_NAME_LENGTH)
            return renamed.setdefault(name, plain)
        return name or None

    for link in links:
        mtu = _number(link.mtu, "mtu", MIN_MTU, MAX_MTU, link.line, fabric) or DEFAULT_MTU
        spec = LinkSpec(names[link.a], names[link.b], port(link.a_port), port(link.b_port), mtu=mtu)
        try:
            spec = replace(spec, speed=parse_speed(link.speed)) if link.speed else spec
        except NoUnitError:
            unitless[quote(link.speed)] = None
        except ValueError as error:
            fabric.problems.add(*cause_and_remedy(error), link.line)
        fabric.add_link(spec, link.line)
    changes = [f"{quote(old)} to {new}" for old, new in renamed.items()]
    fabric.note("renamed ports for Linux", changes)
    fabric.note("ignored speeds that have no unit", unitless)


def _number(
    text: str | None, what: str, least: int, most: int, line: int, fabric: ParsedFabric
) -> int | None:
    if not text:
        return None
    match = re.fullmatch(r"\s*(\d{1,9})(?:\.0*)?\s*", text)
    if match and least <= int(match[1]) <= most:
        return int(match[1])
    remedy = f"give a whole number from {least} to {most}"
    fabric.problems.add(f"{what} cannot be {quote(text)}", remedy, line)
    return None
