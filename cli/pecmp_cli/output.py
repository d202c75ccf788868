"""Printing. Markup is off everywhere, so that a node called `[red]` stays text."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from pecmp.wording import listing

if TYPE_CHECKING:
    from rich.console import Console

ROWS_SHOWN = 40


def console(*, stderr: bool = False) -> "Console":
    from rich.console import Console

    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else 200
    return Console(stderr=stderr, width=width, markup=False, highlight=False, emoji=False)


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, default=str, allow_nan=False))


def print_note(message: str) -> None:
    """Progress and remarks go to standard error, which keeps standard output for the result."""
    print(message, file=sys.stderr, flush=True)


def print_notes(notes: Iterable[object]) -> None:
    for note in notes:
        print_note(f"note: {note}")


def print_error(message: str) -> None:
    print_note(f"error: {message}")


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None
) -> None:
    from rich import box
    from rich.table import Column, Table

    columns = (Column(header, overflow="fold") for header in headers)  # never cut a path short
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    print(f"\n{title}" if title else "")
    console().print(table)
    print()


def some(names: Sequence[str]) -> str:
    return listing(names, ROWS_SHOWN)
