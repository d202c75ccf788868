"""A store in one SQLite file."""

import fcntl
import json
import os
import sqlite3
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from pecmp.errors import InputError, PecmpError
from pecmp_controller.rollout.machine import Membership
from pecmp_controller.rollout.phases import Checkpoint, Phase
from pecmp_controller.store import PLANS_KEPT, REFUSALS_KEPT, Contents, StoreError, plain
from pecmp_controller.versions import Origin, Version, VersionRecord
from pecmp_runtime.device import BankLabel
from pecmp_runtime.node.follower import election_step

SCHEMA_VERSION = 1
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
# A store may lack these, and a release that does not know them can still open it.
_ADDITIONS = """
CREATE TABLE IF NOT EXISTS cookies (number INTEGER PRIMARY KEY, content BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS outages (
    number INTEGER PRIMARY KEY, bypassed TEXT NOT NULL, frozen TEXT NOT NULL
);
"""
_PLAIN_COLUMNS = "number", "state", "error", "bank", "digest", "compiled"
_JSON_COLUMNS = "links_down", "waves", "origin", "auto_drained"
_OUTAGE_COLUMNS = "bypassed", "frozen"
_UNLOCK = "end the program that holds its lock, such as an open `sqlite3`"
_PERMIT = "let the controller write the file and its folder"
_REMEDIES = {
    sqlite3.SQLITE_BUSY: _UNLOCK,
    sqlite3.SQLITE_LOCKED: _UNLOCK,
    sqlite3.SQLITE_FULL: "check its disk's free space",
    sqlite3.SQLITE_READONLY: _PERMIT,
    sqlite3.SQLITE_PERM: _PERMIT,
    sqlite3.SQLITE_CANTOPEN: f"{_PERMIT}, and check its disk's free space",
}


