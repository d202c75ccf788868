"""Class-based forwarding for stock SONiC.

A DSCP value maps to a forwarding class, and a route's class-based group maps the class to one
of its next-hop groups. SONiC promises no order of members, so a row is only a weighted set there.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

from pecmp.export import common
from pecmp.export.common import ExportError, TrafficClass, traffic_classes
from pecmp.kinds import kind_of
from pecmp.names import slug
from pecmp.plan import Plan
from pecmp.selectors import SelectorField
from pecmp.table import Group, NodeTable
from pecmp.topology import OffsetScheme, Topology
from pecmp.verify import Check, Guarantee, verify

YANG_CLASSES = 8  # SONiC's model allows classes 0 to 7; an ASIC may have up to 255
_MAP = "pecmp"
_PORT = re.compile(r"(Ethernet|PortChannel)\d+")
_LANES = 4
_NO_ORDER = "SONiC keeps the members of a group in no certain order"


def for_sonic(topology: Topology) -> Topology:
    """The fabric with lanes that SONiC can hold, unless its policy asks for other rows."""
    policy = topology.policy
    if policy.offset and policy.offsets is OffsetScheme.AUTO and kind_of(topology).hop_by_hop:
        most = min(policy.max_lanes, 2 if policy.hop else YANG_CLASSES - 2)
        return replace(topology, policy=replace(policy, offsets=OffsetScheme.LANES, max_lanes=most))
    return topology


def export_sonic(
    plan: Plan, switches: Iterable[str] = (), classes: int = YANG_CLASSES
) -> dict[str, str]:
    """`classes` is the number of forwarding classes that the switches have."""
    tables = common.switch_tables(plan, switches)
    if plan.selectors.field is not SelectorField.DSCP:
        cause = "SONiC chooses a forwarding class by DSCP, not by the flow label"
        raise ExportError(cause, remedy="set selector.field to dscp")
    _require_lanes(plan)
    files = {}
    for table in tables:
        own = traffic_classes(table)
        if len(own) > classes:
            cause = f"{table.node} needs {len(own)} forwarding classes and has {classes}"
            remedy = (
                "turn policy.hop off, lower policy.max_lanes, or raise --classes if the ASIC allows"
            )
            raise ExportError(cause, remedy=remedy)
        name, ports = slug(table.node), _port_names(table)
        for database, content in (
            ("config_db", _config_db(table, own, ports)),
            ("appl_db", _appl_db(table, own, ports)),
        ):
            files[f"{name}.{database}.json"] = json.dumps(content, indent=2) + "\n"
    return files


def _require_lanes(plan: Plan) -> None:
    """Only lanes are proved for every order of members and every hash.

    An earlier release's plan passes if its rows are lanes in all but name.
    """
    selectors = plan.selectors
    if selectors.lanes or len(selectors.offsets) == 1:
        common.require_verified(plan, "the plan")
        return
    remedy = "compile the fabric with policy.offsets set to lanes"
    if 0 in selectors.start:
        cause = f"the plan has rows that differ only in order, and {_NO_ORDER}"
        raise ExportError(cause, remedy=remedy)
    report = verify(replace(plan, selectors=replace(selectors, lanes=selectors.start)))
    if not report.ok or report.guarantee is Guarantee.PARTIAL:
        gaps = (warning for warning in report.warnings if warning.check is Check.ESCAPE)
        finding = [*report.failures, *gaps][0]
        raise ExportError(f"{_NO_ORDER}, and in some order: {finding.message}", remedy=remedy)


def _port_names(table: NodeTable) -> list[str]:
    """The fabric's names if they are SONiC's; otherwise the front panel is filled in order."""
    names = [port.name for port in table.ports]
    if all(map(_PORT.fullmatch, names)):
        return names
    return [f"Ethernet{_LANES * index}" for index in range(len(names))]


def _config_db(table: NodeTable, classes: Sequence[TrafficClass], ports: Sequence[str]) -> object:
    class_of = {code: number for number, traffic in enumerate(classes) for code in traffic.codes}
    return {
        "DSCP_TO_FC_MAP": {_MAP: {str(dscp): str(class_of.get(dscp, 0)) for dscp in range(64)}},
        "PORT_QOS_MAP": {port: {"dscp_to_fc_map": _MAP} for port in ports},
        "DEVICE_NEIGHBOR": {
            name: {"name": port.peer} for name, port in zip(ports, table.ports, strict=True)
        },
    }


def _appl_db(table: NodeTable, classes: Sequence[TrafficClass], ports: Sequence[str]) -> object:
    """swssconfig's list of operations. Everything is defined once, before its first use."""
    operations: list[dict[str, object]] = []
    names: dict[tuple[str, str], str] = {}

    def define(kind: str, prefix: str, fields: dict[str, str]) -> str:
        key = kind, json.dumps(fields)
        if key not in names:
            names[key] = f"pecmp_{prefix}{len(names) + 1}"
            operations.append({f"{kind}:{names[key]}": fields, "OP": "SET"})
        return names[key]

    def group(row: Group, version: int) -> str:
        weights = Counter(sorted(row))
        peers = [table.ports[index] for index in weights]
        fields = {
            "nexthop": ",".join(str(p.peer_ipv4 if version == 4 else p.peer_ipv6) for p in peers),
            "ifname": ",".join(ports[index] for index in weights),
        }
        if len(set(weights.values())) > 1:
            fields["weight"] = ",".join(map(str, weights.values()))
        return define("NEXTHOP_GROUP_TABLE", "group", fields)

    for position, route in enumerate(table.routes):
        for prefix in route.prefixes:
            by_class = [group(route.matrix.rows[c.rows[position]], prefix.version) for c in classes]
            members = list(dict.fromkeys(by_class))
            target = members[0]
            if len(members) > 1:
                indexes = {str(n): str(members.index(name)) for n, name in enumerate(by_class)}
                selection = define("FC_TO_NHG_INDEX_MAP_TABLE", "map", indexes)
                fields = {"members": ",".join(members), "selection_map": selection}
                target = define("CLASS_BASED_NEXT_HOP_GROUP_TABLE", "cbf", fields)
            operations.append({f"ROUTE_TABLE:{prefix}": {"nexthop_group": target}, "OP": "SET"})
    return operations
