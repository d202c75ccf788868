"""Turns a request into a verified version, or refuses it. Slow: call it in a thread."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from pecmp.builder import NodeSpec, build_topology
from pecmp.compiler import compile_fabric
from pecmp.errors import InputError, PecmpError
from pecmp.packet import Address
from pecmp.plan import Plan
from pecmp.topology import Node, Topology
from pecmp.verify import verify, verify_rollout
from pecmp_controller.drains import (
    LinkKey,
    Part,
    carry_drains,
    drained_names,
    name_some,
    set_links_drained,
)
from pecmp_controller.versions import Origin, Version, VersionRecord, Waves

_FAILURES_SHOWN = 3


@dataclass(frozen=True)
class VersionRequest:
    """What the next version should be."""

    source: Topology | Plan  # a topology is compiled
    fresh: bool = False  # without regard to the paths that flows have now
    links_down: frozenset[LinkKey] = frozenset()
    notes: tuple[str, ...] = ()  # for the operator
    auto_drained: frozenset[Part] = frozenset()  # which drains the controller may undo


def make_version(
    request: VersionRequest, running: Version | None, number: int, origin: Origin
) -> Version | None:
    """None if the running version meets the request already."""
    source = request.source
    if running:
        topology = source.topology if isinstance(source, Plan) else source
        _refuse_renumbering(running.plan.topology, topology)
    plan = source if isinstance(source, Plan) else _compile(source, request, running)
    # Draining a link that has no carrier changes no table, but must be remembered.
    wanted = plan.digest, request.links_down, request.auto_drained
    if running and wanted == (running.digest, running.links_down, running.auto_drained):
        return None
    _require(verify(plan).failures, "the plan does not verify")
    bank, waves = 0, Waves()
    if running:
        way = verify_rollout(running.plan, plan)
        _require(way.failures, "the way from the running plan is not safe")
        bank, waves = 1 - running.bank, way.waves if len(way.waves) > 1 else ()
    compiled = not isinstance(source, Plan)
    if running and plan is running.plan:
        compiled = running.compiled
    record = VersionRecord(number, bank, plan.digest, compiled, request.links_down, waves, origin)
    return Version.of(replace(record, auto_drained=request.auto_drained), plan)


def request_again(record: VersionRecord, plan: Plan) -> VersionRequest:
    """Compiles an earlier version anew, so that flows keep their paths, if that loses nothing."""
    with suppress(PecmpError):
        if record.compiled or compile_fabric(plan.topology).digest == plan.digest:
            return VersionRequest(set_links_drained(plan.topology, record.links_down, False))
    return VersionRequest(plan)


def refuse_undraining(running: Topology, plan: Plan) -> None:
    """A plan file is used as it is, so drains cannot be carried into it."""
    needed = drained_names(carry_drains(running, plan.topology))
    if lost := set(needed) - set(drained_names(plan.topology)):
        raise PecmpError(
            f"the plan would put traffic on what is drained ({name_some(lost)})",
            remedy="undrain that first, or apply the fabric file instead",
        )


def carry_switch_addresses(running: Topology, topology: Topology) -> tuple[Topology, list[str]]:
    """Undoes the shift of automatic addresses when a switch comes or goes. Also returns notes."""
    if not _renumbered(running, topology.switches):
        return topology, []
    automatic = _numbered({switch.name: NodeSpec(switch.name) for switch in topology.switches})
    if any(
        _addresses(switch) != _addresses(automatic[switch.name]) for switch in topology.switches
    ):
        return topology, []  # the file states some, and is taken at its word
    taken = {address for node in running.nodes.values() for address in _addresses(node)}
    fixed = [s for s in topology.switches if taken.isdisjoint(_addresses(s))] + [*running.switches]
    specs = {name: NodeSpec(name) for name in automatic}
    specs |= {s.name: NodeSpec(s.name, ipv4=s.ipv4, ipv6=s.ipv6) for s in fixed}
    kept = _numbered(specs)
    switches = tuple(
        replace(switch, ipv4=kept[switch.name].ipv4, ipv6=kept[switch.name].ipv6)
        for switch in topology.switches
    )
    notes = ["switches keep the addresses that they have, which are not those of `pecmp compile`"]
    notes += (
        f"{s.name} gets {s.ipv4} and {s.ipv6}" for s in switches if s.name not in running.nodes
    )
    return replace(topology, switches=switches), notes


def _compile(intent: Topology, request: VersionRequest, running: Version | None) -> Plan:
    topology = set_links_drained(intent, request.links_down, True)
    if running is None or request.fresh:
        return compile_fabric(topology)
    # Compiling depends on the plan before, so only topologies tell whether anything is new.
    if topology == running.plan.topology:
        return running.plan
    return compile_fabric(topology, previous=running.plan)


def _require(failures: Sequence[object], complaint: str) -> None:
    if failures:
        shown = "".join(f"\n  {failure}" for failure in failures[:_FAILURES_SHOWN])
        raise PecmpError(f"{complaint}, so nothing was changed:{shown}")


def _refuse_renumbering(running: Topology, topology: Topology) -> None:
    """A running node has its addresses on its interfaces, so no plan may change them."""
    for node in topology.nodes.values():
        if running.nodes.get(node.name, node).is_host != node.is_host:
            cause = f"{node.name} would change between host and switch"
            raise InputError.of(cause, "give the new node another name")
    if changed := _renumbered(running, topology.nodes.values()):
        new = changed[0]
        pairs = zip(_addresses(running.nodes[new.name]), _addresses(new), strict=True)
        before, after = next(pair for pair in pairs if pair[0] != pair[1])
        raise InputError.of(
            f"the plan renumbers {name_some(node.name for node in changed)} in a running fabric "
            f"({new.name} from {before} to {after})",
            "state the present ipv4 and ipv6 of these nodes in the fabric file",
        )


def _addresses(node: Node) -> tuple[Address, Address]:
    return node.ipv4, node.ipv6


def _renumbered(running: Topology, nodes: Iterable[Node]) -> list[Node]:
    return [n for n in nodes if _addresses(running.nodes.get(n.name, n)) != _addresses(n)]


def _numbered(specs: Mapping[str, NodeSpec]) -> Mapping[str, Node]:
    return build_topology("addresses", specs.values(), ()).nodes
