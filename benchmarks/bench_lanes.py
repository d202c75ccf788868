"""Compiling and verifying lanes.

The first fabric is a Clos of 992 switches, in which both ToRs of a rack reach the same leaves: 16
pods of 25 racks and 8 leaves, with 8 spines per [plane](glossary.md#plane). One in a hundred of the
links between switches is missing. It is compiled with lanes, which escape every fault at the first
timeout, and by release a177894, whose rotated rows do not. The second fabric is one pod whose ToRs
are MLAG pairs, each with a peer link. The time is CPU time from the built topology to the
verifier's report.
"""

import gc
import random
import subprocess
import time
from dataclasses import replace
from functools import partial

from benchmarks.harness import Figure, alternate
from pecmp import planfile
from pecmp.builder import LinkSpec, build_topology
from pecmp.clos import Clos, Homing
from pecmp.compiler import compile_fabric
from pecmp.topology import Topology
from pecmp.verify import Guarantee, verify
from tests.compatibility.releases import RELEASES, install

PODS = 16
MLAG_RACKS = 200
ROUNDS = 5

_IN_THE_RELEASE = """
import sys, time
from pecmp import compiler, planfile, verify
topology = planfile.loads_topology(sys.stdin.read())
start = time.process_time()
verify.verify(compiler.compile_fabric(topology))
print(time.process_time() - start)
"""


def with_links_missing() -> Topology:
    nodes, links = Clos(PODS, 25, 2, 8, 8, Homing.SHARED).parts()
    hosts = {node.name for node in nodes if node.is_host}
    inner = [link for link in links if hosts.isdisjoint((link.a, link.b))]
    missing = set(random.Random(1).sample(inner, len(inner) // 100))
    present = (link for link in links if link not in missing)
    return build_topology("missing", nodes, present)


def mlag(racks: int) -> Topology:
    nodes, links = Clos(1, racks, 4, 4, 0, Homing.SHARED).parts()
    peer_links = (LinkSpec(f"tor{n}a", f"tor{n}b") for n in range(1, racks + 1))
    return build_topology("mlag", nodes, [*links, *peer_links])


def seconds(topology: Topology) -> float:
    topology = replace(topology)  # without what an earlier round has left in its caches
    gc.collect()
    start = time.process_time()
    assert verify(compile_fabric(topology)).guarantee is Guarantee.FIRST_RTO
    return time.process_time() - start


def seconds_in_the_release(topology: Topology) -> float:
    command = install(RELEASES[0]) / ".venv/bin/python", "-I", "-c", _IN_THE_RELEASE
    return float(subprocess.check_output(command, input=planfile.dumps_topology(topology).encode()))


def run() -> list[Figure]:
    missing = with_links_missing()
    sides = {
        "lanes": partial(seconds, missing),
        "release": partial(seconds_in_the_release, missing),
        "large": partial(seconds, mlag(10 * MLAG_RACKS)),
        "small": partial(seconds, mlag(MLAG_RACKS)),
    }
    times, release = alternate(sides, ROUNDS), f"release {RELEASES[0]}"
    large, small = f"time, {10 * MLAG_RACKS:,} MLAG racks", f"{MLAG_RACKS} racks"
    return [
        Figure("time, links missing", release, "s", times["lanes"], times["release"], at_most=1),
        Figure(large, small, "s", times["large"], times["small"], at_most=15),
    ]
