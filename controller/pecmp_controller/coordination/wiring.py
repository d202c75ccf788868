"""Compares a switch's ports in a version with the interfaces that it says it has. No I/O."""

from collections.abc import Collection, Iterator

from pecmp.errors import PecmpError
from pecmp.topology import Port, Topology


def absences(topology: Topology, switch: str, absent: Collection[str]) -> dict[str, PecmpError]:
    """By port. A drained link needs no interface."""
    return {
        port.name: PecmpError(
            f"{switch} has no interface {port.name!r} for its link to {port.peer}",
            remedy="correct the link's ports in the fabric file, or create the interface",
        )
        for port in (_in_service(topology, switch) if absent else ())
        if port.name in absent
    }


def miswiring(
    old: Topology | None, new: Topology, switch: str, absent: Collection[str], down: Collection[str]
) -> PecmpError | None:
    """What the change would break. A port that is broken already stops no change."""
    before = {port.name: port.peer for port in _in_service(old, switch)} if old else {}
    for name, error in absences(new, switch, absent).items():
        if name not in before:
            return error
    for former, port in replacements(old, new, switch) if old else ():
        if port.name in down and former not in down:
            return PecmpError(
                f"{switch} would reach {port.peer} by {port.name!r}, which has no carrier, "
                f"instead of {former!r}, which has",
                remedy="correct the link's ports in the fabric file, or move the cable first",
            )
    return None


def replacements(old: Topology, new: Topology, switch: str) -> Iterator[tuple[str, Port]]:
    """Each port that the switch gives up, with each new one that leads to the same peer."""
    before = {port.name: port.peer for port in _in_service(old, switch)}
    given_up = before.keys() - {port.name for port in new.ports.get(switch, ())}
    for former in sorted(given_up):
        for port in _in_service(new, switch):
            if port.name not in before and port.peer == before[former]:
                yield former, port


def _in_service(topology: Topology, switch: str) -> list[Port]:
    return [port for port in topology.ports.get(switch, ()) if topology.in_service(port.link)]
