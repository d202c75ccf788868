"""Losing the leader.

Three controllers share a store on three members of etcd, with mutual TLS and the default
`--leader-lease` of 2 s, and run a lab of four leaves under TCP and UDP traffic. The leader is
killed, or frozen, at each of eight steps of a [rollout](glossary.md#rollout). The time runs from
then until a successor has brought that rollout to its end on every node. In the last row etcd's own
leader is killed with it, as when both share a machine. The benchmark fails if a datagram is lost.
"""

import asyncio
import os
import time

from benchmarks.harness import TARGET, Figure
from pecmp_controller.store.etcd.cluster import DEFAULT_LEASE
from pecmp_lab import running_lab
from scripts.tools import search_path
from tests.etcd import running_etcd
from tests.integration.succession import FABRIC, running_controllers
from tests.integration.test_recovery import lossless_traffic
from tests.unit.controller.rig import STEPS

ETCD_TIMERS = "--heartbeat-interval=50", "--election-timeout=500"  # as the manual has them
CASES = {
    "Leader killed": ("SIGKILL", False),
    "Leader frozen": ("SIGSTOP", False),
    "Leader and etcd's leader killed": ("SIGKILL", True),
}


async def measure(steps=tuple(STEPS)) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {case: [] for case in CASES}
    with (
        running_etcd(3, *ETCD_TIMERS) as etcd,
        running_controllers(etcd.place(lease=DEFAULT_LEASE)) as controllers,
    ):
        await controllers.ready()
        async with (
            running_lab(FABRIC, controller=controllers.address) as lab,
            lossless_traffic(lab),
            lab.operator() as operator,
        ):
            for case, (blow, with_etcd) in CASES.items():
                for step in steps:
                    members = [await asyncio.to_thread(etcd.leading_member)] if with_etcd else []
                    before = await controllers.strike(operator, blow, step)
                    started = time.monotonic()
                    etcd.kill(*members)
                    await controllers.settled(operator, but=before.leader)
                    times[case].append(time.monotonic() - started)
                    etcd.start(*members)
                    await controllers.revive(before.leader, blow)
    return times


def run() -> list[Figure]:
    os.environ["PATH"] = search_path()
    return [
        Figure(f"{case}: the slowest step", TARGET, "s", [max(times)], [5.0], at_most=1)
        for case, times in asyncio.run(measure()).items()
    ]
