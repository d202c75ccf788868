"""How commands declare their arguments and examples, and the arguments that many share."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from pecmp.errors import InputError, cause_and_remedy
from pecmp.units import parse_duration

T = TypeVar("T")
Command = Callable[..., None]

EXAMPLES: dict[Command, str] = {}


def example(line: str) -> Callable[[Command], Command]:
    """The command line that `--help` and the manual show for a command."""

    def register(command: Command) -> Command:
        EXAMPLES[command] = line
        return command

    return register


def argument(metavar: str, help: str, **more: Any) -> Any:
    return typer.Argument(metavar=metavar, help=help, **more)


def option(usage: str, help: str, panel: str | None = None, **more: Any) -> Any:
    """`usage` is its names and then, unless it is a flag or a choice, a word for its value."""
    names = [word for word in usage.split() if word.startswith("-")]
    value = " ".join(usage.split()[len(names) :]) or None
    return typer.Option(*names, metavar=value, help=help, rich_help_panel=panel, **more)


def with_groups_expanded(command: Command) -> Command:
    """A parameter whose type is a dataclass stands for an option for each of its fields."""

    @wraps(command)
    def run(**given: Any) -> None:
        _call(command, given)

    run.__signature__ = inspect.Signature(list(_expand(command)))  # type: ignore[attr-defined]
    return run


def _expand(function: Any) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(function).parameters.values():
        if is_dataclass(parameter.annotation):
            yield from _expand(parameter.annotation)
        else:
            yield parameter.replace(kind=parameter.KEYWORD_ONLY)


def _call(function: Any, given: dict[str, Any]) -> Any:
    kinds = {name: one.annotation for name, one in inspect.signature(function).parameters.items()}
    groups = {name: _call(kind, given) for name, kind in kinds.items() if is_dataclass(kind)}
    return function(**{name: given[name] for name in kinds.keys() - groups}, **groups)


Texts = list[str] | None
Json = Annotated[bool, option("--json", "Print one JSON document.")]
LabName = Annotated[str | None, option("--lab NAME", "The lab, if more than one runs.")]
NodeName = Annotated[str, argument("NODE", "A host or a switch.")]
FabricFile = Annotated[
    Path,
    argument("FILE", "A fabric: pecmp YAML, containerlab, DOT, GraphML, GML, JSON or SNDlib."),
]
PlanFile = Annotated[Path, argument("FILE", "A fabric in any format, or a compiled plan.")]
DefaultSpeed = Annotated[
    str | None, option("--default-speed RATE", "The speed of links that have none.", "Input")
]


def _role(name: str) -> Any:
    help = f"In another tool's file, take these as {name}: names or patterns, with commas."
    return option(f"--{name} NAMES", help, "Input")


@dataclass(frozen=True)
class RoleOptions:
    hosts: Annotated[Texts, _role("hosts")] = None
    switches: Annotated[Texts, _role("switches")] = None


def parsed(option: str, parse: Callable[[str], T], text: str) -> T:
    """An option's value, by a parser of pecmp.units."""
    try:
        return parse(text)
    except ValueError as error:
        cause, remedy = cause_and_remedy(error)
        raise InputError.of(f"{option}: {cause}", remedy) from None


def seconds(option: str, text: str) -> float:
    return parsed(option, parse_duration, text)


def time_limit_seconds(text: str) -> float:
    """Solvers take their limit in seconds, so here a bare number is not ambiguous."""
    return seconds("--time-limit", f"{text}s" if text[-1:].isdigit() else text)
