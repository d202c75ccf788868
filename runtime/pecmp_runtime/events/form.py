"""Events as MQTT topics and payloads. docs/events.md is the specification."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Any
from urllib.parse import quote, unquote

from pecmp.names import is_node_name

FORMAT = 1
MAX_EVENTS = 256  # in one message
MAX_PAYLOAD_BYTES = 2**17

_WORD = re.compile(r"[a-z_]{1,32}")
_MAX_SECONDS = 2**34  # a date that every library can still show


class MalformedError(ValueError):
    """A message is not in the form."""


@dataclass(frozen=True, slots=True)
class Event:
    node: str
    time: float  # seconds since 1970, by the node's clock
    kind: str
    cause: str
    protocol: int
    local: str
    local_port: int
    remote: str
    remote_port: int
    old_row: int | None  # None for a hop row
    new_row: int
    seconds: float = 0.0  # how long the connection stalled, or the lane was out


def topic(prefix: str, node: str | None = None) -> str:
    """A node's topic or, without one, the filter for all nodes."""
    return f"{prefix}/v{FORMAT}/events/{'+' if node is None else topic_level(node)}"


def topic_level(node: str) -> str:
    return quote(node, safe="")


def node_of(topic: str) -> str:
    return unquote(topic.rpartition("/")[2])


def encode(node: str, events: Sequence[Event]) -> bytes:
    entries = [{name: getattr(event, name) for name in _CHECKS} for event in events]
    message = {"format": FORMAT, "node": node, "events": entries}
    return json.dumps(message, separators=(",", ":")).encode()


def decode(prefix: str, received_on: str, payload: bytes) -> list[Event]:
    """Unknown keys, kinds and causes pass, so that the form can grow."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise MalformedError(f"larger than {MAX_PAYLOAD_BYTES} bytes")
    try:
        message = json.loads(payload)
    except (ValueError, RecursionError):
        raise MalformedError("not JSON") from None
    _field(message, "format", lambda value: type(value) is int and value == FORMAT)
    node = _field(message, "node", lambda value: isinstance(value, str) and is_node_name(value))
    if received_on != topic(prefix, node):  # or a broker's access rules would bind nobody
        raise MalformedError("not on its node's topic")
    entries = _field(message, "events", lambda v: isinstance(v, list) and len(v) <= MAX_EVENTS)
    return [
        Event(node, **{name: _field(entry, name, check) for name, check in _CHECKS.items()})
        for entry in entries
    ]


def _field(document: object, name: str, check: Callable[[Any], object]) -> Any:
    if not (isinstance(document, dict) and name in document and check(document[name])):
        raise MalformedError(f"no valid {name}")
    return document[name]


def _is_seconds(value: object) -> bool:
    number = isinstance(value, int | float) and not isinstance(value, bool)
    return number and 0 <= value < _MAX_SECONDS  # type: ignore[operator]


def _is_short(value: object) -> bool:
    return type(value) is int and 0 <= value < 2**16


def _is_word(value: object) -> bool:
    return isinstance(value, str) and _WORD.fullmatch(value) is not None


def _is_address(value: object) -> bool:
    try:  # an IPv6 zone could hold any text
        return isinstance(value, str) and "%" not in value and ip_address(value) is not None
    except ValueError:
        return False


_CHECKS: dict[str, Callable[[Any], bool]] = {
    "time": _is_seconds,
    "kind": _is_word,
    "cause": _is_word,
    "protocol": _is_short,
    "local": _is_address,
    "local_port": _is_short,
    "remote": _is_address,
    "remote_port": _is_short,
    "old_row": lambda value: value is None or _is_short(value),
    "new_row": _is_short,
    "seconds": _is_seconds,
}
