"""Reads what `lldpctl -f json` or `-f json0` printed on one node.

`json0` makes a list of everything. `json` does so only where there are several, and uses the names
of interfaces and systems as keys.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from pecmp.errors import InputError
from pecmp.names import natural_key, tidy
from pecmp.packet import Address
from pecmp.text import find_files, read_text

_COMMAND = "save the output of `lldpctl -f json` on that node"
_OTHER_FILES = (".yaml", ".yml", ".md", ".svg", ".sh", ".py")
_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")  # as `jq -C` and `script` leave
_DOCUMENT = re.compile(r"^[ \t]*(?=\{)", re.MULTILINE)
_OTHER_FORMATS = {
    "plain": re.compile(r"^LLDP neighbors:", re.MULTILINE),
    "keyvalue": re.compile(r"^lldp\.\S+=", re.MULTILINE),
    "xml": re.compile(r"<lldp\b"),
}
_MEDIUM = re.compile(r"(\d{1,5}(?:[.p]\d)?)(G)?(?:igE?)?-?base", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Chassis:
    id: str
    name: str  # empty if it gives none
    description: str
    addresses: tuple[Address, ...]
    is_station: bool  # it says that it neither routes nor bridges


@dataclass(frozen=True, slots=True)
class Neighbour:
    local_port: str
    protocol: str
    chassis: Chassis
    port_id: str
    port_id_type: str  # such as ifname, mac or local
    port_description: str
    speed: int | None
    bond: str  # the id of the far port's bond or port channel; empty if it is in none


@dataclass(frozen=True)
class Dump:
    file: Path
    neighbours: tuple[Neighbour, ...]
    own: Chassis | None = None  # if the output of `lldpcli show chassis` is there too


def find_dumps(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for its files, and for those of its folders."""

    def inside(folder: Path) -> list[Path]:
        return [p for p in find_files(folder, "[!.]*") if p.suffix.lower() not in _OTHER_FILES]

    found: list[Path] = []
    for path in paths:
        entries = inside(path) if path.is_dir() else [path]
        files = [f for entry in entries for f in (inside(entry) if entry.is_dir() else [entry])]
        if not files:
            remedy = "save each node's `lldpctl -f json` there, as NODE.json"
            raise InputError.of("holds no file to read", remedy, str(path))
        found += files
    return sorted({f.resolve(): f for f in found}.values(), key=lambda f: natural_key(str(f)))


def read_dump(file: Path) -> Dump:
    text = _TERMINAL_CODES.sub("", read_text(file))
    documents = list(_documents(text, str(file)))
    tables = [document["lldp"] for document in documents if "lldp" in document]
    if len(tables) > 1:
        cause = f"holds {len(tables)} lists of neighbours"
        raise InputError.of(cause, "keep one node's latest in each file", str(file))
    if not tables:
        other = next((name for name, sign in _OTHER_FORMATS.items() if sign.search(text)), None)
        cause = f"is in lldpctl's {other} format" if other else "holds no list of LLDP neighbours"
        raise InputError.of(cause if text.strip() else "is empty", _COMMAND, str(file))
    neighbours = []
    for port, entry in _interfaces(tables[0]):
        neighbours.append(neighbour := _neighbour(port, entry))
        if not (neighbour.local_port and (neighbour.chassis.id or neighbour.chassis.name)):
            cause = f"neighbour {len(neighbours)} lacks an interface or a chassis"
            raise InputError.of(cause, _COMMAND, str(file))
    own = (_chassis(_one(d["local-chassis"])) for d in documents if "local-chassis" in d)
    return Dump(file, tuple(neighbours), next(own, None))


def _documents(text: str, file: str) -> Iterator[dict[str, Any]]:
    """Skips what a terminal adds before and after: banners, prompts and the command itself."""
    decoder, position = json.JSONDecoder(object_pairs_hook=_with_repeats, strict=False), 0
    while start := _DOCUMENT.search(text, position):
        try:
            document, position = decoder.raw_decode(text, start.end())
        except json.JSONDecodeError as error:
            cut = not text[error.pos :].strip() or error.msg.startswith("Unterminated")
            cause = "is cut short" if cut else f"is not JSON ({error.msg.lower()})"
            raise InputError.of(cause, _COMMAND, file, error.lineno) from None
        except (RecursionError, ValueError):
            raise InputError.of("is not what lldpctl prints", _COMMAND, file) from None
        if isinstance(printed := document.get("stdout"), str):  # as `ansible --tree` saves it
            yield from _documents(printed, file)
        yield document


def _with_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Some versions of lldpd repeat a key where others make a list."""
    values = defaultdict(list)
    for key, value in pairs:
        values[key].append(value)
    return {key: own[0] if len(own) == 1 else own for key, own in values.items()}


def _interfaces(table: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    for entry in (one for part in _all(table) for one in _all(_one(part).get("interface"))):
        if "chassis" in _one(entry) or not _one(entry):
            yield _text(_one(entry).get("name")), _one(entry)
        else:
            yield from ((name, _one(one)) for name, own in _one(entry).items() for one in _all(own))


def _neighbour(local_port: str, entry: dict[str, Any]) -> Neighbour:
    port = _one(entry.get("port"))
    medium = _MEDIUM.match(_text(_one(port.get("auto-negotiation")).get("current")))
    speed = medium and float(medium[1].lower().replace("p", ".")) * (1e9 if medium[2] else 1e6)
    return Neighbour(
        tidy(local_port),
        _text(entry.get("via")).upper(),
        _chassis(entry),
        _text(port.get("id")),
        _text(_one(port.get("id")).get("type")),
        _text(port.get("descr")),
        round(speed) if speed else None,
        _text(port.get("aggregation")).lstrip("0"),
    )


def _chassis(parent: dict[str, Any]) -> Chassis:
    chassis = _one(parent.get("chassis"))
    name = _text(chassis.get("name"))
    if len(chassis) == 1 and not name and not _text(chassis.get("id")):
        [(name, fields)] = chassis.items()
        chassis = _one(fields)
    addresses = []
    for text in map(_text, _all(chassis.get("mgmt-ip"))):
        with suppress(ValueError):
            addresses.append(ip_address(text))
    capabilities = map(_one, _all(chassis.get("capability")))
    enabled = {_text(one.get("type")) for one in capabilities if one.get("enabled") in (True, "on")}
    return Chassis(
        _text(chassis.get("id")).lower(),
        tidy(name),
        _text(chassis.get("descr")),
        tuple(one for one in addresses if not (one.is_link_local or one.is_loopback)),
        "Station" in enabled and enabled.isdisjoint(("Router", "Bridge")),
    )


def _all(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _one(value: Any) -> dict[str, Any]:
    first = next(iter(_all(value)), None)
    return first if isinstance(first, dict) else {}


def _text(value: Any) -> str:
    first = next(iter(_all(value)), None)
    first = first.get("value") if isinstance(first, dict) else first
    return tidy(str(first)) if isinstance(first, str | int) else ""
