"""Class-based forwarding for stock SONiC.

A DSCP value maps to a forwarding class, and a route's class-based group maps the class to one
of its next-hop groups. SONiC promises no order of members, so a row is only a weighted set there.
"""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from math import gcd

from pecmp.compiler.fallback import by_destination
from pecmp.errors import InputError
from pecmp.export import common
from pecmp.export.common import ExportError
from pecmp.fib import TrafficClass, traffic_classes
from pecmp.kinds import kind_of
from pecmp.names import slug
from pecmp.plan import Plan
from pecmp.selectors import BANKS, SelectorField
from pecmp.table import Group, NodeTable
from pecmp.topology import OffsetScheme, Topology
from pecmp.verify import Check, Guarantee, verify
from pecmp.wording import listing

YANG_CLASSES = 8  # SONiC's model allows classes 0 to 7; an ASIC may have up to 255
_MAP = "pecmp"
_PORT = re.compile(r"(Ethernet|PortChannel)\d+")
_PHYSICAL = re.compile(r"Ethernet\d+")
_LANES = 4
_STOCK_DSCP = {3, 4, 5, 8, 46, 48}  # its QoS template gives these their own or lossless queues
_USERS_FIRST = _ROUTES, _CLASS_GROUPS, _INDEX_MAPS, _GROUPS = (
    "ROUTE_TABLE",
    "CLASS_BASED_NEXT_HOP_GROUP_TABLE",
    "FC_TO_NHG_INDEX_MAP_TABLE",
    "NEXTHOP_GROUP_TABLE",
)
_NO_ORDER = "SONiC keeps the members of a group in no certain order"

Channels = Mapping[str, Sequence[str]]
_Entries = dict[str, dict[str, str]]


def for_sonic(topology: Topology) -> Topology:
    """The fabric with lanes that SONiC can hold, unless its policy asks for other rows."""
    policy = topology.policy
    if policy.offset and policy.offsets is OffsetScheme.AUTO and kind_of(topology).hop_by_hop:
        most = min(policy.max_lanes, 2 if policy.hop else YANG_CLASSES - 2)
        return replace(topology, policy=replace(policy, offsets=OffsetScheme.LANES, max_lanes=most))
    return topology


def export_sonic(
    plan: Plan,
    switches: Iterable[str] = (),
    classes: int = YANG_CLASSES,
    port_channels: Channels | None = None,
    earlier: Mapping[str, str] | None = None,
) -> dict[str, str]:
    """`classes` is the number of forwarding classes that the switches have.

    `port_channels` has the members of each, by `SWITCH:NAME` or, on every switch, by `NAME`.
    `earlier` has the files of the export that this one replaces.
    """
    port_channels, earlier = port_channels or {}, earlier or {}
    _check_channels(plan, port_channels)
    plan = by_destination(plan)
    tables = common.switch_tables(plan, switches)
    if plan.selectors.field is not SelectorField.DSCP:
        cause = "SONiC chooses a forwarding class by DSCP, not by the flow label"
        raise ExportError(cause, remedy="set selector.field to dscp")
    _require_lanes(plan)
    _require_free_code_points(plan)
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
        appl_db = f"{name}.appl_db.json"
        stale = _earlier_keys(appl_db, earlier.get(appl_db, "[]"))
        for file, content in (
            (f"{name}.config_db.json", _config_db(table, own, ports, port_channels)),
            (appl_db, _operations(_entries(table, own, ports, classes), stale)),
        ):
            files[file] = json.dumps(content, indent=2) + "\n"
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


def _require_free_code_points(plan: Plan) -> None:
    """One that the fabric file grants by name is the operator's choice."""
    used = {code for bank in BANKS for code in plan.selectors.codes[bank]}
    if taken := sorted(used & _STOCK_DSCP - {*(plan.topology.selector.granted or ())}):
        cause = f"the plan uses DSCP {listing(taken)}, which SONiC's stock QoS map queues apart"
        remedy = f"add {sorted(_STOCK_DSCP)} to selector.reserved, and compile it again"
        raise ExportError(cause, remedy=remedy)


def _port_names(table: NodeTable) -> list[str]:
    """The fabric's names if they are SONiC's; otherwise the front panel is filled in order."""
    names = [port.name for port in table.ports]
    if all(map(_PORT.fullmatch, names)):
        return names
    return [f"Ethernet{_LANES * index}" for index in range(len(names))]


def _physical_ports(switch: str, name: str, channels: Channels) -> Sequence[str]:
    """SONiC binds a QoS map only to these. On a port channel it would never be applied."""
    if not name.startswith("PortChannel"):
        return [name]
    members = channels.get(f"{switch}:{name}") or channels.get(name)
    if not members:
        cause = f"the class map has to be bound to the members of {name} on {switch}"
        raise ExportError(cause, remedy=f"name them: --port-channel {switch}:{name}=Ethernet0,…")
    return members


