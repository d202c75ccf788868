"""The versions of a fabric, as keys in etcd. docs/controller.md lists them."""

import json
import sys
import threading
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

from pecmp_controller.rollout.machine import Membership
from pecmp_controller.rollout.phases import Checkpoint, Phase
from pecmp_controller.store import PLANS_KEPT, REFUSALS_KEPT, Contents, StoreError, plain
from pecmp_controller.store.etcd.election import Candidacy
from pecmp_controller.store.etcd.keys import Keys, LeadersKeys, Span, folder
from pecmp_controller.versions import Origin, Version, VersionRecord
from pecmp_runtime.device import BankLabel
from pecmp_runtime.node.follower import MAX_ELECTION_STEP, election_step

FORMAT = b"1"
_UNFINISHED = b"being copied"
_FOLDERS = "versions", "plans", "outages", "cookies", "hosts", "refusals"
_HOST_KEYS = 32  # few enough for one transaction, and enough that one new host is a small write
_END = 10**20 - 1  # of the numbers in keys


class EtcdContents:
    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self._format = keys.get("format")
        if self._format not in (None, FORMAT, _UNFINISHED):
            found = (self._format or b"").decode(errors="replace")[:20]
            raise StoreError(
                f"the store {keys.cluster} has format {found} and this release reads 1",
                remedy="run the release that wrote it",
            )
        self._versions = self._numbers("versions")

    def last_election(self) -> int:
        with self._errors():
            return int(self._keys.get("election") or 0)

    def position(self) -> plain.Position:
        if self._format == _UNFINISHED:
            cause = f"the copy into the store {self._keys.cluster} was not finished"
            raise StoreError(cause, remedy="run `pecmp store copy` again")
        with self._errors():
            if stored := self._keys.get("position"):
                return plain.read_position(*json.loads(stored))
            if self._versions:
                raise ValueError("it has versions, but no position")
            return plain.position_of(Checkpoint())

    def has_made(self, label: BankLabel) -> bool | None:
        cookies = self.cookies(label.version)
        return None if cookies is None else label.cookie.to_bytes(8) in cookies

    def memberships(self) -> dict[str, Membership]:
        with self._errors():
            groups = (dict(json.loads(value)) for _, value in self._keys.items(folder("hosts")))
            return {host: Membership(own) for group in groups for host, own in group.items()}

    def history(self, limit: int) -> list[VersionRecord]:
        numbers = self._versions[-limit:]
        return self._records(numbers[0], numbers[-1])[::-1] if numbers and limit else []

    def record(self, number: int) -> VersionRecord | None:
        return next(iter(self._records(number, number)), None)

    def plan(self, number: int) -> bytes | None:
        with self._errors():
            return self._keys.get(_key("plans", number))

    def cookies(self, number: int) -> bytes | None:
        with self._errors():
            return self._keys.get(_key("cookies", number))

    def refusals(self, limit: int) -> list[tuple[int, Origin]]:
        numbers = self._numbers("refusals")[::-1][:limit]
        with self._errors():
            found = self._keys.items(_span("refusals", numbers[-1], _END)) if numbers else ()
            rows = [json.loads(value) for _, value in found][::-1][:limit]
            return [(version, plain.read_origin(origin)) for version, origin in rows]

    def damaged(self, cause: object) -> StoreError:
        return StoreError(
            f"the store {self._keys.cluster} is damaged ({cause}), and the fabric goes on as it is",
            remedy="restore a copy under another name, or give a new name with --fabric "
            "and --take-over",
        )

    def _records(self, first: int, last: int) -> list[VersionRecord]:
        def documents(kind: str) -> dict[int, Any]:
            items = self._keys.items(_span(kind, first, last + 1))
            return {_number(key): json.loads(value) for key, value in items}

        with self._errors():
            versions, outages = documents("versions"), documents("outages")
            return [plain.read_record(own | outages.get(n, {})) for n, own in versions.items()]

    def _numbers(self, kind: str) -> list[int]:
        with self._errors():
            return list(map(_number, self._keys.names(folder(kind))))

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, KeyError) as error:
            raise self.damaged(error) from error


