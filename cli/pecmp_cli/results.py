"""Prints an experiment's result and saves its report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pecmp.text import make_folder
from pecmp_cli.output import console, print_json, print_note, print_table

if TYPE_CHECKING:
    from pecmp_lab.experiments.result import Result

DEFAULT_FOLDER = Path("pecmp-reports")

OutputFolder = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="Where the HTML and JSON reports go.")
]


def prepare(folder: Path) -> None:
    """Refuses a folder that cannot be written, before a run is spent on it."""
    make_folder(folder)


def publish(result: "Result", name: str, folder: Path, as_json: bool) -> None:
    """Exits with 1 if the result is not ok."""
    from pecmp_lab.report import to_document, write_report

    if not as_json:
        _print(result)
    data, page = write_report(result, name, folder)
    if as_json:
        print_json(to_document(result, name) | {"files": {"json": str(data), "html": str(page)}})
    print_note(f"report: {page} (figures in {data.name})")
    if not result.ok:
        print_note("this run did not show what it set out to show")
        raise typer.Exit(1)


def _print(result: "Result") -> None:
    from pecmp_lab.experiments.result import Table, show, shown_rows

    out = console()
    out.print(f"\n{result.title}\n", style="bold")
    for table in result.sections:
        if isinstance(table, Table):
            print_table(table.columns, shown_rows(table), table.title)
    for headline in result.headlines:
        detail = f" ({headline.detail})" if headline.detail else ""
        out.print(f"{headline.label}: {show(headline.value, headline.unit)}{detail}")
    out.print(f"\n{result.summary}" if result.headlines else result.summary)
