"""`pecmp demo`."""

from typing import Annotated

import typer

from pecmp_cli import results
from pecmp_cli.interrupts import run_interruptibly
from pecmp_cli.options import TESTBED, Json
from pecmp_cli.output import print_note


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=TESTBED)(demo)


def demo(
    quick: Annotated[bool, typer.Option("--quick", help="Make a shorter, rougher run.")] = False,
    output: results.OutputFolder = results.DEFAULT_FOLDER,
    as_json: Json = False,
) -> None:
    """Break a leaf under real TCP flows, and compare ECMP, random re-pathing and P-ECMP."""
    from pecmp_lab.doctor import require_lab_support

    require_lab_support()
    results.prepare(output)

    from pecmp_lab.experiments import failover
    from pecmp_lab.experiments.result import Options

    result = run_interruptibly(failover.run(Options(quick=quick, progress=print_note)))
    results.publish(result, "demo", output, as_json)
