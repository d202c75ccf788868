"""A version is one numbered configuration of the fabric."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from typing import Self

from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp_controller.drains import (
    LinkKey,
    Part,
    drained_parts,
    link_name,
    part_names,
    set_links_drained,
    set_nodes_drained,
    switch_part,
)
from pecmp_proto.tables import serialise_tables
from pecmp_proto.v1.node_pb2 import Memo
from pecmp_proto.v1.table_pb2 import NodeTable
from pecmp_runtime.device import BankLabel, DeviceState, active_label

Waves = tuple[tuple[str, ...], ...]
HeldTables = Mapping[str, tuple[bytes, ...]]
"""By silent switch, the serialised tables that it may forward by. None of them if nobody knows."""


@dataclass(frozen=True)
class Origin:
    """Who made a version, and why."""

    action: str
    author: str
    reason: str = ""
    evidence: tuple[str, ...] = ()
    time: str = field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))


@dataclass(frozen=True, eq=False)
class VersionRecord:
    """A version's row in the store, which outlasts its plan."""

    number: int
    bank: int
    digest: str
    compiled: bool  # by the controller, not given as a plan file
    links_down: frozenset[LinkKey]  # drained in the plan only for want of carrier
    waves: Waves  # in which the switches come to it; one that is in none moves with the first
    origin: Origin
    auto_drained: frozenset[Part] = frozenset()  # the drains that are the controller's
    state: str = "staging"  # this and `error` are as they were when the row was read
    error: str = ""
    # Drained in the plan only while they must be: silent switches, and hosts that are cut off.
    bypassed: frozenset[str] = frozenset()
    frozen: HeldTables = field(default_factory=dict)  # in service, but the rollout does not wait

    def intent_of(self, plan: Plan) -> Topology:
        """The topology as the operator left it, whatever is silent or has no carrier."""
        topology = set_links_drained(plan.topology, self.links_down, False)
        return set_nodes_drained(topology, self.bypassed, False)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Version(VersionRecord):
    """With its plan, and every node's table ready to send."""

    plan: Plan
    tables: Mapping[str, bytes]  # serialised, which is a fraction of the size
    cookies: Mapping[str, int]  # of every node's table
    hosts: frozenset[str]
    in_service: frozenset[str]  # switches
    # Hosts that stage, commit and free in one step. A restart may forget them: both ways are safe.
    unrehearsed: frozenset[str] = frozenset()

    @classmethod
    def of(cls, record: VersionRecord, plan: Plan) -> Self:
        """Slow: call it in a thread."""
        topology = plan.topology
        tables, cookies = serialise_tables(plan)
        hosts = frozenset(host.name for host in topology.hosts)
        used = frozenset(
            switch.name
            for switch in topology.switches
            if any(topology.in_service(port.link) for port in topology.ports[switch.name])
        )
        return cls(
            **vars(record), plan=plan, tables=tables, cookies=cookies, hosts=hosts, in_service=used
        )

    @cached_property
    def intent(self) -> Topology:
        return self.intent_of(self.plan)

    @cached_property
    def restorable(self) -> frozenset[Part]:
        """What the controller has drained, for a fault or for silence, and will put back."""
        return self.auto_drained.union(map(switch_part, self.bypassed - self.hosts))

    @cached_property
    def drained(self) -> list[str]:
        return part_names(self.intent, drained_parts(self.intent) | self.restorable)

    @cached_property
    def memo(self) -> Memo:
        drains = (
            Memo.Drain(node=node, port=port, automatic=(node, port) in self.auto_drained)
            for node, port in sorted(drained_parts(self.intent))
        )
        return Memo(version=self.number, cabling=cabling_of(self.intent), drains=drains)

    @cached_property
    def behind_frozen(self) -> Mapping[str, frozenset[str]]:
        """The hosts whose switches in service are all frozen, with those switches."""
        if not self.frozen:
            return {}
        topology = self.plan.topology
        near = {port.peer for switch in self.frozen for port in topology.ports[switch]}
        switches = {
            host: frozenset(p.peer for p in topology.ports[host] if topology.in_service(p.link))
            for host in near & self.hosts
        }
        return {host: own for host, own in switches.items() if own and own <= self.frozen.keys()}

    @cached_property
    def wave_of(self) -> Mapping[str, int]:
        return {switch: index for index, wave in enumerate(self.waves) for switch in wave}

    def label(self, node: str) -> BankLabel | None:
        return BankLabel(self.number, self.cookies[node]) if node in self.cookies else None

    def is_active_on(self, node: str, state: DeviceState) -> bool:
        label = active_label(state)
        return bool(label and label.version == self.number and label.cookie == self.cookies[node])

    def table(self, node: str) -> NodeTable:
        return NodeTable.FromString(self.tables[node])


def cabling_of(topology: Topology) -> int:
    return topology.regardless_of_drains(_checksum)


def _checksum(topology: Topology) -> int:
    nodes = (f"{node.name} {int(node.ipv4)} {int(node.ipv6)}" for node in topology.nodes.values())
    return zlib.crc32("\n".join((*nodes, *map(link_name, topology.links))).encode())
