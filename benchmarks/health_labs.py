"""What the benchmarks of path health share: the three schemes, and a look at the agents."""

import asyncio
from contextlib import AbstractAsyncContextManager
from typing import Any

from benchmarks.bench_recovery import DEFAULT_RTO, with_prr
from pecmp.topology import Topology
from pecmp_lab import Lab, running_lab
from pecmp_lab.experiments.comparison import HEALTH, variant

TIMEOUTS, PRR = "timeouts alone", "PRR"
WARM_UP = 2.0  # seconds of traffic before a fault, in which the pace of probing settles


def lab_for(
    scheme: str, topology: Topology, min_rto: float = DEFAULT_RTO, **options: Any
) -> AbstractAsyncContextManager[Lab]:
    """With path health each agent has a process of its own, as on real hosts."""
    if scheme == PRR:
        return with_prr(topology, min_rto)
    if scheme == TIMEOUTS:
        return running_lab(topology, min_rto=min_rto, **options)
    hosts = [host.name for host in topology.hosts]
    return running_lab(variant(topology, HEALTH), min_rto=min_rto, separate=hosts[1:], **options)


async def total(lab: Lab, name: str, **labels: str) -> float:
    return (await lab.metrics()).total(f"pecmp_agent_{name}", **labels)


async def heal(lab: Lab) -> None:
    """Returns when every lane is in service again."""
    await lab.heal()
    while lab.topology.policy.path_health and await total(lab, "lanes_out"):
        await asyncio.sleep(0.25)
