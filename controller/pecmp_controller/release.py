"""A numbered plan with every table ready to send. Making one is slow: do it in a thread."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from pecmp import planfile
from pecmp.errors import InputError
from pecmp.plan import Plan
from pecmp.topology import Topology
from pecmp_controller.drains import set_links_drained
from pecmp_controller.phases import Version
from pecmp_controller.store import PLANS_KEPT, Record, Store
from pecmp_proto.documents import unpack
from pecmp_proto.tables import cookie_of, encode_table
from pecmp_proto.v1.table_pb2 import NodeTable


@dataclass(frozen=True)
class Release:
    record: Record
    plan: Plan
    version: Version
    tables: Mapping[str, bytes]  # serialised, which is a fraction of the size

    @classmethod
    def make(cls, record: Record, plan: Plan) -> Self:
        topology = plan.topology
        tables, cookies = {}, {}
        for node in topology.nodes:
            message = encode_table(plan.table(node))
            tables[node], cookies[node] = message.SerializeToString(), cookie_of(message)
        hosts = frozenset(host.name for host in topology.hosts)
        links = filter(topology.in_service, topology.links)
        carriers = frozenset(end for link in links for end in (link.a, link.b)) - hosts
        waves = tuple(map(frozenset, record.waves))
        version = Version(record.number, record.bank, cookies, hosts, carriers, waves)
        return cls(record, plan, version, tables)

    @cached_property
    def intent(self) -> Topology:
        """The topology as the operator left it, whatever has no carrier."""
        return set_links_drained(self.plan.topology, self.record.links_down, False)

    def table(self, node: str) -> NodeTable:
        return NodeTable.FromString(self.tables[node])


def load_content(store: Store, number: int) -> tuple[Record, bytes]:
    record = store.record(number)
    if record is None:
        raise InputError.of(f"there is no version {number}", "see `pecmp history`")
    content = store.plan(number)
    if content is None:
        cause = f"the plan of version {number} is no longer kept"
        raise InputError.of(cause, f"choose one of the last {PLANS_KEPT} that went live")
    return record, content


def load_plan(store: Store, number: int) -> tuple[Record, Plan]:
    record, content = load_content(store, number)
    try:
        return record, planfile.loads(unpack(content), f"version {number}")
    except InputError as error:
        raise store.damaged(f"version {number}: {error.problems[0].cause}") from error
