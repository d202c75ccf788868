"""`pecmp te solve` and `pecmp te demands`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pecmp import te
from pecmp.errors import InputError
from pecmp.te_spec import Demand, Objective, PathKind, Settings, Solver, TrafficModel
from pecmp.units import parse_speed
from pecmp_cli import fabric
from pecmp_cli.options import ANALYSE, FabricFile, Json, parsed, time_limit_seconds
from pecmp_cli.output import print_note

if TYPE_CHECKING:
    from pecmp.topology import Topology

_DEFAULTS = Settings(objective=Objective.MAX_FLOW)


def _option(section: str, help: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=help, rich_help_panel=section, case_sensitive=False, **more)


def _setting(name: str, help: str, *names: str) -> Any:
    """Its default is None, so that `policy.te` can fill in what the command line leaves out."""
    default = getattr(_DEFAULTS, name)
    return _option("Problem", help, *names, show_default=str(default) if default else False)


DefaultSpeed = Annotated[
    str | None, _option("Input", "For links that have no speed.", metavar="RATE")
]
Load = Annotated[
    float, _option("Input", "The share of all capacity that a model's demands would fill.")
]


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Traffic engineering: split demands over paths.", no_args_is_help=True)
    group.command()(solve)
    group.command("demands")(write_demands)
    app.add_typer(group, name="te", rich_help_panel=ANALYSE)


def solve(
    file: FabricFile,
    demands: Annotated[
        Path | None,
        _option("Input", "CSV (src,dst,demand, or square) or SNDlib.", show_default="FILE's own"),
    ] = None,
    model: Annotated[TrafficModel | None, _option("Input", "Generate demands instead.")] = None,
    load: Load = 0.3,
    default_speed: DefaultSpeed = None,
    objective: Annotated[Objective | None, _setting("objective", "What to optimise.")] = None,
    solver: Annotated[Solver | None, _setting("solver", "Only lp is always exact.")] = None,
    paths: Annotated[PathKind | None, _setting("paths", "The candidate paths.")] = None,
    k: Annotated[int | None, _setting("k", "Paths per demand.", "-k", "--k")] = None,
    spread: Annotated[float | None, _setting("spread", "From 0 (free) to 1 (all paths).")] = None,
    gap: Annotated[float | None, _setting("gap", "auto: how near the optimum.")] = None,
    partitions: Annotated[int | None, _setting("partitions", "pop: sub-problems.")] = None,
    split: Annotated[float | None, _setting("split", "pop: extra pieces per demand.")] = None,
    clusters: Annotated[int | None, _setting("clusters", "ncflow: clusters.")] = None,
    seed: Annotated[int | None, _setting("seed", "For pop and for --model.")] = None,
    workers: Annotated[
        int | None, _option("Running", "Local processes.", min=1, max=1024, show_default="CPUs")
    ] = None,
    scheduler: Annotated[
        str | None, _option("Running", "Run sub-problems on Dask.", metavar="ADDRESS")
    ] = None,
    time_limit: Annotated[
        str | None, _option("Running", "Then settle for the best so far.", metavar="DURATION")
    ] = None,
    plan: Annotated[
        bool, typer.Option("--plan", help="Also fit tables, verify them and show their loads.")
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.svg", help="Plot link utilisation.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Find how each demand should split over its paths."""
    seconds = None if time_limit is None else time_limit_seconds(time_limit)
    fabric.protect(file, plot)
    if plot and plot.suffix.lower() not in (".svg", ""):
        raise InputError.of("the plot is SVG", "end its name in .svg", str(plot))
    topology = _load(file, default_speed)
    given: dict[str, Any] = {
        "objective": objective, "solver": solver, "paths": paths, "k": k, "spread": spread,
        "gap": gap, "partitions": partitions, "split": split, "clusters": clusters, "seed": seed,
    }  # fmt: skip
    settings = replace(
        topology.policy.te.settings if topology.policy.te else _DEFAULTS,
        **{name: value for name, value in given.items() if value is not None},
    )
    if demands and model:
        raise InputError.of("both --demands and --model give demands", "leave one out")
    if model:
        wanted = te.generate_demands(topology, model, load=load, seed=settings.seed)
    else:
        wanted = _read_demands(topology, file, demands)

    from pecmp_cli import te_plot, te_progress, te_view

    with (
        te_progress.progress() as show,
        te.Runner(workers=workers, scheduler=scheduler, time_limit=seconds, progress=show) as run,
    ):
        solution = te.solve(topology, wanted, settings, run)
    te_view.print_notes(solution)
    implementation = te.implement(topology, solution) if plan else None
    (te_view.print_document if as_json else te_view.print_summary)(solution, implementation)
    if plot:
        te_plot.write_plot(plot, solution, implementation)
    if implementation and not implementation.report.ok:
        raise typer.Exit(1)


def write_demands(
    file: FabricFile,
    model: Annotated[TrafficModel, _option("Input", "The matrix's shape.")] = TrafficModel.GRAVITY,
    load: Load = 0.3,
    default_speed: DefaultSpeed = None,
    seed: Annotated[int, _option("Input", "For the random models.")] = 0,
) -> None:
    """Print a synthetic demand matrix as CSV."""
    from pecmp.formats.demands import demands_csv

    wanted = te.generate_demands(_load(file, default_speed), model, load=load, seed=seed)
    print(demands_csv(wanted), end="")


def _load(file: Path, default_speed: str | None) -> "Topology":
    speed = None if default_speed is None else parsed("--default-speed", parse_speed, default_speed)
    return fabric.load(file, default_speed=speed)


def _read_demands(topology: "Topology", file: Path, path: Path | None) -> tuple[Demand, ...]:
    from pecmp.formats.sndlib import is_sndlib
    from pecmp.text import read_text

    if not path and topology.policy.te:
        return topology.policy.te.demands
    if not path and not is_sndlib(read_text(file)):
        raise InputError.of("has no demands", "pass --demands CSV or --model gravity", str(file))
    loaded = te.read_demands(path or file, topology.nodes)
    for note in loaded.notes:
        print_note(f"note: {path or file}: {note}")
    return loaded.demands
