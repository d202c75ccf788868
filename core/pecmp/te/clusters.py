"""NCFlow's contraction of a network into clusters, and the paths within and between them."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import TypeVar

import networkx as nx
import numpy as np

from pecmp.te.network import Ints, Network
from pecmp.te.paths import find_paths
from pecmp.te.runner import Runner
from pecmp.te.spec import Settings

Pair = tuple[int, int]
Path = tuple[int, ...]
_Hop = TypeVar("_Hop")


@dataclass(frozen=True)
class Contraction:
    cluster_of: Ints  # by node
    inside: Mapping[Pair, Sequence[Path]]  # by pair of nodes of one cluster: paths of edges
    across: Mapping[Pair, Sequence[Sequence[Pair]]]  # by pair of clusters: paths of such pairs
    crossing: Mapping[Pair, Ints]  # by pair of adjacent clusters: the edges between them


def find_clusters(network: Network, count: int | None) -> Ints:
    """Each node's cluster, by greedy modularity on capacity. Every cluster is connected.

    Islands, and hosts that hang on two clusters, add to the `count`.
    """
    if count is not None and count >= len(network.names):
        return np.arange(len(network.names))
    graph = nx.Graph()
    graph.add_nodes_from(np.flatnonzero(network.forwards).tolist())
    graph.add_weighted_edges_from(
        (a, b, float(network.capacity[edge]))
        for a in list(graph)
        for b, edge in network.edges_from[a].items()
        if b in graph
    )
    # The NCFlow evaluation settled on about 3√N clusters for its Topology Zoo networks.
    count = min(count or max(1, min(round(3 * math.sqrt(len(graph))), len(graph) // 3)), len(graph))
    groups = [{node} for node in graph]
    if graph.number_of_edges():
        count = max(count, nx.number_connected_components(graph))
        groups = nx.community.greedy_modularity_communities(graph, "weight", 1, count, count)
    cluster_of = np.arange(len(network.names))  # a cluster is named after one of its nodes
    for group in groups:
        for part in nx.connected_components(graph.subgraph(group)):
            cluster_of[list(part)] = min(part)
    for host in np.flatnonzero(~network.forwards).tolist():
        if len(homes := {cluster_of[peer] for peer in network.edges_from[host]}) == 1:
            cluster_of[host] = homes.pop()
    return np.unique(cluster_of, return_inverse=True)[1]


def contract(network: Network, cluster_of: Ints, settings: Settings, runner: Runner) -> Contraction:
    def paths_of(
        graph: Network, pairs: Sequence[Pair], names: Sequence[_Hop]
    ) -> dict[Pair, list[tuple[_Hop, ...]]]:
        src, dst = np.array(pairs, np.intp).reshape(-1, 2).T
        paths = find_paths(graph, src, dst, settings.paths, settings.k, runner)
        found = defaultdict(list)
        for number, owner in enumerate(paths.owner.tolist()):
            found[pairs[owner]].append(tuple(names[edge] for edge in paths[number].tolist()))
        return found

    members = [np.flatnonzero(cluster_of == c).tolist() for c in range(cluster_of.max() + 1)]
    tails, heads = cluster_of[network.tail], cluster_of[network.head]
    own = np.flatnonzero(tails == heads)
    islands = Network(network.names, network.tier, network.tail[own], network.capacity[own])
    inside = paths_of(
        islands, [p for nodes in members for p in permutations(nodes, 2)], own.tolist()
    )
    inside |= {(node, node): [()] for node in range(len(cluster_of))}

    crossing = defaultdict(list)
    for edge in np.flatnonzero(tails != heads).tolist():
        crossing[int(tails[edge]), int(heads[edge])].append(edge)
    contracted = Network.of_links(
        tuple(map(str, range(len(members)))),
        np.array([network.tier[nodes].max() for nodes in members]),
        {(a, b): network.capacity[edges].sum() for (a, b), edges in crossing.items() if a < b},
    )
    hops = list(zip(contracted.tail.tolist(), contracted.head.tolist(), strict=True))
    across = paths_of(contracted, list(permutations(range(len(members)), 2)), hops)
    return Contraction(cluster_of, inside, across, {p: np.array(e) for p, e in crossing.items()})
