"""Node names are any text; these functions order them and make them safe for the system."""

import hashlib
import re

MAX_NAME_LENGTH = 128
MAX_INTERFACE_NAME_LENGTH = 15

_INTERFACE = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]*")
_KEPT_BY_LINUX = ("lo", "all", "default")
_WITHOUT_JOINERS = dict.fromkeys((0x200C, 0x200D))  # invisible, but part of some scripts
_DIGITS = re.compile(r"([0-9]+)")
_UNSAFE = re.compile(r"[^A-Za-z0-9_-]")

NaturalKey = tuple[tuple[str | int, ...], str]


def natural_key(name: str) -> NaturalKey:
    """Sorts leaf2 before leaf10."""
    parts = _DIGITS.split(name)
    return tuple(int(part) if odd % 2 else part for odd, part in enumerate(parts)), name


def slug(name: str, length: int = 64) -> str:
    """A stand-in for `name` in a path or an interface name. Plain names stay as they are."""
    safe = _UNSAFE.sub("_", name)
    if safe == name and 0 < len(name) <= length:
        return name
    digest = hashlib.sha256(name.encode()).hexdigest()[:7]
    return f"{safe[: max(length - 8, 0)]}.{digest}"[:length]


def is_node_name(name: str) -> bool:
    printable = name.isprintable() or name.translate(_WITHOUT_JOINERS).isprintable()
    return 0 < len(name) <= MAX_NAME_LENGTH and printable and name == name.strip()


def is_interface_name(name: str) -> bool:
    """Whether Linux accepts the name, and a command line needs no quotes around it."""
    fits = len(name) <= MAX_INTERFACE_NAME_LENGTH and name not in _KEPT_BY_LINUX
    return fits and _INTERFACE.fullmatch(name) is not None


def tidy(label: str) -> str:
    """A label from another tool as a node name: on one line, printable and short enough."""
    printable = "".join(c if c.isprintable() else " " for c in label[: 8 * MAX_NAME_LENGTH])
    return " ".join(printable.split())[:MAX_NAME_LENGTH].rstrip()


def default_port_name(peer: str, number: int) -> str:
    """For the `number`th link to `peer`, counted from 1, where the file names no port."""
    suffix = f"_{number}" if number > 1 else ""
    prefix = "to-" if number == 1 else "to_"  # keeps leaf1's second link apart from "leaf1_2"
    room = MAX_INTERFACE_NAME_LENGTH - len(prefix) - len(suffix)
    return prefix + slug(peer, room) + suffix


def is_default_port_name(port: str, peer: str) -> bool:
    numbered = re.fullmatch(r"to_.*_([0-9]{1,6})", port)
    return port == default_port_name(peer, int(numbered[1]) if numbered else 1)