class EtcdStore(EtcdContents):
    """For one leader's term. Nobody else writes meanwhile, so it remembers what it needs to."""

    def __init__(self, candidacy: Candidacy) -> None:
        self._leaders = LeadersKeys(candidacy)
        super().__init__(self._leaders)
        self._lock = threading.Lock()
        self._hosts = self.memberships()
        self._election = self.last_election()
        self._plans = self._numbers("plans")
        self._newest = next(iter(self.history(1)), None)
        earlier = map(self.record, reversed(self._plans))
        self._live = next((one for one in earlier if one and one.state == "live"), None)

    def check(self) -> None:
        self._leaders.candidacy.check()

    def elect(self, above: int = 0) -> int:
        """From the leader's revision, unless nodes have obeyed a higher id from another store.

        The low bits are random, since an etcd that is restored counts some revisions again.
        """
        with self._lock:
            revision = self._leaders.candidacy.revision
            chosen = max(revision * MAX_ELECTION_STEP, self._election, above) + election_step()
            self._leaders.write({"format": FORMAT, "election": b"%d" % chosen})
            self._election = chosen
            return chosen

    def begin(self, checkpoint: Checkpoint, version: Version, plan: bytes) -> None:
        with self._lock:
            self._add(checkpoint, version, plan, [replace(version, state="staging", error="")])

    def advance(self, checkpoint: Checkpoint) -> None:
        with self._lock:
            values = _position(plain.position_of(checkpoint))
            records = []
            if checkpoint.phase is Phase.MOVING_HOSTS and checkpoint.new:
                records = self._deciding(checkpoint.new)
                values |= _outage(checkpoint.new)  # more switches may have fallen silent in staging
            elif checkpoint.phase in (Phase.ABORTING, Phase.IDLE):
                records = self._aborting(str(checkpoint.error or ""))
            self._write(records, values)

    def take_over(self, version: Version, plan: bytes) -> None:
        with self._lock:
            self._add(Checkpoint(old=version), version, plan, self._deciding(version), heir=True)

    def set_memberships(self, memberships: Mapping[str, Membership | None]) -> None:
        with self._lock:
            hosts = {host: own for host, own in {**self._hosts, **memberships}.items() if own}
            groups: dict[str, dict[str, Membership]] = {_group(host): {} for host in memberships}
            for host, own in hosts.items():
                groups.get(_group(host), {})[host] = own
            self._leaders.write({key: _json(group) for key, group in groups.items()})
            self._hosts = hosts

    def add_refusal(self, version: int, origin: Origin) -> None:
        with self._lock:
            number = max(self._numbers("refusals"), default=0) + 1
            old = _span("refusals", 0, number - REFUSALS_KEPT + 1)
            self._leaders.write({_key("refusals", number): _json((version, asdict(origin)))}, [old])

    @property
    def is_empty(self) -> bool:
        return self._format == _UNFINISHED or not self._versions

    def fill(self, source: Contents) -> None:
        """Takes many transactions, so the store is marked as unfinished until the last."""
        write, position = self._leaders.write, source.position()
        write({"format": _UNFINISHED}, map(folder, _FOLDERS))
        self._hosts = {}
        self.set_memberships(source.memberships())
        for record in source.history(sys.maxsize):
            number = record.number
            blobs = {"plans": source.plan(number), "cookies": source.cookies(number)}
            kept = {_key(kind, number): blob for kind, blob in blobs.items() if blob is not None}
            write(_version(record) | _outage(record) | kept)
        for number, (version, origin) in enumerate(reversed(source.refusals(REFUSALS_KEPT)), 1):
            write({_key("refusals", number): _json((version, asdict(origin)))})
        write({"format": FORMAT, "election": b"%d" % source.last_election()} | _position(position))

    def _add(
        self,
        checkpoint: Checkpoint,
        version: Version,
        plan: bytes,
        records: list[VersionRecord],
        heir: bool = False,
    ) -> None:
        number, newest = version.number, self._newest
        dropped = newest.number if newest and newest.state in ("staging", "aborted") else None
        kept = [other for other in self._plans if other != dropped][1 - PLANS_KEPT :]
        # Above the last that is kept lie only aborted versions, and parts that no key points at.
        gaps = [(0, kept[0]), (kept[-1] + 1, number)] if kept else [(0, number)]
        drop = [_span(kind, *gap) for kind in ("plans", "outages") for gap in gaps]
        drop.append(_span("cookies", 0, number if heir else number - PLANS_KEPT + 1))
        values = {_key("plans", number): plan, _key("cookies", number): plain.cookies_of(version)}
        values |= _outage(version) | _position(plain.position_of(checkpoint))
        self._write([*self._aborting(""), *records], values, drop)
        self._plans, self._versions = [*kept, number], [*self._versions, number]

    def _aborting(self, error: str) -> list[VersionRecord]:
        if self._newest and self._newest.state == "staging":
            return [replace(self._newest, state="aborted", error=error)]
        return []

    def _deciding(self, version: Version) -> list[VersionRecord]:
        before = [replace(self._live, state="superseded")] if self._live else []
        return [*before, replace(version, state="live", error="")]

    def _write(
        self, records: list[VersionRecord], values: dict[str, bytes], drop: Iterable[Span] = ()
    ) -> None:
        """The last of `records` is the newest version."""
        for record in records:
            values |= _version(record)
        self._leaders.write(values, drop)
        if records:
            self._newest = records[-1]
            self._live = self._newest if self._newest.state == "live" else self._live


def _key(kind: str, number: int) -> str:
    return f"{kind}/{max(number, 0):020}"


def _span(kind: str, first: int, end: int) -> Span:
    return _key(kind, first), _key(kind, end)


def _number(key: str) -> int:
    return int(key.rpartition("/")[2])


def _group(host: str) -> str:
    return _key("hosts", zlib.crc32(host.encode()) % _HOST_KEYS)


def _json(document: object) -> bytes:
    return json.dumps(document).encode()


def _position(position: plain.Position) -> dict[str, bytes]:
    return {"position": _json(position)}


def _version(record: VersionRecord) -> dict[str, bytes]:
    return {_key("versions", record.number): _json(plain.fields_of(record))}


def _outage(record: VersionRecord) -> dict[str, bytes]:
    outage = plain.outage_of(record)
    return {_key("outages", record.number): _json(outage)} if outage else {}
