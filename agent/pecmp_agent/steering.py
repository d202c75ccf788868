"""Keeps pins, sprays and subflows on their paths from one version to the next."""

import asyncio
import zlib
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import TYPE_CHECKING

from pecmp.errors import InputError, PecmpError
from pecmp.table import NodeTable
from pecmp_agent.bpf import structs
from pecmp_agent.bpf.datapath import Datapath
from pecmp_agent.bpf.encoding import Entries, encode_steering
from pecmp_agent.flows.holders import Holders
from pecmp_agent.ledger import MPTCP, Entry, Ledger
from pecmp_agent.settings import Mode, Steering
from pecmp_runtime.logs import get_logger

if TYPE_CHECKING:
    from pecmp.paths import HopPath
    from pecmp_runtime.node.session import HopPaths

log = get_logger(__name__)

PathSource = Callable[[int, str], Awaitable["HopPaths"]]
"""Gives the hop paths of a version toward a destination."""

RETRY_SECONDS = 2.0
SOCKETS_PER_USER = 16384  # each takes one of root's epoll watches
_KNOWN_DESTINATIONS = 1024


class NoTable(PecmpError):
    """A caller may try again later."""

    def __init__(self, node: str) -> None:
        super().__init__(f"the agent of {node} has not heard from its controller yet")


def choose(steering: Steering, paths: Sequence["HopPath"]) -> list["HopPath"]:
    """The paths to use, in the order of use. Empty if none fits."""
    fitting = _fitting(steering, paths)
    if steering.mode in (Mode.SPRAY, Mode.SUBFLOW):
        return spread(fitting)
    # By a hash of the names, so that a pin stays put when other paths go or selectors change.
    return sorted(fitting, key=lambda p: zlib.crc32(repr((p.nodes, p.ports)).encode()))[:1]


def spread(paths: Sequence["HopPath"]) -> list["HopPath"]:
    """Orders paths so that each shares as little as it can with those before it."""
    uses: Counter[object] = Counter()
    left = [(path, _parts(path)) for path in paths]
    ordered: list[HopPath] = []
    last: set[object] = set()
    while left and len(ordered) < structs.MAX_HOPS:
        best = min(left, key=lambda one: (sum(uses[part] for part in one[1]), len(one[1] & last)))
        left.remove(best)
        ordered.append(best[0])
        uses.update(last := best[1])
    return ordered


def _fitting(steering: Steering, paths: Sequence["HopPath"]) -> list["HopPath"]:
    via = set(steering.via)
    return [path for path in paths if via <= set(path.nodes) and steering.ports in ((), path.ports)]


def _parts(path: "HopPath") -> set[object]:
    return {*path.nodes, *zip(pairwise(path.nodes), path.ports, strict=True)}


@dataclass
class _Bank:
    number: int
    version: int
    table: NodeTable
    known: dict[str, "HopPaths"] = field(default_factory=dict)  # by destination
    chosen: dict[Steering, list["HopPath"]] = field(default_factory=dict)
    installed: set[Entry] = field(default_factory=set)


