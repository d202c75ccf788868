"""A version is one numbered configuration of the fabric."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from typing import Self

from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp_controller.drains import LinkKey, Part, set_links_drained
from pecmp_proto.tables import cookie_of, encode_table
from pecmp_proto.v1.table_pb2 import NodeTable
from pecmp_runtime.device import BankLabel

Waves = tuple[tuple[str, ...], ...]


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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Version(VersionRecord):
    """With its plan, and every node's table ready to send."""

    plan: Plan
    tables: Mapping[str, bytes]  # serialised, which is a fraction of the size
    cookies: Mapping[str, int]  # of every node's table
    hosts: frozenset[str]
    in_service: frozenset[str]  # switches

    @classmethod
    def of(cls, record: VersionRecord, plan: Plan) -> Self:
        """Slow: call it in a thread."""
        topology = plan.topology
        tables, cookies = {}, {}
        for node in topology.nodes:
            message = encode_table(plan.table(node))
            tables[node], cookies[node] = message.SerializeToString(), cookie_of(message)
        hosts = frozenset(host.name for host in topology.hosts)
        links = filter(topology.in_service, topology.links)
        used = frozenset(end for link in links for end in (link.a, link.b)) - hosts
        return cls(
            **vars(record), plan=plan, tables=tables, cookies=cookies, hosts=hosts, in_service=used
        )

    @cached_property
    def intent(self) -> Topology:
        """The topology as the operator left it, whatever has no carrier."""
        return set_links_drained(self.plan.topology, self.links_down, False)

    @cached_property
    def wave_of(self) -> Mapping[str, int]:
        return {switch: index for index, wave in enumerate(self.waves) for switch in wave}

    def label(self, node: str) -> BankLabel | None:
        return BankLabel(self.number, self.cookies[node]) if node in self.cookies else None

    def table(self, node: str) -> NodeTable:
        return NodeTable.FromString(self.tables[node])
