"""Converts rotor tables to and from their messages."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from ipaddress import ip_network
from itertools import chain, islice
from typing import TypeVar

from pecmp.rotor import Choice, Hop, Optics, PathGroup, RotorPath, RotorTable, Schedule
from pecmp_proto.v1 import rotor_pb2 as pb

T = TypeVar("T")


def encode_rotor(table: RotorTable) -> pb.RotorTable:
    optics = table.optics
    return pb.RotorTable(
        optics=pb.Optics(
            tors=optics.tors,
            circuit_switches=optics.circuit_switches,
            peers=chain.from_iterable(chain.from_iterable(optics.schedule.peers)),
            slice_ns=optics.slice_ns,
            reconfiguration_ns=optics.reconfiguration_ns,
            speed=optics.speed,
        ),
        racks=(pb.Rack(prefixes=map(str, prefixes)) for prefixes in table.racks),
        boundaries=table.boundaries,
        groups=map(_encode_group, chain.from_iterable(table.groups)),
        spray=table.spray,
    )


def decode_rotor(message: pb.RotorTable) -> RotorTable:
    """Raises ValueError if the message is malformed."""
    optics = message.optics
    tors, switches = tuple(optics.tors), tuple(optics.circuit_switches)
    schedule = Schedule(tuple(_rows(_rows(optics.peers, len(switches)), len(tors))))
    return RotorTable(
        Optics(schedule, tors, switches, optics.slice_ns, optics.reconfiguration_ns, optics.speed),
        tuple(tuple(map(ip_network, rack.prefixes)) for rack in message.racks),
        tuple(message.boundaries),
        tuple(_rows(map(_decode_group, message.groups), len(tors))),
        message.spray,
    )


def _rows(items: Iterable[T], length: int) -> Iterator[tuple[T, ...]]:
    return zip(*[iter(items)] * length, strict=True)


def _encode_group(group: PathGroup) -> pb.PathGroup:
    return pb.PathGroup(
        first_buckets=[choice.first_bucket for choice in group.choices],
        choices=[_encode_paths(choice.paths) for choice in group.choices],
        backups=_encode_paths(group.backups) if group.backups else None,
        relaxed=_encode_paths(group.relaxed) if group.relaxed else None,
    )


def _decode_group(group: pb.PathGroup) -> PathGroup:
    choices = zip(group.first_buckets, map(_decode_paths, group.choices), strict=True)
    return PathGroup(
        tuple(map(Choice._make, choices)),
        _decode_paths(group.backups),
        _decode_paths(group.relaxed),
    )


def _encode_paths(paths: tuple[RotorPath, ...]) -> pb.PathList:
    return pb.PathList(numbers=[n for path in paths for n in chain((len(path),), *path)])


_shared_hop = lru_cache(maxsize=2**16)(Hop._make)


def _decode_paths(message: pb.PathList) -> tuple[RotorPath, ...]:
    numbers = iter(message.numbers)
    return tuple(tuple(map(_shared_hop, _rows(islice(numbers, 3 * hops), 3))) for hops in numbers)
