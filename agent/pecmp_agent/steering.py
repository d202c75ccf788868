"""Keeps pins, sprays and subflows on their paths from one version to the next."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pecmp.errors import InputError, PecmpError
from pecmp.table import NodeTable
from pecmp_agent import layout, wire
from pecmp_agent.datapath import Datapath
from pecmp_agent.encoding import Entries, encode_steering
from pecmp_agent.intents import Intent, Mode, choose
from pecmp_runtime.logs import get_logger

if TYPE_CHECKING:
    from pecmp.paths import HopPath
    from pecmp_runtime.node.session import HopPaths

log = get_logger(__name__)

PathSource = Callable[[int, str], Awaitable["HopPaths"]]
"""Gives the hop paths of a version toward a destination."""

RETRY_SECONDS = 2.0


@dataclass
class _Bank:
    number: int
    version: int
    table: NodeTable
    known: dict[str, "HopPaths"] = field(default_factory=dict)  # by destination
    chosen: dict[Intent, list["HopPath"]] = field(default_factory=dict)


class Steering:
    """Equal intents share a number. Applications' intents are stored in a map, for a restart."""

    def __init__(self, node: str, datapath: Datapath, rules: Iterable[Intent]) -> None:
        self.source: PathSource | None = None
        self._node = node
        self._datapath = datapath
        self._stored = datapath.maps["intents"]
        self._numbers = {_load(v): int.from_bytes(k, "little") for k, v in self._stored.items()}
        self._rules = [rule for rule in rules if rule.destination != node]
        self._banks: dict[int, _Bank] = {}
        self._lock = asyncio.Lock()

    @property
    def intents(self) -> list[Intent]:
        return [*self._rules, *self._numbers]

    def paths_of(self, intent: Intent) -> list["HopPath"]:
        """What it uses under the active version; nothing if its path is lost."""
        return self._active().chosen.get(intent, [])

    async def paths_to(self, destination: str) -> list["HopPath"]:
        return (await self._look_up(self._active(), destination)).paths

    async def add(self, intent: Intent) -> int:
        """The number for a socket's order. Refuses an intent that no path meets."""
        async with self._lock:
            paths = await self.paths_to(intent.destination)
            if not choose(intent, paths):
                raise _no_path(intent, paths)
            if intent not in self._numbers:
                self._store(intent)
            for bank in list(self._banks.values()):
                if intent not in bank.chosen and (entries := await self._resolve(bank, intent)):
                    self._datapath.maps["steering"].update_batch(entries)
            return self._numbers[intent]

    async def stage(self, number: int, version: int, table: NodeTable) -> None:
        async with self._lock:
            bank = _Bank(number, version, table)
            entries: Entries = {}
            for intent in self.intents:
                entries |= await self._resolve(bank, intent)
            self._datapath.replace("steering", number, entries)
            self._banks[number] = bank

    async def free(self, number: int) -> None:
        async with self._lock:
            self._banks.pop(number, None)

    def report_lost(self) -> None:
        for intent in self.lost():
            log.warning(
                "no path; using ordinary rows", node=self._node, **{intent.mode: str(intent)}
            )

    def lost(self) -> list[Intent]:
        active = self._datapath.state().active
        bank = None if active is None else self._banks.get(active)
        return [intent for intent in self.intents if bank and not bank.chosen.get(intent)]

    async def retry_forever(self) -> None:
        """Makes up for look-ups that failed because the controller was away."""
        while True:
            await asyncio.sleep(RETRY_SECONDS)
            async with self._lock:
                for bank in self._banks.values():
                    for intent in [one for one in self.intents if one not in bank.chosen]:
                        if entries := await self._resolve(bank, intent):
                            self._datapath.maps["steering"].update_batch(entries)

    def _active(self) -> _Bank:
        active = self._datapath.state().active
        if active is None or active not in self._banks:
            raise wire.no_table(self._node)
        return self._banks[active]

    async def _look_up(self, bank: _Bank, destination: str) -> "HopPaths":
        assert self.source
        if destination not in bank.known:
            bank.known[destination] = await self.source(bank.version, destination)
        return bank.known[destination]

    async def _resolve(self, bank: _Bank, intent: Intent) -> Entries:
        try:
            found = await self._look_up(bank, intent.destination)
        except PecmpError as error:
            log.debug("no paths", node=self._node, to=intent.destination, cause=str(error))
            return {}
        bank.chosen[intent] = paths = choose(intent, found.paths)
        codes = bank.table.selectors.codes[bank.number]
        hops = [(path.selector, codes[path.selector]) for path in paths]
        number = layout.SUBFLOW_INTENT if intent.mode is Mode.SUBFLOW else self._numbers.get(intent)
        addresses = (found.ipv4, found.ipv6) if paths else ()
        return encode_steering(bank.number, number or 0, intent, addresses, hops)

    def _store(self, intent: Intent) -> None:
        record = json.dumps([intent.mode, intent.destination, intent.via, intent.ports]).encode()
        if len(record) > self._stored.value_size:
            raise InputError.of("the path's names are too long", "name fewer switches")
        if len(self._numbers) >= self._stored.max_entries:
            raise PecmpError(
                f"{self._node} is at its limit of {len(self._numbers)} different pins and sprays"
            )
        number = len(self._numbers) + 1
        self._stored.update(layout.index(number), record.ljust(self._stored.value_size))
        self._numbers[intent] = number


def _load(record: bytes) -> Intent:
    mode, destination, via, ports = json.loads(record)
    return Intent(Mode(mode), destination, tuple(via), tuple(ports))


def _no_path(intent: Intent, paths: list["HopPath"]) -> InputError:
    switches = list(dict.fromkeys(node for path in paths for node in path.nodes[1:-1]))
    remedy = f"the paths cross {', '.join(switches[:16])}"
    return InputError.of(
        f"no path in service leads {intent}", remedy if paths else "set policy.hop in the fabric"
    )
