"""`pecmp demo` and `pecmp experiment`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from pecmp.text import make_folder
from pecmp_cli.interrupts import run_interruptibly
from pecmp_cli.options import Json, argument, example, option
from pecmp_cli.output import console, print_json, print_note, print_table

if TYPE_CHECKING:
    from pecmp_lab.experiments.result import Result

_REPORTS = Path("pecmp-reports")

Folder = Annotated[Path, option("--output -o DIR", "Where the HTML and JSON reports go.")]
Quick = Annotated[bool, option("--quick", "Make a shorter, rougher run.")]


@example("sudo pecmp demo")
def demo(quick: Quick = False, output: Folder = _REPORTS, as_json: Json = False) -> None:
    """Break a leaf switch under real TCP flows, and compare recovery with and without pecmp."""
    from pecmp_lab.doctor import require_lab_support

    require_lab_support()
    make_folder(output)  # before a run is spent on it

    from pecmp_lab.experiments import failover
    from pecmp_lab.experiments.result import Options

    result = run_interruptibly(failover.run(Options(quick=quick, progress=print_note)))
    _publish(result, "demo", output, as_json)


@example("sudo pecmp experiment wcmp --quick")
def experiment(
    name: Annotated[str | None, argument("NAME", "Leave it out to list the experiments.")] = None,
    fabric: Annotated[
        Path | None, option("--fabric FILE", "Run on this fabric, not the experiment's own.")
    ] = None,
    datapath: Annotated[
        Literal["bpf", "scapy"], option("--datapath", "Forward in the kernel, or slowly in Python.")
    ] = "bpf",
    quick: Quick = False,
    seed: Annotated[int, option("--seed N", "Seeds the workload and the faults.", min=0)] = 1,
    sizes: Annotated[
        list[Path] | None, option("--sizes FILE", "balance: a distribution (CDF) of flow sizes.")
    ] = None,
    output: Folder = _REPORTS,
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
        make_folder(output)
        options = Options(fabric, datapath, quick, seed, print_note, tuple(sizes or ()))
        result = asyncio.run(run(options))
        _publish(result, name, output, as_json)


def _publish(result: "Result", name: str, folder: Path, as_json: bool) -> None:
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
