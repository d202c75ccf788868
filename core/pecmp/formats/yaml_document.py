"""YAML whose values remember their lines, checked in parts against pydantic models.

Scalars stay text, so a node called `no` or `1.10` keeps its name; the schema gives them types.
The tree is built from the parser's events, which lets the limits stop a hostile file early.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, BeforeValidator, ValidationError
from pydantic_core import ErrorDetails

from pecmp.errors import cause_and_remedy
from pecmp.formats.problems import Problems, quote, suggest

T = TypeVar("T")
Model = TypeVar("Model", bound=BaseModel)
Location = tuple[str | int, ...]

_MAX_ERRORS = 10_000

# What to write instead, by the start of pydantic's error type.
_EXPECTED = {
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "finite": "a number",
    "string": "a name",
    "model": "a mapping of keys to values",
    "dict": "a mapping of keys to values",
    "list": "a list",
    "tuple": "a list",
    "ip_v4": "an IPv4 address without a prefix length",
    "ip_v6": "an IPv6 address without a prefix length",
    "enum": "{expected}",
    "literal": "{expected}",
    "greater_than_equal": "at least {ge}",
    "greater_than": "more than {gt}",
    "less_than_equal": "at most {le}",
    "too_short": "at least {min_length} items",
    "too_long": "at most {max_length} items",
}

MAX_DEPTH = 32
MAX_VALUES = 1_000_000  # an alias counts as everything that it stands for

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_CHARACTERS_PER_VALUE = 64  # so that aliases of one long text count too
_MERGE = "<<"
_HINTS = (
    (re.compile(r"^ *\t", re.MULTILINE), "indent with spaces, not tabs"),
    (re.compile("\N{NO-BREAK SPACE}"), "replace the no-break spaces with plain ones"),
    (re.compile("^```", re.MULTILINE), "remove the Markdown fence"),
)


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


AnyCase = Annotated[T, BeforeValidator(_lower)]
"""For an enumeration, so that `CRC32` reads as `crc32`."""


class Document:
    def __init__(self, text: str, problems: Problems) -> None:
        self.problems = problems
        self.root = _parse(text, problems)

    def line(self, *location: str | int) -> int:
        """The line of a value or, if it is absent, of the nearest one that would hold it."""
        value, line = self.root, 1
        for step in location:
            with suppress(AttributeError, LookupError, TypeError):
                value, line = value[step], value.lines[step]
        return line

    def complain(self, cause: str, remedy: str, *location: str | int) -> None:
        self.problems.add(cause, remedy, self.line(*location))

    def check(self, model: type[Model], value: Any, *location: str | int) -> Model | None:
        """Records every problem and returns what is left without the faulty keys, if anything.

        So a link with a bad speed still joins its ends, and causes no further errors.
        """
        try:
            return model.model_validate(value)
        except ValidationError as error:
            if error.error_count() > _MAX_ERRORS:  # each one would cost a kilobyte to look at
                cause = f"{error.error_count():,} keys or values are wrong"
                self.problems.stop(cause, "check that this is the right file", self.line(*location))
            details = error.errors(include_url=False)
        for detail in details:
            self.complain(*_explain(model, detail, location), *location, *detail["loc"])
        if not isinstance(value, dict):
            return None
        faulty = {detail["loc"][0] for detail in details if detail["loc"]}
        try:
            return model.model_validate({k: v for k, v in value.items() if k not in faulty})
        except ValidationError:
            return None


def _explain(model: type[BaseModel], detail: ErrorDetails, at: Location) -> tuple[str, str]:
    kind, context = detail["type"], detail.get("ctx", {})
    keys = [_shown(step) for step in (*at, *detail["loc"]) if isinstance(step, str)]
    path, parent = ".".join(keys) or "the file", ".".join(keys[:-1])
    if kind == "extra_forbidden":
        key, known = str(detail["loc"][-1]), _keys_at(model, detail["loc"][:-1])
        cause = f"unknown key {quote(key)}" + (f" in {parent}" if parent else "")
        return cause, suggest(key, known, f"use one of {', '.join(known)}")
    if kind == "missing":
        return f"{path} is missing", "add it"
    if kind == "value_error":
        cause, remedy = cause_and_remedy(context["error"])
        return f"{path}: {cause}", remedy
    cause = f"{path} cannot be {quote(detail['input'])}"
    if kind in ("too_short", "too_long"):
        cause = f"{path} has a length of {len(detail['input'])}"
    for start, expected in _EXPECTED.items():
        if kind.startswith(start):
            return cause, "give " + expected.format(**context)
    return cause, detail["msg"][0].lower() + detail["msg"][1:]


def _shown(key: str) -> str:
    return key if key.isprintable() and len(key) <= 60 else quote(key)


def _keys_at(model: type[BaseModel], location: Location) -> list[str]:
    for step in location:
        if isinstance(step, str) and step in model.model_fields:
            model = next(_models_in(model.model_fields[step].annotation), model)
    return [field.alias or name for name, field in model.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)


class YamlList(list[Any]):
    __slots__ = ("lines",)
    lines: list[int]


class YamlMapping(dict[str, Any]):
    __slots__ = ("lines",)
    lines: dict[str, int]


def _parse(text: str, problems: Problems) -> Any:
    """The file's one document, or None if it is empty."""
    try:
        return _Composer(yaml.parse(text, _LOADER), problems).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        remedy = "check the indentation, brackets and quotes"
        if error.context and error.context_mark and error.context_mark.line + 1 != line:
            remedy += f" from line {error.context_mark.line + 1} on"
        nearby = "\n".join(text.split("\n", line)[max(line - 2, 0) : line])
        remedy = next((hint for sign, hint in _HINTS if sign.search(nearby)), remedy)
        problems.stop(f"not valid YAML: {error.problem}", remedy, line)
    except yaml.reader.ReaderError as error:
        index = text.find(chr(error.character))
        cause = f"YAML does not allow the character U+{error.character:04X}"
        problems.stop(cause, "remove it", text.count("\n", 0, max(index, 0)) + 1)


