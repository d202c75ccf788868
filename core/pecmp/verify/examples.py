"""Turns a failed proof into a flow that anyone can trace."""

from collections.abc import Iterator
from dataclasses import replace

from pecmp.analysis.escape import Gap
from pecmp.hashing import flow_hash
from pecmp.packet import Packet
from pecmp.paths import Outcome, flow, trace
from pecmp.plan import Plan
from pecmp.selectors import SelectorField
from pecmp.verify.report import Counterexample, Fault

_PORTS = range(1024, 65536)
_TRACES_TRIED = 4096


def fault_of(gap: Gap) -> Fault:
    if gap.port is None:
        return Fault((gap.stop.name,))
    return Fault((gap.stop.name, gap.stop.next[gap.port].name))


def for_gap(plan: Plan, source: str, destination: str, gap: Gap) -> Counterexample | None:
    """None if no flow hashes as the gap needs, which correlated hashes can bring about."""
    for packet in _flows(plan, source, destination):
        if all(flow_hash(spec, packet) % m == r for spec, (m, r) in gap.residues.items()):
            paths = (trace(plan, plan.selectors.mark(packet, s)).nodes for s in gap.move)
            return Counterexample(packet, gap.move, tuple(paths), fault_of(gap))
    return None


def undelivered(plan: Plan, source: str, destination: str) -> Counterexample | None:
    offsets = plan.selectors.offsets
    for number, packet in zip(
        range(_TRACES_TRIED), _flows(plan, source, destination), strict=False
    ):
        selector = number % len(offsets)
        path = trace(plan, plan.selectors.mark(packet, selector))
        if path.outcome is not Outcome.DELIVERED:
            return Counterexample(packet, (selector,), (path.nodes,))
    return None


def _flows(plan: Plan, source: str, destination: str) -> Iterator[Packet]:
    ipv6 = plan.selectors.field is SelectorField.FLOW_LABEL
    first = flow(plan.topology, source, destination, 0, 80, ipv6=ipv6)
    return (replace(first, src_port=port) for port in _PORTS)
