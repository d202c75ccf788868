"""The silent faults: bpf/drop.bpf.c, with one rule, on each port at which packets are to vanish."""

import struct
from collections.abc import Iterator
from ipaddress import ip_network

from pecmp.topology import Topology
from pecmp_lab.bpf.flow_records import PROGRAMS
from pecmp_lab.faults.kinds import Blackhole, Drop, Loss, Partition
from pecmp_runtime import bpf

_RULE = struct.Struct("QQII?7x")
_PREFIX = struct.Struct("II16s")  # bits that count, whether it is IPv6, address
_ALL = 2**32
_SEED = 0xBAD_AC1  # unlike any switch's, or the flows hit would follow the paths
_SENDERS, _RECEIVERS = 1, 2


def load_dropper(fault: Drop, topology: Topology) -> bpf.Object:
    """It drops nothing until `arm`."""
    sides = dict(_sides(fault, topology)) if isinstance(fault, Partition) else {}
    dropper = bpf.load(PROGRAMS / "drop.bpf.o", max_entries={"sides": len(sides) or 1})
    for prefix, side in sides.items():
        dropper.maps["sides"].update(prefix, side)
    return dropper


def arm(dropper: bpf.Object, fault: Drop) -> None:
    packets = fault.probability if isinstance(fault, Loss) else 1
    flows, port = (fault.share, fault.port) if isinstance(fault, Blackhole) else (1, None)
    shares = round(packets * _ALL), round(flows * _ALL)
    rule = _RULE.pack(*shares, _SEED, port or 0, isinstance(fault, Partition))
    dropper.maps["rules"].update(bytes(4), rule)


def _sides(fault: Partition, topology: Topology) -> Iterator[tuple[bytes, bytes]]:
    """Every host's prefixes, since a bystander's may lie within those of a host that is cut off."""
    senders, receivers = map(set, fault.sides(topology))
    for host in topology.hosts:
        side = _SENDERS if host.name in senders else _RECEIVERS if host.name in receivers else 0
        for prefix in ip_network(host.ipv4), ip_network(host.ipv6), *host.prefixes:
            key = 32 + prefix.prefixlen, prefix.version == 6, prefix.network_address.packed
            yield _PREFIX.pack(*key), bytes([side])
