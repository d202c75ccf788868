"""The controller's memory: one SQLite file. Every method is one durable transaction.

No other module knows of SQLite, and only `server` opens a store.
"""

import fcntl
import json
import os
import sqlite3
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pecmp import planfile
from pecmp.errors import InputError, PecmpError
from pecmp.plan import Plan
from pecmp_controller.rollout.machine import Membership
from pecmp_controller.rollout.phases import Checkpoint, Phase
from pecmp_controller.versions import Origin, VersionRecord
from pecmp_proto.documents import unpack

SCHEMA_VERSION = 1
PLANS_KEPT = 200
REFUSALS_KEPT = 1000
_APPLICATION_ID = int.from_bytes(b"PECM")
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {SCHEMA_VERSION};
CREATE TABLE controller (
    election_id INTEGER NOT NULL, phase TEXT NOT NULL, old INTEGER, new INTEGER,
    wave INTEGER NOT NULL
);
INSERT INTO controller VALUES (0, 'idle', NULL, NULL, 0);
CREATE TABLE versions (
    number INTEGER PRIMARY KEY, state TEXT NOT NULL, error TEXT NOT NULL, bank INTEGER NOT NULL,
    digest TEXT NOT NULL, compiled INTEGER NOT NULL, links_down TEXT NOT NULL,
    waves TEXT NOT NULL, origin TEXT NOT NULL, auto_drained TEXT NOT NULL
);
CREATE TABLE refusals (id INTEGER PRIMARY KEY, version INTEGER NOT NULL, origin TEXT NOT NULL);
CREATE TABLE plans (number INTEGER PRIMARY KEY, content BLOB NOT NULL);
CREATE TABLE hosts (name TEXT PRIMARY KEY, standing TEXT NOT NULL);
COMMIT;
"""


class StoreError(PecmpError):
    """The store cannot be read or written."""


class Store:
    """Holds the file for this process alone. Safe to call from any thread."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()
        with ExitStack() as stack:
            stack.enter_context(exclusive(path, f"the store {path}"))
            with self._errors():
                self._db = sqlite3.connect(path.absolute(), timeout=2, check_same_thread=False)
                stack.callback(self._db.close)
                self._prepare()
            self._resources = stack.pop_all()

    def close(self) -> None:
        with self._lock:
            self._resources.close()

    def elect(self) -> int:
        """A new election id. Taking the clock keeps two copies of a store from making equal ids."""
        with self._transaction() as db:
            now = time.time_ns() // 10**6
            db.execute("UPDATE controller SET election_id = max(election_id + 1, ?)", (now,))
            return int(db.execute("SELECT election_id FROM controller").fetchone()[0])

    def position(self) -> tuple[Phase, int | None, int | None, int]:
        """The phase, the numbers of the old and the new version, and the wave."""
        with self._transaction() as db:
            [(phase, old, new, wave)] = db.execute("SELECT phase, old, new, wave FROM controller")
            if (phase == Phase.IDLE) != (new is None):
                raise ValueError(f"the phase {phase} does not fit its versions")
            return Phase(phase), old, new, wave

    def begin(self, checkpoint: Checkpoint, record: VersionRecord, plan: bytes) -> None:
        with self._transaction() as db:
            db.execute("UPDATE versions SET state = 'aborted' WHERE state = 'staging'")
            kept = "SELECT number FROM versions WHERE state != 'aborted' ORDER BY 1 DESC LIMIT ?"
            db.execute(f"DELETE FROM plans WHERE number NOT IN ({kept})", (PLANS_KEPT - 1,))
            down, own = sorted(record.links_down), sorted(record.auto_drained)
            documents = map(json.dumps, (down, record.waves, asdict(record.origin), own))
            db.execute(
                "INSERT INTO versions VALUES (?, 'staging', '', ?, ?, ?, ?, ?, ?, ?)",
                (record.number, record.bank, record.digest, record.compiled, *documents),
            )
            db.execute("INSERT INTO plans VALUES (?, ?)", (record.number, plan))
            _set_position(db, checkpoint)

    def advance(self, checkpoint: Checkpoint) -> None:
        with self._transaction() as db:
            _set_position(db, checkpoint)
            if checkpoint.phase is Phase.MOVING_HOSTS:
                for state, version in (("superseded", checkpoint.old), ("live", checkpoint.new)):
                    number = version.number if version else None
                    db.execute("UPDATE versions SET state = ? WHERE number = ?", (state, number))
            elif checkpoint.phase in (Phase.ABORTING, Phase.IDLE):
                abort = "UPDATE versions SET state = 'aborted', error = ? WHERE state = 'staging'"
                db.execute(abort, (str(checkpoint.error or ""),))

    def memberships(self) -> dict[str, Membership]:
        with self._transaction() as db:
            return {name: Membership(value) for name, value in db.execute("SELECT * FROM hosts")}

    def set_memberships(self, memberships: Mapping[str, Membership]) -> None:
        with self._transaction() as db:
            db.executemany("INSERT OR REPLACE INTO hosts VALUES (?, ?)", memberships.items())

    def history(self, limit: int) -> list[VersionRecord]:
        """The newest first."""
        return self._records("ORDER BY number DESC LIMIT ?", limit)

    def add_refusal(self, version: int, origin: Origin) -> None:
        """Keeps a change that the controller decided against while `version` was live."""
        with self._transaction() as db:
            values = version, json.dumps(asdict(origin))
            newest = db.execute("INSERT INTO refusals VALUES (NULL, ?, ?)", values).lastrowid
            db.execute("DELETE FROM refusals WHERE id <= ? - ?", (newest, REFUSALS_KEPT))

    def refusals(self, limit: int) -> list[tuple[int, Origin]]:
        """The newest first."""
        with self._transaction() as db:
            rows = db.execute("SELECT * FROM refusals ORDER BY id DESC LIMIT ?", (limit,))
            return [(version, _origin(json.loads(origin))) for _, version, origin in rows]

    def record(self, number: int) -> VersionRecord | None:
        return next(iter(self._records("WHERE number = ?", min(number, 2**63 - 1))), None)

    def plan(self, number: int) -> bytes | None:
        with self._transaction() as db:
            row = db.execute("SELECT content FROM plans WHERE number = ?", (number,)).fetchone()
            return bytes(row[0]) if row else None

    def damaged(self, cause: object) -> StoreError:
        return StoreError(
            f"the store {self.path} is damaged ({cause}), and the fabric goes on as it is",
            remedy="restore a copy, or move the file away and start the controller "
            "with --fabric and --take-over",
        )

    def _records(self, clause: str, *parameters: int) -> list[VersionRecord]:
        with self._transaction() as db:
            return list(map(_record, db.execute(f"SELECT * FROM versions {clause}", parameters)))

    def _prepare(self) -> None:
        self._db.execute("PRAGMA synchronous = EXTRA")
        application, schema, pages = (
            self._db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "page_count")
        )
        if not pages and not os.path.getsize(self.path):
            self._db.executescript(_SCHEMA)
        elif application != _APPLICATION_ID:
            raise InputError.of("is not a pecmp store", "give --store another path", str(self.path))
        elif schema != SCHEMA_VERSION:
            raise StoreError(
                f"the store {self.path} has schema version {schema} "
                f"and this release reads {SCHEMA_VERSION}",
                remedy="run the release that wrote it",
            )
        elif (verdict := self._db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise self.damaged(" ".join(verdict.split()))

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._errors(), self._db:
            yield self._db

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_ERROR:  # such as a missing table
                raise self.damaged(error) from error
            raise StoreError(
                f"cannot use the store {self.path} ({error})",
                remedy="check its disk's free space and its permissions",
            ) from error
        except (sqlite3.Error, ValueError, TypeError, KeyError) as error:
            raise self.damaged(error) from error


def load_content(store: Store, number: int) -> tuple[VersionRecord, bytes]:
    record = store.record(number)
    if record is None:
        raise InputError.of(f"there is no version {number}", "see `pecmp history`")
    content = store.plan(number)
    if content is None:
        cause = f"the plan of version {number} is no longer kept"
        raise InputError.of(cause, f"choose one of the last {PLANS_KEPT} that went live")
    return record, content


def load_plan(store: Store, number: int) -> tuple[VersionRecord, Plan]:
    record, content = load_content(store, number)
    try:
        return record, planfile.loads(unpack(content), f"version {number}")
    except InputError as error:
        raise store.damaged(f"version {number}: {error.problems[0].cause}") from error


@contextmanager
def exclusive(path: Path, what: str) -> Iterator[None]:
    """Keeps a second controller off `path`, made if need be, until this one ends or dies."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        cause = f"cannot open {what} ({error.strerror})"
        raise InputError.of(cause, "check the path and its permissions") from error
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PecmpError(
                f"another controller is using {what}", remedy="stop it first"
            ) from None
        yield
    finally:
        os.close(descriptor)


def _set_position(db: sqlite3.Connection, checkpoint: Checkpoint) -> None:
    numbers = (version.number if version else None for version in (checkpoint.old, checkpoint.new))
    update = "UPDATE controller SET phase = ?, old = ?, new = ?, wave = ?"
    db.execute(update, (checkpoint.phase, *numbers, checkpoint.wave))


def _record(row: tuple[Any, ...]) -> VersionRecord:
    number, state, error, bank, digest, compiled, *documents = row
    links_down, waves, origin, auto_drained = map(json.loads, documents)
    down, own = (frozenset(map(tuple, parts)) for parts in (links_down, auto_drained))
    waves, origin = tuple(map(tuple, waves)), _origin(origin)
    return VersionRecord(
        number, bank, digest, bool(compiled), down, waves, origin, own, state, error
    )


def _origin(fields: dict[str, Any]) -> Origin:
    return Origin(**{**fields, "evidence": tuple(fields["evidence"])})
