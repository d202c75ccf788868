"""`pecmp export`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from pecmp.errors import InputError
from pecmp.text import make_folder, write_text
from pecmp_cli import fabric, plans
from pecmp_cli.options import ANALYSE, Json
from pecmp_cli.output import print_json, print_note

if TYPE_CHECKING:
    from pecmp.plan import Plan


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=ANALYSE)(export)


def export(
    file: plans.PlanFile,
    format: Annotated[Literal["linux", "sonic"], typer.Option(help="The kind of device.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="Write the files here, not to stdout."),
    ] = None,
    switch: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this switch. May be repeated.")
    ] = None,
    match: Annotated[
        Literal["dscp", "fwmark"] | None,
        typer.Option(help="linux: `dscp` needs iproute2 6.13, and `fwmark` needs nftables."),
    ] = None,
    classes: Annotated[
        int | None,
        typer.Option(min=1, max=255, help="sonic: the switches' forwarding classes, if not 8."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write verified configuration for Linux routers or SONiC switches."""

    from pecmp.export import Match, export_linux, export_sonic
    from pecmp.export.sonic import YANG_CLASSES

    if (match and format != "linux") or (classes and format != "sonic"):
        other = "--classes" if format == "linux" else "--match"
        raise InputError.of(f"{other} means nothing for {format}", "leave it out")
    if format == "linux":
        plan = plans.load(file)
        files = export_linux(plan, switch or (), Match(match) if match else None)
    else:
        plan = _plan_for_sonic(file)
        files = export_sonic(plan, switch or (), classes or YANG_CLASSES)
    if output:
        make_folder(output)
        for name, text in files.items():
            write_text(output / name, text)
        print_note(f"wrote {len(files)} files to {output}")
    if as_json:
        print_json({"ok": True, "format": format, "plan": plan.digest, "files": files})
    elif not output:
        print("\n".join(f"# ==> {name} <==\n{text}" for name, text in files.items()), end="")


def _plan_for_sonic(file: Path) -> "Plan":
    from pecmp import planfile
    from pecmp.compiler import compile_fabric
    from pecmp.export import for_sonic

    if planfile.is_plan_file(file):
        return planfile.load(file)
    asked = fabric.load(file)
    held = for_sonic(asked)
    if held.policy != asked.policy:
        remedy = f"set `offsets: subsets` in the policy of {file}, for the hosts to match"
        print_note(f"note: SONiC cannot hold rotated rows, so these are subsets; {remedy}")
    return compile_fabric(held)
