"""Describes the fabric as the controller sees it."""

from pecmp.topology import Node
from pecmp_controller.conductor import Conductor
from pecmp_controller.drains import drained_names, link_key, link_name, part_names
from pecmp_controller.phases import Phase, Version
from pecmp_controller.rollout import NodeView, Rollout, Standing
from pecmp_proto.v1 import node_pb2
from pecmp_proto.v1 import operator_pb2 as pb
from pecmp_runtime.follower import active_label

_UNHEARD = NodeView()


def build_status(conductor: Conductor) -> pb.Status:
    rollout, live = conductor.rollout, conductor.live
    new = rollout.checkpoint.new
    status = pb.Status(
        phase=pb.Phase.Value(f"PHASE_{rollout.phase.name}"),
        staging_version=new.number if new and rollout.phase is Phase.STAGING else None,
        election_id=conductor.election_id,
        waiting_for=sorted(rollout.waiting),
        lagging=sorted(lagging_hosts(rollout)),
        strangers=sorted(node for node in conductor.peers if rollout.is_host(node) is None),
        problems=conductor.problems.values(),
    )
    if live is None:
        return status
    topology = live.intent
    status.version, status.bank, status.fabric = live.record.number, live.record.bank, topology.name
    status.nodes.extend(_node(conductor, live.version, node) for node in topology.nodes.values())
    status.drained.extend(drained_names(topology))
    status.auto_drained.extend(part_names(topology, live.record.auto_drained))
    if down := live.record.links_down:
        status.links_down.extend(link_name(x) for x in topology.links if link_key(x) in down)
    in_sync = all(node.in_sync for node in status.nodes if node.expected)
    status.converged = in_sync and rollout.phase is Phase.IDLE
    return status


def lagging_hosts(rollout: Rollout) -> frozenset[str]:
    return frozenset(rollout.waiting if rollout.phase is Phase.AWAITING_HOSTS else ())


def behind(rollout: Rollout) -> list[str]:
    """The nodes that should be on the live version and are not known to be."""
    live = rollout.checkpoint.live
    return [
        node
        for node in (live.cookies if live else ())
        if live
        and is_expected(rollout, live, node)
        and active_label(rollout.nodes.get(node, _UNHEARD).state) != live.label(node)
    ]


def is_expected(rollout: Rollout, live: Version, node: str) -> bool:
    return node in live.carriers or rollout.standings.get(node) is Standing.ENROLLED


def _node(conductor: Conductor, live: Version, node: Node) -> pb.NodeStatus:
    rollout = conductor.rollout
    view = rollout.nodes.get(node.name, _UNHEARD)
    label = active_label(view.state)
    return pb.NodeStatus(
        name=node.name,
        kind=node_pb2.NODE_KIND_HOST if node.is_host else node_pb2.NODE_KIND_SWITCH,
        connected=view.connected,
        version=label.version if label else None,
        in_sync=rollout.in_sync(node.name),
        drained=node.drained,
        expected=is_expected(rollout, live, node.name),
        evicted=rollout.standings.get(node.name) is Standing.EVICTED,
        ports_down=conductor.carrier.ports_down(node.name),
        error=view.error,
    )