class SteeringTable:
    """A user's equal steerings share an id, which lasts while some socket has it."""

    def __init__(self, node: str, datapath: Datapath, rules: Iterable[Steering]) -> None:
        self.source: PathSource | None = None
        self._node = node
        self._datapath = datapath
        self._ledger = Ledger(node, datapath.maps[structs.STORED_STEERINGS])
        self._holders = Holders(
            datapath.programs.namespace, datapath.maps[structs.OPTIONS_BY_SOCKET]
        )
        self._inherited = set(self._ledger.ids.values())  # whose sockets were never noted
        self._sockets: Counter[int] = Counter()  # at most so many are steered, by user
        self._rules = [Entry(rule, 0) for rule in rules if rule.destination != node]
        self._banks: dict[int, _Bank] = {}
        self._lock = asyncio.Lock()
        self._may_sweep = True  # not again and again for a user who is at its limit

    @property
    def all(self) -> list[Steering]:
        return list(dict.fromkeys(entry.steering for entry in self._entries()))

    def paths_of(self, steering: Steering) -> list["HopPath"]:
        """What it uses under the active version; nothing if its path is lost."""
        return self._active().chosen.get(steering, [])

    async def paths_to(self, destination: str) -> list["HopPath"]:
        return (await self._look_up(self._active(), destination)).paths

    async def add(self, steering: Steering, user: int = MPTCP) -> int:
        """Refuses a steering that no path meets. `assign` its id before awaiting again."""
        paths, entry = await self.paths_to(steering.destination), Entry(steering, user)
        if not _fitting(steering, paths):
            raise _no_path(steering, paths)
        async with self._lock:
            if entry not in self._ledger.ids:
                if not self._ledger.has_room(user) and self._may_sweep:
                    self._may_sweep = False
                    await self._search(user)
                    await self._sweep()
                self._ledger.enter(entry)
                self._may_sweep = True
            await self._install([entry])
            return self._ledger.ids[entry]

    def assign(self, descriptor: int, steering_id: int, user: int) -> None:
        """Gives a socket a steering in place of its present one, or 0 for none."""
        if steering_id and user and self._sockets[user] >= SOCKETS_PER_USER:
            cause = f"this user has pinned or sprayed {SOCKETS_PER_USER} sockets"
            raise PecmpError(cause, remedy="close or release some, or use the agent's --pin")
        self._holders.note(descriptor, steering_id)
        self._sockets[user] += bool(steering_id)
        repaths = self._datapath.options(descriptor).repaths
        self._datapath.set_options(descriptor, structs.SocketOptions(steering_id, repaths))

    async def stage(self, number: int, version: int, table: NodeTable) -> None:
        async with self._lock:
            bank = _Bank(number, version, table)
            entries: Entries = {}
            for entry in self._entries():
                entries |= await self._resolve(bank, entry)
            self._datapath.replace("steering", number, entries)
            self._banks[number] = bank

    async def free(self, number: int) -> None:
        async with self._lock:
            self._banks.pop(number, None)

    def forget_subflows(self) -> None:
        """Those that an earlier daemon steered. Call it before any bank is staged."""
        self._ledger.strike([entry for entry in self._ledger.ids if entry.user == MPTCP])
        self._datapath.drop_steerings({structs.SUBFLOW_STEERING_ID})

    def report_lost(self) -> None:
        for steering in self.lost():
            log.warning(
                "no path; using ordinary rows", node=self._node, **{steering.mode: str(steering)}
            )

    def lost(self) -> list[Steering]:
        active = self._datapath.state().active
        bank = None if active is None else self._banks.get(active)
        return [steering for steering in self.all if bank and not bank.chosen.get(steering)]

    async def tend_forever(self) -> None:
        """Frees what no socket has, and makes up for look-ups that the controller missed."""
        while True:
            await asyncio.sleep(RETRY_SECONDS)
            async with self._lock:
                with suppress(OSError):  # out of descriptors for now
                    await self._sweep()
                await self._install(self._entries())
                self._may_sweep = True

    def _entries(self) -> list[Entry]:
        return [*self._rules, *self._ledger.ids.copy()]  # metrics ask from another thread

    async def _search(self, user: int) -> None:
        """Lets go of an earlier daemon's routes: the user's own, if they are what it lacks."""
        only_own = self._ledger.is_at_quota(user)
        users = {
            one: entry.user
            for entry, one in self._ledger.ids.items()
            if one in self._inherited and (entry.user == user or not only_own)
        }
        if users:
            with suppress(OSError):  # the kernel cannot list some kind of socket
                self._inherited -= await asyncio.to_thread(self._holders.abandoned, users)

    async def _sweep(self) -> None:
        ids = {entry: one for entry, one in self._ledger.ids.items() if entry.user != MPTCP}
        if not ids:
            return
        holders = await asyncio.to_thread(self._holders.count)
        self._sockets.clear()
        for entry, one in ids.items():
            self._sockets[entry.user] += holders[one]
        unheld = set(ids.values()) - holders.keys() - self._inherited
        if not unheld:
            return
        self._ledger.strike(entry for entry, one in ids.items() if one in unheld)
        self._datapath.drop_steerings(unheld)
        wanted = set(self.all)
        for bank in self._banks.values():
            bank.installed.intersection_update(self._entries())
            bank.chosen = {one: paths for one, paths in bank.chosen.items() if one in wanted}

    async def _install(self, wanted: Sequence[Entry]) -> None:
        for bank, entry in product(self._banks.values(), wanted):
            if entry not in bank.installed and (entries := await self._resolve(bank, entry)):
                self._datapath.maps["steering"].update_batch(entries)

    def _active(self) -> _Bank:
        active = self._datapath.state().active
        if active is None or active not in self._banks:
            raise NoTable(self._node)
        return self._banks[active]

    async def _look_up(self, bank: _Bank, destination: str) -> "HopPaths":
        assert self.source
        found = bank.known.pop(destination, None) or await self.source(bank.version, destination)
        bank.known[destination] = found
        if len(bank.known) > _KNOWN_DESTINATIONS:  # a prefix has addresses without number
            del bank.known[next(iter(bank.known))]
        return found

    async def _resolve(self, bank: _Bank, entry: Entry) -> Entries:
        steering = entry.steering
        try:
            found = await self._look_up(bank, steering.destination)
        except PecmpError as error:
            log.debug("no paths", node=self._node, to=steering.destination, cause=str(error))
            return {}
        bank.chosen[steering] = paths = await asyncio.to_thread(choose, steering, found.paths)
        bank.installed.add(entry)
        codes = bank.table.selectors.codes[bank.number]
        hops = [(path.selector, codes[path.selector]) for path in paths]
        is_subflow = steering.mode is Mode.SUBFLOW
        steering_id = structs.SUBFLOW_STEERING_ID if is_subflow else self._ledger.ids.get(entry, 0)
        addresses = (found.ipv4, found.ipv6) if paths else ()
        return encode_steering(bank.number, steering_id, steering, addresses, hops)


def _no_path(steering: Steering, paths: list["HopPath"]) -> InputError:
    switches = list(dict.fromkeys(node for path in paths for node in path.nodes[1:-1]))
    remedy = f"name others: the paths cross {', '.join(switches[:16])}"
    return InputError.of(
        f"no path in service leads {steering}", remedy if paths else "set policy.hop in the fabric"
    )