class _Composer:
    def __init__(self, events: Iterator[Any], problems: Problems) -> None:
        self._events = events
        self._problems = problems
        self._anchors: dict[str, tuple[Any, int]] = {}  # the value, and how many it holds
        self._values = 0

    def document(self) -> Any:
        root = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                value = self._value(event, 0)
                if root is not None and value is not None:
                    cause = "a second YAML document starts here"
                    self._problems.stop(cause, "keep one document in a file", _line(event))
                root = root if value is None else value
        return root

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        before = self._values
        self._count(1, event)
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else event.value
            self._count(len(event.value) // _CHARACTERS_PER_VALUE, event)
        elif depth == MAX_DEPTH:
            cause = f"nesting is deeper than the limit of {MAX_DEPTH}"
            self._problems.stop(cause, "check the brackets and the indentation", _line(event))
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._list(depth + 1)
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            cause = f"the alias {quote(event.anchor)} has no complete anchor before it"
            self._problems.stop(cause, "define the anchor first, or quote the text", _line(event))
        value, size = self._anchors[event.anchor]
        self._count(size, event)
        return value

    def _count(self, values: int, event: Any) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            cause = f"there are more values than the limit of {MAX_VALUES:,}, counting aliases"
            self._problems.stop(cause, "use a generated form, or fewer aliases", _line(event))

    def _list(self, depth: int) -> YamlList:
        items = YamlList()
        items.lines = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            items.append(self._value(event, depth))
            items.lines.append(_line(event))
        return items

    def _mapping(self, depth: int) -> YamlMapping:
        mapping = YamlMapping()
        mapping.lines = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key, value = self._value(event, depth), self._value(next(self._events), depth)
            if not isinstance(key, str):
                cause = f"a key must be text, not {quote(key)}"
                self._problems.add(cause, "put it in quotes", _line(event))
            elif key in mapping:
                cause = f"duplicate key {quote(key)}, first on line {mapping.lines[key]}"
                self._problems.add(cause, "rename or remove one", _line(event))
            else:
                mapping[key], mapping.lines[key] = value, _line(event)
        if _MERGE in mapping:
            self._merge(mapping)
        return mapping

    def _merge(self, mapping: YamlMapping) -> None:
        sources, line = mapping.pop(_MERGE), mapping.lines.pop(_MERGE)
        for source in sources if isinstance(sources, list) else [sources]:
            if not isinstance(source, YamlMapping):
                self._problems.add(f"cannot merge {quote(source)}", "merge only mappings", line)
                continue
            for key, value in source.items():
                if key not in mapping:
                    mapping[key], mapping.lines[key] = value, source.lines[key]


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1
