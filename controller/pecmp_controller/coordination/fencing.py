"""Tells this store's versions from those of a later copy, or of another controller.

A node that runs a version which the store did not make is *foreign*. It is told nothing, whatever
the numbers are, so neither repeating a change nor any clock gets past it. Only a take-over does.
"""

import asyncio
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from pecmp.errors import PecmpError
from pecmp_controller.coordination.session import ServerSession
from pecmp_controller.drains import name_some
from pecmp_controller.rollout.machine import Rollout
from pecmp_controller.rollout.phases import Checkpoint
from pecmp_controller.store import Store
from pecmp_proto.v1.node_pb2 import Memo
from pecmp_runtime.device import DeviceState, active_label

REMEDY = "restore the latest store, or start the controller with --take-over"
_MAX_VERSION = 2**62  # a node that claims more must not use up the numbers


@dataclass(frozen=True)
class Rival:
    """The newest version that foreign nodes run."""

    nodes: frozenset[str]  # all that are foreign
    number: int
    bank: int
    memo: Memo | None  # None if no node that runs it remembers

    @property
    def cause(self) -> str:
        return f"this store did not make version {self.number}, found on {name_some(self.nodes)}"

    def refusal(self) -> PecmpError:
        return PecmpError(self.cause, remedy=REMEDY)


async def is_foreign(store: Store, checkpoint: Checkpoint, node: str, state: DeviceState) -> bool:
    label, live = active_label(state), checkpoint.live
    if label is None:
        return False
    if live and node in live.cookies and label.version > live.number:
        return True  # even if the store was copied while that version was staging
    if version := checkpoint.versions.get(label.version):
        return label != version.label(node)
    made = await asyncio.to_thread(store.has_made, label)
    return not (live and label.version < live.number) if made is None else not made


def find_rival(
    rollout: Rollout, sessions: Mapping[str, ServerSession], among: Collection[str]
) -> Rival | None:
    states = {node: rollout.view(node).state for node in rollout.foreign if node in among}
    found = [
        (label.version, state.active or 0)
        for state in states.values()
        if (label := active_label(state)) and label.version < _MAX_VERSION
    ]
    if not found:
        return None
    number, bank = max(found)
    memos = (sessions[node].memo for node in sorted(states))
    return Rival(
        frozenset(states), number, bank, next((m for m in memos if m.version == number), None)
    )
