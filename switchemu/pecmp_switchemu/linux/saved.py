"""What the next daemon needs and the kernel cannot tell it: the rows before they were cut down.

With them it follows routing from its first moment, whether or not a controller answers.
"""

import base64
import json
import socket
from dataclasses import dataclass, field
from pathlib import Path

from google.protobuf.message import DecodeError

from pecmp.errors import PecmpError
from pecmp_proto.tables import decode_table, encode_table
from pecmp_proto.v1 import table_pb2
from pecmp_runtime.device import BankLabel
from pecmp_runtime.logs import get_logger
from pecmp_runtime.netns import entered
from pecmp_switchemu.linux.bank import Bank

log = get_logger(__name__)

_FORMAT = 1
_SO_NETNS_COOKIE = 71


@dataclass
class Saved:
    banks: list[Bank | None] = field(default_factory=lambda: [None, None])
    active: int | None = None
    seen_daemon: bool = False  # it may be restarting just now, with the main table empty
    settings: dict[str, int] = field(default_factory=dict)  # the hash's, before we changed them


class StateFile:
    """Named after the network namespace, since it describes what is installed there."""

    def __init__(self, folder: Path, namespace: str | None) -> None:
        with entered(namespace), socket.socket(socket.AF_UNIX) as probe:
            cookie = probe.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8)
        self._path = folder / f"netns-{int.from_bytes(cookie, 'little')}.json"

    def load(self) -> Saved:
        try:
            document = json.loads(self._path.read_text())
            if document["format"] != _FORMAT:
                raise ValueError("another release wrote it")
            banks = [own and _decode_bank(n, *own) for n, own in enumerate(document["banks"])]
            return Saved(banks, document["active"], document["seen_daemon"], document["settings"])
        except FileNotFoundError:
            return Saved()
        except (OSError, ValueError, KeyError, TypeError, DecodeError, PecmpError) as error:
            log.warning("cannot adopt; starting empty", file=str(self._path), cause=str(error))
            return Saved()

    def store(self, saved: Saved) -> None:
        banks = [bank and _encode_bank(bank) for bank in saved.banks]
        draft = self._path.with_suffix(".draft")
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft.write_text(json.dumps({"format": _FORMAT, **vars(saved), "banks": banks}))
            draft.replace(self._path)
        except OSError as error:
            cause = f"cannot write {self._path}: {error.strerror}"
            raise PecmpError(cause, remedy="name another folder with --state-dir") from None

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)


def _encode_bank(bank: Bank) -> tuple[int, int, str]:
    table = base64.b64encode(encode_table(bank.table).SerializeToString())
    return bank.label.version, bank.label.cookie, table.decode()


def _decode_bank(number: int, version: int, cookie: int, table: str) -> Bank:
    message = table_pb2.NodeTable.FromString(base64.b64decode(table))
    return Bank(number, BankLabel(version, cookie), decode_table(message))
