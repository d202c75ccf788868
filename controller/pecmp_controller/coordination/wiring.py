"""Compares a switch's ports in a version with the interfaces that it says it has. No I/O."""

from collections.abc import Collection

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
    after = {port.name: port.peer for port in _in_service(new, switch)}
    kept = {port.name for port in new.ports.get(switch, ())}
    given_up = {
        peer: name for name, peer in before.items() if name not in kept and name not in down
    }
    for name, peer in after.items():
        if name in down and name not in before and peer in given_up:
            return PecmpError(
                f"{switch} would reach {peer} by {name!r}, which has no carrier, "
                f"instead of {given_up[peer]!r}, which has",
                remedy="correct the link's ports in the fabric file, or move the cable first",
            )
    return None


def _in_service(topology: Topology, switch: str) -> list[Port]:
    return [port for port in topology.ports.get(switch, ()) if topology.in_service(port.link)]
