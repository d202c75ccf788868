"""`pecmp graph`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from pecmp.errors import InputError
from pecmp.text import write_text
from pecmp_cli import fabric, plans
from pecmp_cli.options import ANALYSE, Json
from pecmp_cli.output import print_json, print_note

_BY_SUFFIX = {".svg": "svg", ".dot": "dot", ".gv": "dot", ".mmd": "mermaid", ".mermaid": "mermaid"}


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=ANALYSE)(graph)


def graph(
    file: plans.PlanFile,
    format: Annotated[
        Literal["svg", "dot", "mermaid"] | None,
        typer.Option(help="By default it follows the output's suffix, or is SVG."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write here, not to stdout."),
    ] = None,
    flow: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="SRC DST", help="Show a TCP flow's path before and after a re-path."),
    ] = None,
    sport: Annotated[int, typer.Option(min=1, max=65535, help="Its source port.")] = 40000,
    dport: Annotated[int, typer.Option(min=1, max=65535, help="Its destination port.")] = 80,
    ipv6: Annotated[bool, typer.Option("--ipv6", "-6", help="The flow uses IPv6.")] = False,
    as_json: Json = False,
) -> None:
    """Draw a fabric as SVG, DOT or Mermaid."""
    from pecmp import planfile
    from pecmp.drawing import FabricView, to_svg
    from pecmp.drawing.fabric import repath_view
    from pecmp.drawing.graph_text import to_dot, to_mermaid

    chosen = format or (_BY_SUFFIX.get(output.suffix.lower()) if output else "svg")
    if chosen is None:
        remedy = "end it in .svg, .dot or .mmd, or give --format"
        raise InputError.of("the name does not tell the format", remedy, str(output))
    fabric.protect(file, output)
    if flow:
        view = repath_view(plans.load(file), *flow, sport, dport, ipv6=ipv6)
        print_note(view.caption)
    else:
        topology = (
            planfile.load(file).topology if planfile.is_plan_file(file) else fabric.load(file)
        )
        view = FabricView(topology.name, topology)
    text = to_svg(view) if chosen == "svg" else (to_dot if chosen == "dot" else to_mermaid)(view)
    if output:
        write_text(output, text)
    if as_json:
        print_json({"format": chosen, "graph": text, "before": view.before, "after": view.after})
    elif not output:
        print(text, end="")
