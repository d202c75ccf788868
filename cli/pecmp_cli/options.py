"""Arguments that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from pecmp.errors import InputError, cause_and_remedy
from pecmp.units import parse_duration

T = TypeVar("T")

# Sections of `pecmp --help`.
ANALYSE = "Design and check a fabric"
OPERATE = "Operate a running fabric"
TESTBED = "Try it in namespaces"
DAEMONS = "Daemons"
PANELS = (TESTBED, ANALYSE, OPERATE, DAEMONS)

Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
FabricFile = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="A fabric: pecmp YAML, containerlab, DOT, GraphML or SNDlib."
    ),
]
LabName = Annotated[
    str | None, typer.Option("--lab", metavar="NAME", help="The lab, if more than one runs.")
]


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
