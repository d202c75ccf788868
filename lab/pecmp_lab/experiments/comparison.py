"""What the experiments share: the fabric, its variants for each scheme, and their statistics."""

import math
from collections.abc import Sequence
from dataclasses import replace

from pecmp.builder import build_topology
from pecmp.clos import Clos
from pecmp.compiler import compile_fabric
from pecmp.errors import InputError
from pecmp.formats import load_fabric
from pecmp.paths import HopPath, hop_paths
from pecmp.plan import Plan
from pecmp.topology import Node, OffsetScheme, SelectorSpec, Topology
from pecmp_lab.experiments.result import Options

ECMP, RANDOM, PECMP, HEALTH = "plain ECMP", "random re-pathing", "P-ECMP", "path health"


def fabric(options: Options, name: str, default: Clos) -> Topology:
    if options.fabric:
        return load_fabric(options.fabric).topology
    return build_topology(name, *default.parts())


def variant(topology: Topology, scheme: str) -> Topology:
    """Without offset rows, an agent only sets the timers.

    Linux redraws the IPv6 flow label at each timeout, so hashing it gives random re-pathing.
    """

    def rehashed(nodes: Sequence[Node]) -> tuple[Node, ...]:
        return tuple(replace(n, hash=replace(n.hash, flow_label=scheme == RANDOM)) for n in nodes)

    has_rows, offsets = scheme in (PECMP, HEALTH), topology.policy.offsets
    policy = replace(
        topology.policy,
        offset=has_rows,
        offsets=OffsetScheme.LANES if scheme == HEALTH and offsets.rotates else offsets,
        hop=False,
        auto_drain=False,
        path_health=scheme == HEALTH,
    )
    return replace(
        topology,
        hosts=rehashed(topology.hosts),
        switches=rehashed(topology.switches),
        policy=policy,
        selector=topology.selector if has_rows else SelectorSpec(),
    )


def with_hop_rows(topology: Topology) -> tuple[Plan, list[HopPath]]:
    """A plan without offset rows, whose failover would blur the result, and the hop paths."""
    policy = replace(topology.policy, offset=False, hop=True, auto_drain=False, path_health=False)
    plan, hosts = compile_fabric(replace(topology, policy=policy)), topology.hosts
    paths = hop_paths(plan, hosts[0].name, hosts[-1].name) if hosts else []
    if len(paths) < 2:
        cause = f"the first and last host of {topology.name} have no choice of path"
        raise InputError.of(cause, "use a fabric with at least two paths between them")
    return plan, paths


def avoidable(paths: Sequence[HopPath]) -> list[str]:
    """The switches that some of the paths cross and others do not."""
    nodes = dict.fromkeys(node for path in paths for node in path.nodes)
    return [node for node in nodes if not all(node in path.nodes for path in paths)]


def require_bpf(options: Options) -> None:
    if options.datapath != "bpf":
        raise InputError.of("this experiment needs more packets than Scapy forwards", "use bpf")


def percentile(samples: Sequence[float], share: float) -> float | None:
    return sorted(samples)[math.ceil(share * len(samples)) - 1] if samples else None
