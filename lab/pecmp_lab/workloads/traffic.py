"""Steady traffic among a lab's hosts, so that there is something to watch and to break."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from pecmp.errors import InputError, PecmpError
from pecmp_lab.lab import Lab
from pecmp_lab.workloads import Bulk, RequestResponse
from pecmp_lab.workloads.base import Workload
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

T = TypeVar("T")

MAX_SENDERS = 16  # one process carries it all
_LIFETIME = 60.0  # of a connection, in seconds; it also bounds a workload's record of deliveries
_THINK = 0.2


def pairs(hosts: Sequence[T]) -> list[tuple[T, T]]:
    """Each sender's peer is halfway round the list, and so as a rule in another rack."""
    count = len(hosts)
    senders = range(0, count, -(-count // MAX_SENDERS))
    return [(hosts[index], hosts[(index + count // 2) % count]) for index in senders]


async def run_traffic(lab: Lab, connections: int, rate: float) -> None:
    """Until the lab goes down, each sender keeps up exchanges, and a transfer of `rate` bit/s."""
    if len(lab.hosts) < 2:
        raise InputError.of(f"lab {lab.name} has one host", "start one with two or more")
    loads: list[Callable[[], Workload[Any]]] = []
    for index, (source, target) in enumerate(pairs(lab.hosts)):
        version = (4, 6)[index % 2]
        loads += [
            partial(RequestResponse, source, target, connections, version=version, think=_THINK),
            partial(Bulk, source, target, version=version, rate=rate),
        ]
    tasks = [asyncio.create_task(_keep_up(load)) for load in loads]
    try:
        while lab.record.cgroup.exists():
            await asyncio.sleep(0.2)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def _keep_up(load: Callable[[], Workload[Any]]) -> None:
    while True:
        try:
            async with load():
                await asyncio.sleep(_LIFETIME)
        except (OSError, PecmpError) as error:  # a fault may cut a host off
            log.warning("connections failed", error=str(error))
            await asyncio.sleep(1)
