"""Reads the JSON file that `pecmp reduce` takes."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import islice
from os import PathLike
from typing import Any, NoReturn

from pecmp.errors import InputError, Problem
from pecmp.text import read_text
from pecmp.weights.reduce import SMALLEST, group_problems, volume_problems

__all__ = ["GroupFile", "read_groups"]

FORMAT_VERSION = 1
MAX_GROUPS, MAX_PORTS, MAX_PROBLEMS = 100_000, 4096, 100

_KEYS = ("groups", "volumes", "version")
_SHAPE = 'write [[2, 2, 3, 5], [1, 4]] or {"groups": [[2, 2, 3, 5], [1, 4]]}'
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[][{}]|[^][{},:\s]+')


@dataclass(frozen=True, slots=True)
class GroupFile:
    groups: list[list[float]]
    volumes: list[float] | None
    ignored: tuple[str, ...]  # keys that mean nothing here


def read_groups(path: str | PathLike[str]) -> GroupFile:
    """A list of groups, or an object with `groups` and perhaps `volumes`."""
    file, text = str(path), read_text(path)

    def refuse(cause: str, remedy: str, key: str | None = None) -> NoReturn:
        raise InputError.of(cause, remedy, file, _lines(text, key)[0])

    root = _parse(text, file)
    fields = root if isinstance(root, dict) else {"groups": root}
    groups, volumes = fields.get("groups"), fields.get("volumes")
    if fields.get("version", FORMAT_VERSION) != FORMAT_VERSION:
        cause = f"version {fields['version']!r:.40} is not known"
        refuse(cause, f"this pecmp reads version {FORMAT_VERSION}", "version")
    if not isinstance(groups, list) or not groups:
        refuse("has no list of groups", _SHAPE)
    if len(groups) > MAX_GROUPS:
        refuse(f"has more groups than the limit of {MAX_GROUPS:,}", "give one switch's groups")
    if volumes is not None and not (isinstance(volumes, list) and len(volumes) == len(groups)):
        refuse("the volumes do not match the groups", f"list {len(groups)} numbers", "volumes")

    if found := list(islice(_problems(groups, volumes or []), MAX_PROBLEMS)):
        lines = {"groups": _lines(text, "groups" if root is fields else None)}
        lines["volumes"] = _lines(text, "volumes")
        raise InputError(replace(p, file=file, line=lines[key][number]) for key, number, p in found)
    return GroupFile(groups, volumes, tuple(key for key in fields if key not in _KEYS))


def _problems(groups: list[Any], volumes: list[Any]) -> Iterator[tuple[str, int, Problem]]:
    for number, group in enumerate(groups, start=1):
        if not isinstance(group, list):
            yield "groups", number, Problem(f"group {number} is not a list of weights", _SHAPE)
        elif len(group) > MAX_PORTS:
            cause = f"group {number} has more ports than the limit of {MAX_PORTS}"
            yield "groups", number, Problem(cause, "give one weight for each port of the switch")
        else:
            yield from (("groups", number, problem) for problem in group_problems(number, group))
    for number, volume in enumerate(volumes, start=1):
        yield from (("volumes", number, problem) for problem in volume_problems(number, volume))


def _parse(text: str, file: str) -> Any:
    def fields(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if _plain(key) in found:
                raise InputError.of(f"the key {key!r:.40} appears twice", "remove one", file)
            found[_plain(key)] = value
        return found

    try:
        return json.loads(text, object_pairs_hook=fields, parse_float=_float)
    except json.JSONDecodeError as error:
        cause = f"not valid JSON at column {error.colno} ({error.msg})"
        raise InputError.of(cause, _SHAPE, file, error.lineno) from None
    except RecursionError:
        raise InputError.of("is nested too deeply", _SHAPE, file) from None
    except (ValueError, ArithmeticError):
        raise InputError.of("a number has too many digits", "scale the weights", file) from None


def _float(digits: str) -> float:
    """A weight too small for a float must be refused, not read as an unused port."""
    return float(digits) or (SMALLEST / 2 if Decimal(digits) else 0.0)


def _plain(key: str) -> str:
    return key.strip().lower()


def _lines(text: str, key: str | None) -> list[int]:
    """The line of the value at a top-level key (None: the whole file), then that of each item."""
    lines: list[int] = []
    outer = 0 if key is None else 1
    depth, line, place, at_key, wanted = 0, 1, 0, True, key is None
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token in "]}":
            depth -= 1
            continue
        if depth <= outer and lines:
            break
        if wanted and depth <= outer + 1:
            line, place = line + text.count("\n", place, match.start()), match.start()
            lines.append(line)
        elif depth == outer:  # keys and values alternate
            wanted = at_key and token[0] == '"' and _plain(json.loads(token)) == key
            at_key = not at_key
        depth += token in "[{"
    return lines
