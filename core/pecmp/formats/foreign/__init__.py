"""Readers of other tools' graphs, a module for each format, and what they share.

A reader turns its file into ForeignNodes and ForeignLinks, most of them by way of `attributes`.
It hands them to `add_graph`, which leaves out what carries no data, finds the hosts by `roles` and
makes cables of the `links`. Every guess and omission becomes a note.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from pecmp.builder import NodeSpec
from pecmp.formats.foreign.links import ForeignLink, add_links, whole_number
from pecmp.formats.foreign.roles import ForeignNode, find_hosts, note_roles, with_asked_roles
from pecmp.formats.parsed import MAX_TIER, ParsedFabric
from pecmp.formats.problems import quote
from pecmp.names import tidy
from pecmp.wording import counted, listing

_MANAGEMENT_PORT = re.compile(r"(mgmt|management|ma)[-_\d/]*", re.IGNORECASE)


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
    nodes = with_asked_roles(nodes, names, fabric)
    links = _data_links(nodes, links, names, fabric)
    hosts = find_hosts(nodes, [(link.a, link.b) for link in links], stubs_are_hosts)
    if direct := [link for link in links if link.a in hosts and link.b in hosts]:
        pairs = [f"{names[link.a]}–{names[link.b]}" for link in direct]
        fabric.note("ignored links between two hosts", pairs)
        links = [link for link in links if link.a not in hosts or link.b not in hosts]
    linked = {end for link in links for end in (link.a, link.b)}
    kept: dict[str, ForeignNode] = {}
    unlinked: list[str] = []
    for key, node in nodes.items():
        if node.is_management:
            continue
        if key in linked or (keep_unlinked and key not in hosts):
            kept[key] = node
        else:
            unlinked.append(names[key])
    if nodes and not kept and not fabric.problems:
        cause = f"every node is left out for having no link to use: {listing(names.values())}"
        remedy = "add links or, if there are some, name the switches with --switches"
        fabric.problems.stop(cause, remedy, next(iter(nodes.values())).line)
    fabric.note("ignored nodes without a link", unlinked)
    tiers = _tiers({key: node for key, node in kept.items() if key not in hosts}, fabric)
    for key, node in kept.items():
        fabric.add_node(NodeSpec(names[key], key in hosts, tiers.get(key)), node.line)
    note_roles(kept, hosts, names, fabric)
    add_links(links, names, fabric)


def management_ports(links: Sequence[ForeignLink]) -> set[tuple[str, str | None]]:
    """Each with its node. On Cumulus Linux and SONiC that is eth0."""
    ends = [end for link in links for end in ((link.a, link.a_port), (link.b, link.b_port))]
    switches = {key for key, port in ends if port and port.startswith(("swp", "Ethernet"))}
    return {
        (key, port)
        for key, port in ends
        if _MANAGEMENT_PORT.fullmatch(port or "") or (port == "eth0" and key in switches)
    }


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


def _data_links(
    nodes: Mapping[str, ForeignNode],
    links: Sequence[ForeignLink],
    names: Mapping[str, str],
    fabric: ParsedFabric,
) -> list[ForeignLink]:
    ports = management_ports(links)

    def manages(key: str, port: str | None) -> bool:
        return (key, port) in ports or nodes[key].is_management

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
    managers = {names[key]: node.role for key, node in nodes.items() if node.is_management}
    fabric.note("ignored management nodes", [name for name, role in managers.items() if role])
    guessed = [name for name, role in managers.items() if not role]
    fabric.note("ignored as management nodes, by name (--hosts or --switches keeps one)", guessed)
    if management:
        fabric.notes.append(f"ignored {counted(management, 'management link')}")
    fabric.note("ignored self-loops at", loops)
    return kept


def _tiers(switches: Mapping[str, ForeignNode], fabric: ParsedFabric) -> dict[str, int | None]:
    """One tier such as `core` or 0 shows that the file counts another way, so then none is used."""
    stated = {key: node.tier for key, node in switches.items() if node.tier}
    tiers = {key: whole_number(text, 1, MAX_TIER) for key, text in stated.items()}
    odd = {quote(stated[key]): None for key, tier in tiers.items() if not tier}
    fabric.note(f"ignored the tiers, as some are not numbers from 1 to {MAX_TIER}", odd)
    return {} if odd else tiers
