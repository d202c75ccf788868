"""`pecmp experiment`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from pecmp_cli import results
from pecmp_cli.options import TESTBED, Json
from pecmp_cli.output import print_json, print_note, print_table


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=TESTBED)(experiment)


def experiment(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Leave it out to list the experiments.")
    ] = None,
    fabric: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Run on this fabric, not the usual one.")
    ] = None,
    datapath: Annotated[
        Literal["bpf", "scapy"], typer.Option(help="How switches forward.")
    ] = "bpf",
    quick: Annotated[bool, typer.Option("--quick", help="Make a short, rougher run.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the workload and the faults.")] = 1,
    sizes: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="A flow-size CDF, for experiments that draw from one."),
    ] = None,
    output: results.OutputFolder = results.DEFAULT_FOLDER,
    as_json: Json = False,
) -> None:
    """Run a feature beside its baseline on real packets, and write a report."""
    import asyncio

    from pecmp_lab import experiments
    from pecmp_lab.experiments.result import Options

    if name is None and as_json:
        print_json({"experiments": experiments.available()})
    elif name is None:
        print_table(["experiment", "shows"], experiments.available().items())
    else:
        run = experiments.find(name)
        results.prepare(output)
        options = Options(fabric, datapath, quick, seed, print_note, tuple(sizes or ()))
        result = asyncio.run(run(options))
        results.publish(result, name, output, as_json)
