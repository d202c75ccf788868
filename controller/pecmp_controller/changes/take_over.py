"""Goes on from a version that the store has lost, with what the nodes remember of it. No I/O."""

from dataclasses import replace

from pecmp.errors import PecmpError
from pecmp.topology import Topology
from pecmp_controller.changes.planning import VersionRequest
from pecmp_controller.coordination.fencing import Rival
from pecmp_controller.drains import drained_names, link_key, name_some, switch_part
from pecmp_controller.versions import cabling_of

TAKES_OVER = "takes over from"  # in the evidence of such a version, whoever asked for it


def loss_by_taking_over(rival: Rival, topology: Topology) -> PecmpError | None:
    """What replacing the rival by `topology` and the drains in its memo could undo."""
    if rival.memo is None:
        known = name_some(drained_names(topology)) or "nothing"
        return PecmpError(
            f"{rival.cause}, and no node remembers its drains: taking over would leave {known} "
            "drained, and put all else in service",
            remedy="to go on, `pecmp drain` what must stay out, or `pecmp apply` the fabric file",
        )
    if rival.memo.cabling != cabling_of(topology):
        return PecmpError(
            f"{rival.cause}, which has other nodes, addresses or links than the store's",
            remedy="to go on, `pecmp apply` the present fabric file; the drains are kept",
        )
    return None


def with_drains_of(rival: Rival, request: VersionRequest) -> VersionRequest:
    notes = [f"{TAKES_OVER} version {rival.number}, which this store did not make"]
    if rival.memo is None:
        notes.append("no node remembers its drains, so they are lost")
    drains, topology = rival.memo.drains if rival.memo else (), request.topology
    present = {*(switch_part(s.name) for s in topology.switches), *map(link_key, topology.links)}
    parts = frozenset((drain.node, drain.port) for drain in drains)
    if gone := [f"{node}:{port}" if port else node for node, port in parts - present]:
        notes.append(f"was drained, and the fabric has nothing of that name: {name_some(gone)}")
    automatic = frozenset((drain.node, drain.port) for drain in drains if drain.automatic)
    return replace(request, notes=(*notes, *request.notes)).keeping(parts & present, automatic)
