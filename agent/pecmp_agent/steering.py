"""Keeps pins, sprays and subflows on their paths from one version to the next."""

import asyncio
import json
import zlib
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product
from typing import TYPE_CHECKING

from pecmp.errors import InputError, PecmpError
from pecmp.table import NodeTable
from pecmp_agent.bpf import structs
from pecmp_agent.bpf.datapath import Datapath
from pecmp_agent.bpf.encoding import Entries, encode_steering
from pecmp_agent.settings import Mode, Steering
from pecmp_runtime.logs import get_logger

if TYPE_CHECKING:
    from pecmp.paths import HopPath
    from pecmp_runtime.node.session import HopPaths

log = get_logger(__name__)

PathSource = Callable[[int, str], Awaitable["HopPaths"]]
"""Gives the hop paths of a version toward a destination."""

RETRY_SECONDS = 2.0


class NoTable(PecmpError):
    """A caller may try again later."""

    def __init__(self, node: str) -> None:
        super().__init__(f"the agent of {node} has not heard from its controller yet")


def choose(steering: Steering, paths: Sequence["HopPath"]) -> list["HopPath"]:
    """The paths to use, in the order of use. Empty if none fits."""
    fitting = [
        path
        for path in paths
        if set(steering.via) <= set(path.nodes) and steering.ports in ((), path.ports)
    ]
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


def _parts(path: "HopPath") -> set[object]:
    return {*path.nodes, *zip(pairwise(path.nodes), path.ports, strict=True)}


@dataclass
class _Bank:
    number: int
    version: int
    table: NodeTable
    known: dict[str, "HopPaths"] = field(default_factory=dict)  # by destination
    chosen: dict[Steering, list["HopPath"]] = field(default_factory=dict)


class SteeringTable:
    """Equal steerings share an id. Those of applications are stored in a map, for a restart."""

    def __init__(self, node: str, datapath: Datapath, rules: Iterable[Steering]) -> None:
        self.source: PathSource | None = None
        self._node = node
        self._datapath = datapath
        self._stored = datapath.maps[structs.STORED_STEERINGS]
        self._ids = {_load(v): int.from_bytes(k, "little") for k, v in self._stored.items()}
        self._rules = [rule for rule in rules if rule.destination != node]
        self._banks: dict[int, _Bank] = {}
        self._lock = asyncio.Lock()

    @property
    def all(self) -> list[Steering]:
        return [*self._rules, *self._ids]

    def paths_of(self, steering: Steering) -> list["HopPath"]:
        """What it uses under the active version; nothing if its path is lost."""
        return self._active().chosen.get(steering, [])

    async def paths_to(self, destination: str) -> list["HopPath"]:
        return (await self._look_up(self._active(), destination)).paths

    async def add(self, steering: Steering) -> int:
        """Returns the id for a socket's options. Refuses a steering that no path meets."""
        async with self._lock:
            paths = await self.paths_to(steering.destination)
            if not choose(steering, paths):
                raise _no_path(steering, paths)
            if steering not in self._ids:
                self._store(steering)
            await self._install([steering])
            return self._ids[steering]

    async def stage(self, number: int, version: int, table: NodeTable) -> None:
        async with self._lock:
            bank = _Bank(number, version, table)
            entries: Entries = {}
            for steering in self.all:
                entries |= await self._resolve(bank, steering)
            self._datapath.replace("steering", number, entries)
            self._banks[number] = bank

    async def free(self, number: int) -> None:
        async with self._lock:
            self._banks.pop(number, None)

    def report_lost(self) -> None:
        for steering in self.lost():
            log.warning(
                "no path; using ordinary rows", node=self._node, **{steering.mode: str(steering)}
            )

    def lost(self) -> list[Steering]:
        active = self._datapath.state().active
        bank = None if active is None else self._banks.get(active)
        return [steering for steering in self.all if bank and not bank.chosen.get(steering)]

    async def retry_forever(self) -> None:
        """Makes up for look-ups that failed because the controller was away."""
        while True:
            await asyncio.sleep(RETRY_SECONDS)
            async with self._lock:
                await self._install(self.all)

    async def _install(self, steerings: Sequence[Steering]) -> None:
        for bank, steering in product(self._banks.values(), steerings):
            if steering not in bank.chosen and (entries := await self._resolve(bank, steering)):
                self._datapath.maps["steering"].update_batch(entries)

    def _active(self) -> _Bank:
        active = self._datapath.state().active
        if active is None or active not in self._banks:
            raise NoTable(self._node)
        return self._banks[active]

    async def _look_up(self, bank: _Bank, destination: str) -> "HopPaths":
        assert self.source
        if destination not in bank.known:
            bank.known[destination] = await self.source(bank.version, destination)
        return bank.known[destination]

    async def _resolve(self, bank: _Bank, steering: Steering) -> Entries:
        try:
            found = await self._look_up(bank, steering.destination)
        except PecmpError as error:
            log.debug("no paths", node=self._node, to=steering.destination, cause=str(error))
            return {}
        bank.chosen[steering] = paths = choose(steering, found.paths)
        codes = bank.table.selectors.codes[bank.number]
        hops = [(path.selector, codes[path.selector]) for path in paths]
        is_subflow = steering.mode is Mode.SUBFLOW
        steering_id = structs.SUBFLOW_STEERING_ID if is_subflow else self._ids.get(steering, 0)
        addresses = (found.ipv4, found.ipv6) if paths else ()
        return encode_steering(bank.number, steering_id, steering, addresses, hops)

    def _store(self, steering: Steering) -> None:
        fields = steering.mode, steering.destination, steering.via, steering.ports
        record = json.dumps(fields).encode()
        if len(record) > self._stored.value_size:
            raise InputError.of("the path's names are too long", "name fewer switches")
        if len(self._ids) >= self._stored.max_entries:
            raise PecmpError(
                f"{self._node} is at its limit of {len(self._ids)} different pins and sprays"
            )
        steering_id = len(self._ids) + 1
        self._stored.update(structs.index(steering_id), record.ljust(self._stored.value_size))
        self._ids[steering] = steering_id


def _load(record: bytes) -> Steering:
    mode, destination, via, ports = json.loads(record)
    return Steering(Mode(mode), destination, tuple(via), tuple(ports))


def _no_path(steering: Steering, paths: list["HopPath"]) -> InputError:
    switches = list(dict.fromkeys(node for path in paths for node in path.nodes[1:-1]))
    remedy = f"name others: the paths cross {', '.join(switches[:16])}"
    return InputError.of(
        f"no path in service leads {steering}", remedy if paths else "set policy.hop in the fabric"
    )
