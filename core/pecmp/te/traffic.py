"""Synthetic demand matrices, after the four models of the NCFlow evaluation."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from pecmp.errors import InputError
from pecmp.te.network import Floats, Ints, Network
from pecmp.te_spec import MAX_DEMANDS, Demand, TrafficModel
from pecmp.topology import Topology

_HEAVY_SHARE = 0.2  # bimodal: the pairs that draw from the upper range
_HEAVY_RANGE = (4.0, 8.0)  # the others draw from 0 to 1
_POISSON_MEAN, _POISSON_DECAY = 1000.0, 0.6  # the mean at no distance, and its factor per hop


def generate_demands(
    topology: Topology, model: TrafficModel | str, *, load: float = 0.3, seed: int = 0
) -> tuple[Demand, ...]:
    """Demands between all connected pairs of the switches that have hosts, or of all if none has.

    On shortest paths they would use the share `load` of all capacity between switches.
    """
    if model not in list(TrafficModel):
        raise InputError.of(f"there is no model {model!r}", f"use {', '.join(TrafficModel)}")
    if not 0 < load <= 1000:
        raise InputError.of(f"load is {load}", "give more than 0 and at most 1000, such as 0.3")
    if seed < 0:
        raise InputError.of(f"seed is {seed}", "give a number from 0 up")
    network = Network.of(topology, ())
    racks = {port.peer for host in topology.hosts for port in topology.ports[host.name]}
    ends = np.array([i for i, name in enumerate(network.names) if name in racks or not racks], int)
    if len(ends) * (len(ends) - 1) > MAX_DEMANDS:
        cause = f"{len(ends)} switches make more than the limit of {MAX_DEMANDS:,} demands"
        raise InputError.of(cause, "list the demands that matter in a file")
    size = len(network.names)
    graph = csr_array((network.capacity, (network.tail, network.head)), shape=(size, size))
    distance = shortest_path(graph, unweighted=True, indices=ends)[:, ends]
    rows, columns = np.nonzero(np.isfinite(distance) & (distance > 0))
    src, dst, hops = ends[rows], ends[columns], distance[rows, columns]
    rates = _draw(TrafficModel(model), network, src, dst, hops, seed)
    if not rates.any():
        raise InputError.of(f"{topology.name} has no two switches to join", "add links or racks")
    rates = np.rint(rates * load * network.capacity.sum() / (rates @ hops))
    triples = zip(src.tolist(), dst.tolist(), rates.tolist(), strict=True)
    return tuple(Demand(network.names[s], network.names[t], r) for s, t, r in triples if r)


def _draw(
    model: TrafficModel, network: Network, src: Ints, dst: Ints, hops: Floats, seed: int
) -> Floats:
    random = np.random.default_rng(seed)
    match model:
        case TrafficModel.GRAVITY:
            mass = np.bincount(network.tail, network.capacity, len(network.names))
            return np.asarray(mass[src] * mass[dst] / (mass.sum() - mass[src]))
        case TrafficModel.UNIFORM:
            return random.random(len(src))
        case TrafficModel.BIMODAL:
            heavy = random.random(len(src)) < _HEAVY_SHARE
            return np.where(heavy, random.uniform(*_HEAVY_RANGE, len(src)), random.random(len(src)))
        case TrafficModel.POISSON:
            return random.poisson(_POISSON_MEAN * _POISSON_DECAY**hops).astype(float)
