"""What the commands that talk to a controller share."""

import os
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from pecmp.errors import InputError
from pecmp.wording import counted, listing
from pecmp_cli import fabric
from pecmp_cli.daemon_options import DEFAULT_CONTROLLER
from pecmp_cli.output import print_json, print_note, print_table

if TYPE_CHECKING:
    from pecmp.plan import Plan
    from pecmp.topology import Topology
    from pecmp_proto.v1.operator_pb2 import ChangeOptions, Outcome, TableCost, TableDiff
    from pecmp_runtime.endpoint import Endpoint
    from pecmp_runtime.operator import Operator

T = TypeVar("T")

ControllerAddress = Annotated[
    str | None,
    typer.Option(
        "--controller",
        metavar="ADDRESS",
        help="unix:PATH or HOST:PORT. By default $PECMP_CONTROLLER, the one running lab, or "
        f"{DEFAULT_CONTROLLER}.",
    ),
]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Show the difference and its table cost; change nothing.")
]
Reason = Annotated[str, typer.Option("--reason", metavar="TEXT", help="A note for the history.")]

_ROWS_SHOWN = 40


def find_controller(
    lab: str | None, controller: str | None, tls: Path | None = None, insecure: bool = False
) -> "Endpoint":
    from pecmp_runtime.endpoint import Endpoint

    if lab is not None and controller is not None:
        raise InputError.of("--lab and --controller both name a controller", "give only one")
    if lab is None and controller is None:
        controller = os.environ.get("PECMP_CONTROLLER") or None
    if controller is None:
        from pecmp_lab.registry import find_lab, lab_names

        controller = DEFAULT_CONTROLLER
        if lab is not None or lab_names():
            own = find_lab(lab).endpoint
            controller, tls = own.address, tls or own.tls
    return Endpoint(controller, tls, insecure)


def ask(endpoint: "Endpoint", request: Callable[["Operator"], Awaitable[T]]) -> T:
    import asyncio

    from pecmp_runtime.operator import Operator

    async def connect_and_ask() -> T:
        async with Operator(endpoint) as operator:
            return await request(operator)

    return asyncio.run(connect_and_ask())


def change_options(dry_run: bool, reason: str) -> "ChangeOptions":
    from pecmp_runtime.operator import ChangeOptions

    return ChangeOptions(dry_run=dry_run, reason=reason)


def load_source(path: Path) -> "Topology | Plan":
    """Reads a plan file, or a fabric in any format."""
    from pecmp import planfile

    return planfile.load(path) if planfile.is_plan_file(path) else fabric.load(path)


def print_outcome(outcome: "Outcome", dry_run: bool, as_json: bool) -> None:
    from pecmp_proto.documents import to_plain

    for note in outcome.notes:
        print_note(f"note: {note}")
    if outcome.lagging:
        print_note(
            f"warning: not known to be on version {outcome.version}: {some(outcome.lagging)}"
        )
    if as_json:
        print_json({"ok": True, "dry_run": dry_run, **to_plain(outcome)})
        return
    for change in outcome.changes:
        print(change)
    if outcome.tables:
        _print_tables(list(outcome.tables))
    tables = counted(outcome.tables_changed, "table")
    if not outcome.changed:
        print(f"Nothing to do: version {outcome.version} is already so.")
    elif dry_run:
        print(f"Dry run: the plan verifies, and {tables} would change.")
    else:
        print(f"Version {outcome.version} is live: {tables} changed in {outcome.seconds:.2f} s.")


def some(names: Sequence[str]) -> str:
    return listing(names, _ROWS_SHOWN)


def _print_tables(tables: "list[TableDiff]") -> None:
    def cost(table: "TableDiff", part: Callable[["TableCost"], int]) -> str:
        if not table.HasField("cost_after"):
            return ""
        return f"{part(table.cost_before)} -> {part(table.cost_after)}"

    tables.sort(key=lambda table: not table.HasField("cost_after"))  # switches first
    rows = [
        (
            table.node,
            f"+{table.prefixes_added} -{table.prefixes_removed} ~{table.prefixes_changed}",
            cost(table, lambda used: used.groups),
            cost(table, lambda used: used.members),
        )
        for table in tables[:_ROWS_SHOWN]
    ]
    print_table(("node", "prefixes", "groups", "members"), rows)
    if len(tables) > len(rows):
        print(f"and {len(tables) - len(rows)} more; --json lists them all")
