"""Surveys of imagined faults."""

import random
from dataclasses import replace
from functools import cache

from pecmp.builder import build_topology
from pecmp.clos import Clos
from pecmp.compiler import compile_fabric
from pecmp.formats import load_fabric
from pecmp_controller.healing.coverage import Coverage
from pecmp_controller.healing.localise import Tally
from tests.support import FABRICS

# With three pods every link has a set of paths of its own.
CLOS = Clos(pods=3, racks_per_pod=2, hosts_per_rack=2, leaves_per_pod=2, spines_per_plane=2)


@cache
def fabric(name="clos"):
    if name == "clos":
        topology = build_topology(name, *CLOS.parts())
    else:
        topology = load_fabric(FABRICS / f"{name}.yaml").topology
    return replace(topology, policy=replace(topology.policy, hop=True))


@cache
def all_paths(name="clos"):
    topology = fabric(name)
    return Coverage(compile_fabric(topology)).choose([host.name for host in topology.hosts])


def survey(name, losses, rounds=8, seed=0, background=0.0):
    """`losses` gives the share lost by a switch's name, or by a pair of sender and receiver."""
    chance, tallies = random.Random(seed), []
    for path in all_paths(name):
        survival = 1 - background
        for hop in path.hops:
            survival *= (1 - losses.get(hop.peer, 0)) * (1 - losses.get((hop.node, hop.peer), 0))
        lost = sum(chance.random() >= survival for _ in range(rounds)) if survival < 1 else 0
        tallies.append(Tally(path, rounds, lost))
    return tallies


def places(fault):
    """In the form of the keys of `losses`; a link that fails both ways is a set."""
    return {
        s.nodes[0] if s.kind == "switch" else frozenset(s.nodes) if s.both_ways else s.nodes
        for s in fault.suspects
    }
