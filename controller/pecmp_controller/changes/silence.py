"""Gathers which switches are silent, and which tables each may still forward by."""

import asyncio
import time
from collections.abc import Mapping
from functools import cache

from pecmp.errors import InputError
from pecmp.topology import Topology
from pecmp_controller.changes.outage import Outage
from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.drains import link_key
from pecmp_controller.store import Store, load_plan
from pecmp_controller.versions import HeldTables, Version
from pecmp_proto.tables import cookie_of, encode_table
from pecmp_proto.v1.table_pb2 import NodeTable
from pecmp_runtime.device import BankLabel, active_label


async def find_outage(coordinator: Coordinator, running: Version, topology: Topology) -> Outage:
    """For a change from `running` to `topology`."""
    rollout, now = coordinator.rollout, time.monotonic()
    silent = rollout.silent([switch.name for switch in topology.switches], now)
    # One that was drained for its silence must catch up before it carries traffic again.
    silent.update(s for s in running.bypassed - running.hosts if not rollout.in_sync(s))
    labels = {switch: active_label(rollout.view(switch).state) for switch in silent}
    no_carrier = frozenset(map(link_key, coordinator.carrier.unsteady(running.intent, now)))
    held = await asyncio.to_thread(_tables_held, coordinator.store, running, labels)
    return Outage(running, held, no_carrier)


def _tables_held(
    store: Store, running: Version, said: Mapping[str, BankLabel | None]
) -> HeldTables:
    """By what each switch last said that it runs, or else by what the store remembers."""
    plan_of = cache(lambda number: load_plan(store, number)[1])

    def tables_of(switch: str, label: BankLabel | None) -> tuple[bytes, ...]:
        if switch not in running.in_service:
            return ()
        latest = running.tables[switch]
        if label == running.label(switch):
            return (latest,)
        held = running.frozen.get(switch, (latest,))
        if label is None:  # unheard since the controller started, so it may have caught up
            return tuple(dict.fromkeys((*held, latest))) if held else ()
        if any(cookie_of(NodeTable.FromString(table)) == label.cookie for table in held):
            return held
        try:
            return *held, encode_table(plan_of(label.version).table(switch)).SerializeToString()
        except InputError:  # that plan is no longer kept
            return ()

    return {switch: tables_of(switch, label) for switch, label in said.items()}
