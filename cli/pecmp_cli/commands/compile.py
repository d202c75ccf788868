"""`pecmp compile`: tables and their cost."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pecmp.wording import counted, listing
from pecmp_cli import fabric, plans
from pecmp_cli.options import ANALYSE, Json
from pecmp_cli.output import print_json, print_note, print_table

if TYPE_CHECKING:
    from pecmp.table import Group, NodeTable

_SLOTS_SHOWN = 16


def register(app: typer.Typer) -> None:
    app.command("compile", rich_help_panel=ANALYSE)(compile_command)


def compile_command(
    file: plans.PlanFile,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="PLAN", help="Write the plan here.")
    ] = None,
    show: Annotated[
        str | None, typer.Option(metavar="NODE", help="Print this node's matrices too.")
    ] = None,
    json: Json = False,
) -> None:
    """Compile a fabric into group matrices, and report what they cost."""
    from pecmp import planfile
    from pecmp.summary import summarise
    from pecmp.text import write_text

    fabric.protect(file, output)
    plan = plans.load(file)
    matrices = list(_matrices(plan.table(show))) if show else []
    if output:
        write_text(output, planfile.dumps(plan))
        print_note(f"wrote {output}")
    summary = summarise(plan)
    if json:
        print_json(summary | ({"matrices": matrices} if show else {}))
        return
    _print_summary(summary)
    for matrix in matrices:
        rows = [(listing(row["selectors"]), _slots(row["ports"])) for row in matrix["rows"]]
        print_table(("selectors", "slots"), rows, f"{show} to {listing(matrix['prefixes'])}")


def _print_summary(summary: dict[str, Any]) -> None:
    counts, selectors = summary["topology"], summary["selectors"]
    sizes = map(counted, counts.values(), ("host", "switch", "link"))
    print(f"{summary['name']}: {', '.join(sizes)}")
    print(f"plan {summary['digest'][:12]}")
    kinds = ", ".join(f"{selectors[k]} {k}" for k in ("offset", "hop", "bucket") if selectors[k])
    bits = f"{selectors['bits']} bits for both banks"
    print(f"selectors: {kinds or 'none'}, in {selectors['field']} ({bits})")
    for bank, codes in enumerate(selectors["banks"]):
        print(f"  bank {bank}: {listing(codes) or 'no code points'}")
    alike: dict[tuple[object, ...], list[str]] = {}
    for name, own in summary["switches"].items():
        used = (_of(own[what], own["limits"][what]) for what in ("groups", "members"))
        row = own["tier"], own["routes"], *used, f"{own['oversubscription']:.3f}"
        alike.setdefault(row, []).append(name)
    headers = "switches", "tier", "routes", "groups", "members", "oversubscription"
    rows = [(listing(names, 4), *row) for row, names in sorted(alike.items(), key=_tier)]
    print_table(headers, rows)
    print("Groups and members count both banks.")
    for note in summary["notes"]:
        print(f"note: {note}")


def _matrices(table: "NodeTable") -> Iterator[dict[str, Any]]:
    def names(row: "Group") -> list[str]:
        return [table.ports[port].name for port in row]

    for route in table.routes:
        selectors: list[list[int]] = [[] for _ in route.matrix.rows]
        for selector in range(table.selectors.count):
            selectors[route.matrix.row_index(selector)].append(selector)
        rows = zip(selectors, route.matrix.rows, strict=True)
        yield {
            "prefixes": route.prefixes,
            "rows": [{"selectors": own, "ports": names(row)} for own, row in rows],
        }


def _slots(ports: Sequence[str]) -> str:
    if len(ports) <= _SLOTS_SHOWN:
        return " ".join(ports)
    return listing([f"{port}×{count}" for port, count in Counter(ports).items()])


def _of(used: int, limit: int | None) -> str:
    return str(used) if limit is None else f"{used} of {limit}"


def _tier(item: tuple[tuple[Any, ...], list[str]]) -> int:
    return int(item[0][0])
