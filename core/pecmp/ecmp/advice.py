"""The verifier's words for what weakens a plan without failing it: the cause, and a remedy."""

from collections.abc import Iterable

from pecmp.analysis.graph import Vertex
from pecmp.topology import Topology, WeightPolicy


def remedy_for_gap(topology: Topology, ends: Iterable[str], has_lanes: bool) -> str:
    """For a pair that lacks the first-timeout guarantee. `ends` are its hosts, and the fault."""
    policy = topology.policy
    if policy.weights is WeightPolicy.TE:
        return "that is the price of engineered paths"
    if topology.has_drains:
        return "undrain what you can"
    if missing := _missing_link(topology, ends):
        switch, peer, twin = missing
        cause = f"{switch} has no link to {peer}, as {twin} has"
        also = "" if has_lanes else ", or try policy.offsets: lanes"
        return f"{cause}; add that link{also}"
    if has_lanes:
        return (
            "no lanes were found that suit all pairs at once; add links that make the paths alike"
        )
    if policy.offsets.rotates:
        return "set policy.offsets to auto or lanes"
    return "policy.offsets: lanes would protect the pairs that it can, given four code points"


def _missing_link(topology: Topology, ends: Iterable[str]) -> tuple[str, str, str] | None:
    """A switch at or next to one of `ends`, an uplink that it lacks, and a twin that has it."""
    for end in ends:
        for switch in _above(topology, end) if topology.nodes[end].is_host else [end]:
            own, tier = _above(topology, switch), topology.nodes[switch].tier
            beside = dict.fromkeys(port.peer for peer in own for port in topology.ports[peer])
            for twin in (name for name in beside if topology.nodes[name].tier == tier):
                if lacking := [peer for peer in _above(topology, twin) if peer not in own]:
                    return switch, lacking[0], twin
    return None


def has_peer_links(topology: Topology) -> bool:
    nodes = topology.nodes
    return any(k.routed and nodes[k.a].tier == nodes[k.b].tier for k in topology.links)


def peer_link_problem(topology: Topology, source: Vertex, destination: str) -> str | None:
    """Two switches of a tier whose direct link is the only way, though a tier above joins them."""
    for vertex in source.merge_points():
        peer = vertex.merge
        if peer is None or topology.nodes[peer.name].tier != topology.nodes[vertex.name].tier:
            continue
        if all(after is peer for after in vertex.next.values()):
            theirs = _above(topology, peer.name)
            if idle := [name for name in _above(topology, vertex.name) if name in theirs]:
                return (
                    f"{source.name} reaches {destination} only over the peer link between"
                    f" {vertex.name} and {peer.name}, and never through {idle[0]}; if that link"
                    " carries no routes, give it `routed: false`"
                )
    return None


def _above(topology: Topology, node: str) -> list[str]:
    tier = topology.nodes[node].tier
    ports = (port for port in topology.ports[node] if topology.in_service(port.link))
    return list(dict.fromkeys(p.peer for p in ports if topology.nodes[p.peer].tier > tier))