def _check_channels(plan: Plan, channels: Channels) -> None:
    topology = plan.topology
    ports = [(s.name, port.name) for s in topology.switches for port in topology.ports[s.name]]
    known = {key for s, n in ports if n.startswith("PortChannel") for key in (n, f"{s}:{n}")}
    for name, members in channels.items():
        if name not in known:
            cause = f"{topology.name} has no port channel {name}"
            raise InputError.of(cause, "give it as in the fabric file, such as tor1:PortChannel1")
        for member in members:
            if not _PHYSICAL.fullmatch(member):
                cause = f"{member!r} cannot be a member of {name}"
                raise InputError.of(cause, "name physical ports, such as Ethernet0")


def _config_db(
    table: NodeTable, classes: Sequence[TrafficClass], ports: Sequence[str], channels: Channels
) -> object:
    class_of = {
        table.selectors.codes[bank][selector]: number
        for number, traffic in enumerate(classes)
        for selector in traffic.selectors
        for bank in BANKS
    }
    peers: dict[str, str] = {}
    for name, port in zip(ports, table.ports, strict=True):
        for physical in _physical_ports(table.node, name, channels):
            if physical in peers:
                cause = f"{physical} of {table.node} would belong to two links"
                raise InputError.of(cause, "correct --port-channel")
            peers[physical] = port.peer
    return {
        "DSCP_TO_FC_MAP": {_MAP: {str(dscp): str(class_of.get(dscp, 0)) for dscp in range(64)}},
        "PORT_QOS_MAP": {port: {"dscp_to_fc_map": _MAP} for port in peers},
        "DEVICE_NEIGHBOR": {port: {"name": peer} for port, peer in peers.items()},
    }


def _entries(
    table: NodeTable, classes: Sequence[TrafficClass], ports: Sequence[str], all_classes: int
) -> _Entries:
    """APPL_DB's, each before its first use.

    A name is a hash of the content. So a later export leaves alone what has not changed, and
    alters no group under traffic: it makes another, and points the route at that.
    """
    entries: _Entries = {}

    def define(kind: str, prefix: str, fields: dict[str, str]) -> str:
        name = f"pecmp_{prefix}_{hashlib.sha256(json.dumps(fields).encode()).hexdigest()[:16]}"
        entries[f"{kind}:{name}"] = fields
        return name

    def group(row: Group, version: int) -> str:
        weights = Counter(sorted(row, key=ports.__getitem__))
        peers, divisor = [table.ports[index] for index in weights], gcd(*weights.values())
        fields = {
            "nexthop": ",".join(str(p.peer_ipv4 if version == 4 else p.peer_ipv6) for p in peers),
            "ifname": ",".join(ports[index] for index in weights),
            "weight": ",".join(str(weight // divisor) for weight in weights.values()),
        }
        return define(_GROUPS, "group", fields)

    for position, route in enumerate(table.routes):
        for prefix in route.prefixes:
            by_class = [group(route.matrix.rows[c.rows[position]], prefix.version) for c in classes]
            members = list(dict.fromkeys(by_class))
            target = members[0]
            if len(members) > 1:
                # Another export's class map may be in force, since the two files load in turn.
                by_class += [target] * (all_classes - len(by_class))
                indexes = {str(n): str(members.index(name)) for n, name in enumerate(by_class)}
                fields = {"members": ",".join(members)}
                fields["selection_map"] = define(_INDEX_MAPS, "map", indexes)
                target = define(_CLASS_GROUPS, "cbf", fields)
            entries[f"{_ROUTES}:{prefix}"] = {"nexthop_group": target}
    return entries


def _operations(entries: _Entries, earlier: Iterable[str]) -> object:
    """For swssconfig. What is no longer wanted goes last, and users before what they use."""
    stale = [key for key in dict.fromkeys(earlier) if key not in entries]
    stale.sort(key=lambda key: _USERS_FIRST.index(key.partition(":")[0]))
    return [
        *({key: fields, "OP": "SET"} for key, fields in entries.items()),
        *({key: {}, "OP": "DEL"} for key in stale),
    ]


def _earlier_keys(name: str, text: str) -> list[str]:
    """Those that it deletes count too, since it may never have been loaded."""
    try:
        keys = [key for operation in json.loads(text) for key in operation.keys() - {"OP"}]
    except (ValueError, TypeError, AttributeError):
        keys = [""]
    if any(key.partition(":")[0] not in _USERS_FIRST for key in keys):
        raise InputError.of("this is not an earlier export", "move it out of the way", name)
    return keys
