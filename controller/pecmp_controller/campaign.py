"""The life of a controller that shares its store: it stands by, leads, and stands by again."""

import asyncio
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from functools import partial

from pecmp_controller.api.interruption import Interruption
from pecmp_controller.api.office import Office, Tenure
from pecmp_controller.coordination.coordinator import Coordinator
from pecmp_controller.store import Deposed, Store, StoreError
from pecmp_controller.store.etcd.cluster import Client
from pecmp_controller.store.etcd.election import Candidacy
from pecmp_controller.store.etcd.store import EtcdStore
from pecmp_runtime.logs import get_logger

log = get_logger(__name__)

_INTERVAL = 0.1  # between a standby's looks at the leader's key
_PAUSE = 0.5  # between a leader's; and after a term, so that a standby gets the next

Lead = Callable[[Store], AbstractAsyncContextManager[Tenure]]


async def campaign(client: Client, name: str, office: Office, lead: Lead) -> None:
    """Ends only if the store's content is of no use, which no other try would mend."""

    def end(term: Interruption, error: Deposed) -> None:
        """Called in any thread."""
        loop.call_soon_threadsafe(office.step_down, error)
        loop.call_soon_threadsafe(term.interrupt, error)

    loop = asyncio.get_running_loop()
    while True:
        term = Interruption()
        candidacy = Candidacy(client, name, partial(end, term))
        try:
            async with term.block():
                await _win(candidacy, office)
                async with lead(await asyncio.to_thread(EtcdStore, candidacy)) as tenure:
                    log.info("leading", election_id=tenure.coordinator.election_id)
                    office.lead(tenure)
                    await _hold(candidacy, tenure.coordinator)
        except Deposed as error:
            office.step_down(error)
        finally:
            candidacy.close()
            await asyncio.to_thread(candidacy.join)
        await asyncio.sleep(_PAUSE)


async def _win(candidacy: Candidacy, office: Office) -> None:
    await asyncio.to_thread(candidacy.enter)
    while True:
        roster = await asyncio.to_thread(candidacy.look)
        if candidacy.revision:
            office.prepare()
            return
        office.stand_by(roster.leader)
        await asyncio.sleep(_INTERVAL)


async def _hold(candidacy: Candidacy, coordinator: Coordinator) -> None:
    """A leader that etcd hears and no node does would hold up the fabric for good."""
    alone_since = None
    while True:
        roster = await asyncio.to_thread(candidacy.look)
        coordinator.set_roster(roster)
        now, rollout = time.monotonic(), coordinator.rollout
        deserted = rollout.nodes and not coordinator.sessions  # and not: it never had any
        alone_since = (alone_since or now) if deserted else None
        if alone_since and roster.standbys and now - alone_since > rollout.timing.patience:
            cause = "it has lost every node, so it hands over to a standby"
            candidacy.end(StoreError(cause, remedy="check its network"))
        await asyncio.sleep(_PAUSE)
