"""Finds the MLAG peer links in another tool's file, which seldom says what carries routes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from pecmp.builder import LinkSpec, NodeSpec


def idle_beside_peer_links(
    nodes: Mapping[str, NodeSpec], links: Sequence[LinkSpec]
) -> dict[frozenset[str], str]:
    """The pairs of ToRs whose hosts would depend on the link between them, each with a switch
    above both that would go unused. A ToR of a pair has no link to any third ToR.
    """
    hosts: dict[str, set[str]] = defaultdict(set)
    switches: dict[str, dict[str, None]] = defaultdict(dict)
    for link in links:
        for near, far in (link.a, link.b), (link.b, link.a):
            if link.routed and nodes[far].is_host:
                hosts[near].add(far)
            elif link.routed:
                switches[near][far] = None
    tors = {name for name in hosts if nodes[name].tier in (None, 1)}
    beside = {tor: [peer for peer in switches[tor] if peer in tors] for tor in tors}
    return {
        frozenset((a, b)): idle
        for a, b in ((link.a, link.b) for link in links)
        if beside.get(a) == [b] and beside.get(b) == [a]
        if hosts[a] - hosts[b] and hosts[b] - hosts[a]
        if (idle := next((above for above in switches[a] if above in switches[b]), None))
    }
