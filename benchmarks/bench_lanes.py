"""Compiling and verifying lanes.

The first fabric is a Clos of 992 switches, in which both ToRs of a rack reach the same leaves: 16
pods of 25 racks and 8 leaves, with 8 spines per [plane](glossary.md#plane). One in a hundred of the
links between switches is missing. It is compiled with lanes, which escape every fault at the first
timeout, and with rotated rows, which do not. The second fabric is one pod whose ToRs are MLAG
pairs, each with a peer link. The time is CPU time from the built topology to the verifier's report.
"""

import random
import time
from functools import partial

from benchmarks.harness import Figure, alternate
from pecmp.builder import LinkSpec, build_topology
from pecmp.clos import Clos, Homing
from pecmp.compiler import compile_fabric
from pecmp.topology import OffsetScheme, Policy, Topology
from pecmp.verify import Guarantee, verify

PODS = 16
MLAG_RACKS = 100
ROUNDS = 3


def with_links_missing(offsets: OffsetScheme) -> Topology:
    nodes, links = Clos(PODS, 25, 2, 8, 8, Homing.SHARED).parts()
    hosts = {node.name for node in nodes if node.is_host}
    inner = [link for link in links if hosts.isdisjoint((link.a, link.b))]
    missing = set(random.Random(1).sample(inner, len(inner) // 100))
    present = (link for link in links if link not in missing)
    return build_topology("missing", nodes, present, policy=Policy(offsets=offsets))


def mlag(racks: int) -> Topology:
    nodes, links = Clos(1, racks, 4, 4, 0, Homing.SHARED).parts()
    peer_links = (LinkSpec(f"tor{n}a", f"tor{n}b") for n in range(1, racks + 1))
    return build_topology("mlag", nodes, [*links, *peer_links])


def seconds(topology: Topology) -> float:
    start = time.process_time()
    guarantee = verify(compile_fabric(topology)).guarantee
    assert (guarantee is Guarantee.FIRST_RTO) != topology.policy.offsets.rotates
    return time.process_time() - start


def run() -> list[Figure]:
    fabrics = {
        "lanes": with_links_missing(OffsetScheme.AUTO),
        "rotated": with_links_missing(OffsetScheme.SPREAD),
        "large": mlag(10 * MLAG_RACKS),
        "small": mlag(MLAG_RACKS),
    }
    times = alternate({name: partial(seconds, own) for name, own in fabrics.items()}, ROUNDS)
    large, small = f"time, {10 * MLAG_RACKS} MLAG racks", f"{MLAG_RACKS} racks"
    return [
        Figure("time, links missing", "rotated rows", "s", times["lanes"], times["rotated"]),
        Figure(large, small, "s", times["large"], times["small"], at_most=15),
    ]