class SqliteStore:
    """Holds the file for this process alone."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()
        with ExitStack() as stack:
            self._descriptor = stack.enter_context(exclusive(path, f"the store {path}"))
            with self._errors():
                self._db = sqlite3.connect(path.absolute(), timeout=2, check_same_thread=False)
                stack.callback(self._db.close)
                self._prepare()
            self._resources = stack.pop_all()

    def close(self) -> None:
        with self._lock:
            self._resources.close()

    def check(self) -> None:
        """SQLite goes on reading a file that has lost its name."""
        try:
            if os.path.samestat(os.stat(self.path), os.fstat(self._descriptor)):
                return
            fate = "replaced"
        except OSError:
            fate = "deleted or moved"
        raise StoreError(
            f"the store {self.path} was {fate} under the controller, so nothing can change",
            remedy=f"save it with `cp /proc/{os.getpid()}/fd/{self._descriptor} FILE`, "
            "then restart the controller on that file",
        )

    def elect(self, above: int = 0) -> int:
        """The step is random, so that two copies of a store do not make equal ids."""
        with self._transaction() as db:
            update = "UPDATE controller SET election_id = max(election_id, ?) + ?"
            db.execute(update, (above, election_step()))
        return self.last_election()

    def last_election(self) -> int:
        with self._transaction() as db:
            return int(db.execute("SELECT election_id FROM controller").fetchone()[0])

    def position(self) -> plain.Position:
        with self._transaction() as db:
            [row] = db.execute("SELECT phase, old, new, wave FROM controller")
            return plain.read_position(*row)

    def begin(self, checkpoint: Checkpoint, version: Version, plan: bytes) -> None:
        with self._transaction() as db:
            _add_version(db, version, plan)
            _set_position(db, plain.position_of(checkpoint))

    def advance(self, checkpoint: Checkpoint) -> None:
        with self._transaction() as db:
            _set_position(db, plain.position_of(checkpoint))
            if checkpoint.phase is Phase.MOVING_HOSTS and checkpoint.new:
                _decide(db, checkpoint.new)
            elif checkpoint.phase in (Phase.ABORTING, Phase.IDLE):
                abort = "UPDATE versions SET state = 'aborted', error = ? WHERE state = 'staging'"
                db.execute(abort, (str(checkpoint.error or ""),))

    def take_over(self, version: Version, plan: bytes) -> None:
        with self._transaction() as db:
            db.execute("DELETE FROM cookies")
            _add_version(db, version, plan)
            _decide(db, version)
            _set_position(db, plain.position_of(Checkpoint(old=version)))

    def has_made(self, label: BankLabel) -> bool | None:
        with self._transaction() as db:
            query = "SELECT instr(content, ?) FROM cookies WHERE number = ?"
            row = db.execute(query, (label.cookie.to_bytes(8), _clamped(label.version))).fetchone()
            return bool(row[0]) if row else None

    def memberships(self) -> dict[str, Membership]:
        with self._transaction() as db:
            return {name: Membership(value) for name, value in db.execute("SELECT * FROM hosts")}

    def set_memberships(self, memberships: Mapping[str, Membership | None]) -> None:
        with self._transaction() as db:
            db.executemany("DELETE FROM hosts WHERE name = ?", ((name,) for name in memberships))
            rows = (row for row in memberships.items() if row[1])
            db.executemany("INSERT INTO hosts VALUES (?, ?)", rows)

    def history(self, limit: int) -> list[VersionRecord]:
        return self._records("ORDER BY number DESC LIMIT ?", limit)

    def add_refusal(self, version: int, origin: Origin) -> None:
        with self._transaction() as db:
            _add_refusal(db, version, origin)

    def refusals(self, limit: int) -> list[tuple[int, Origin]]:
        with self._transaction() as db:
            rows = db.execute("SELECT * FROM refusals ORDER BY id DESC LIMIT ?", (limit,))
            return [(version, plain.read_origin(json.loads(origin))) for _, version, origin in rows]

    def record(self, number: int) -> VersionRecord | None:
        return next(iter(self._records("WHERE number = ?", _clamped(number))), None)

    def plan(self, number: int) -> bytes | None:
        return self._content("plans", number)

    def cookies(self, number: int) -> bytes | None:
        return self._content("cookies", number)

    @property
    def is_empty(self) -> bool:
        return not self.history(1)

    def fill(self, source: Contents) -> None:
        with self._transaction() as db:
            for record in source.history(sys.maxsize):
                _insert(db, record, source.plan(record.number), source.cookies(record.number))
            for version, origin in reversed(source.refusals(REFUSALS_KEPT)):
                _add_refusal(db, version, origin)
            db.executemany(
                "INSERT OR REPLACE INTO hosts VALUES (?, ?)", source.memberships().items()
            )
            db.execute("UPDATE controller SET election_id = ?", (source.last_election(),))
            _set_position(db, source.position())

    def damaged(self, cause: object) -> StoreError:
        return StoreError(
            f"the store {self.path} is damaged ({cause}), and the fabric goes on as it is",
            remedy="restore a copy, or move the file away and start the controller "
            "with --fabric and --take-over",
        )

    def _content(self, table: str, number: int) -> bytes | None:
        with self._transaction() as db:
            row = db.execute(f"SELECT content FROM {table} WHERE number = ?", (number,)).fetchone()
            return bytes(row[0]) if row else None

    def _records(self, clause: str, *parameters: int) -> list[VersionRecord]:
        with self._transaction() as db:
            query = f"SELECT * FROM versions LEFT JOIN outages USING (number) {clause}"
            return list(map(_record, db.execute(query, parameters)))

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
        self._db.executescript(_ADDITIONS)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._errors(), self._db:
            yield self._db

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            self.check()
            code = error.sqlite_errorcode & 0xFF  # without the extension
            if code == sqlite3.SQLITE_ERROR:  # such as a missing table
                raise self.damaged(error) from error
            remedy = _REMEDIES.get(code, "check its disk, and the kernel's log")
            raise StoreError(
                f"cannot use the store {self.path} ({error})", remedy=remedy
            ) from error
        except (sqlite3.Error, ValueError, TypeError, KeyError) as error:
            raise self.damaged(error) from error


@contextmanager
def exclusive(path: Path, what: str) -> Iterator[int]:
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
        yield descriptor
    finally:
        os.close(descriptor)


def _set_position(db: sqlite3.Connection, position: plain.Position) -> None:
    db.execute("UPDATE controller SET phase = ?, old = ?, new = ?, wave = ?", position)


def _add_refusal(db: sqlite3.Connection, version: int, origin: Origin) -> None:
    values = version, json.dumps(asdict(origin))
    newest = db.execute("INSERT INTO refusals VALUES (NULL, ?, ?)", values).lastrowid
    db.execute("DELETE FROM refusals WHERE id <= ? - ?", (newest, REFUSALS_KEPT))


def _add_version(db: sqlite3.Connection, version: Version, plan: bytes) -> None:
    db.execute("UPDATE versions SET state = 'aborted' WHERE state = 'staging'")
    kept = "SELECT number FROM versions WHERE state != 'aborted' ORDER BY 1 DESC LIMIT ?"
    for table in ("plans", "outages"):
        db.execute(f"DELETE FROM {table} WHERE number NOT IN ({kept})", (PLANS_KEPT - 1,))
    db.execute("DELETE FROM cookies WHERE number <= ?", (version.number - PLANS_KEPT,))
    _insert(db, replace(version, state="staging", error=""), plan, plain.cookies_of(version))


def _insert(
    db: sqlite3.Connection, record: VersionRecord, plan: bytes | None, cookies: bytes | None
) -> None:
    fields = plain.fields_of(record)
    row = (
        *(fields[name] for name in _PLAIN_COLUMNS),
        *(json.dumps(fields[name]) for name in _JSON_COLUMNS),
    )
    db.execute("INSERT INTO versions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
    for table, content in (("plans", plan), ("cookies", cookies)):
        if content is not None:
            db.execute(f"INSERT INTO {table} VALUES (?, ?)", (record.number, content))
    _set_outage(db, record)


def _decide(db: sqlite3.Connection, version: Version) -> None:
    db.execute("UPDATE versions SET state = 'superseded' WHERE state = 'live'")
    db.execute("UPDATE versions SET state = 'live' WHERE number = ?", (version.number,))
    _set_outage(db, version)  # more switches may have fallen silent in staging


def _set_outage(db: sqlite3.Connection, record: VersionRecord) -> None:
    if outage := plain.outage_of(record):
        documents = (json.dumps(outage[name]) for name in _OUTAGE_COLUMNS)
        db.execute("INSERT OR REPLACE INTO outages VALUES (?, ?, ?)", (record.number, *documents))


def _record(row: tuple[Any, ...]) -> VersionRecord:
    fields = dict(zip((*_PLAIN_COLUMNS, *_JSON_COLUMNS, *_OUTAGE_COLUMNS), row, strict=True))
    documents = (*_JSON_COLUMNS, *(_OUTAGE_COLUMNS if fields["frozen"] else ()))
    fields |= {"bypassed": (), "frozen": ()} | {
        name: json.loads(fields[name]) for name in documents
    }
    return plain.read_record(fields)


def _clamped(number: int) -> int:
    return min(number, 2**63 - 1)
