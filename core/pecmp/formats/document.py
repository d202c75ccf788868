"""Checks parts of a YAML file against pydantic models and words the errors, with their lines."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from pecmp.errors import cause_and_remedy
from pecmp.formats.problems import Problems, quote, suggest
from pecmp.formats.yaml_tree import parse_yaml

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


class Document:
    def __init__(self, text: str, problems: Problems) -> None:
        self.problems = problems
        self.root = parse_yaml(text, problems)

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
