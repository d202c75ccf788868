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
