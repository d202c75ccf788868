"""`pecmp te solve` and `pecmp te demands`."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pecmp import te
from pecmp.errors import InputError
from pecmp.te_spec import Demand, Objective, PathKind, Settings, Solver, TrafficModel, UpTo
from pecmp_cli.inputs import load_topology, protect
from pecmp_cli.options import (
    DefaultSpeed,
    FabricFile,
    Json,
    RoleOptions,
    example,
    option,
    time_limit_seconds,
)
from pecmp_cli.output import print_error, print_notes

if TYPE_CHECKING:
    from pecmp.topology import Topology

_LOAD = 0.3
_DEFAULTS = Settings(objective=Objective.MAX_FLOW)


def _model(help: str) -> Any:
    return option("--model", help, "Input", case_sensitive=False)


def _setting(usage: str, help: str) -> Any:
    """Its default is None, so that `policy.te` can fill in what the command line leaves out."""
    default = getattr(_DEFAULTS, usage.split()[0].lstrip("-"))
    shown = ("up to " * isinstance(default, UpTo) + str(default)) if default else False
    return option(usage, help, "Problem", case_sensitive=False, show_default=shown)


Load = Annotated[
    float, option("--load X", "The share of all capacity that generated demands fill.", "Input")
]


@dataclass(frozen=True)
class SettingOptions:
    objective: Annotated[
        Objective | None,
        _setting(
            "--objective", "The most flow, the largest equal share, or the least-loaded worst link."
        ),
    ] = None
    solver: Annotated[
        Solver | None,
        _setting("--solver", "Only lp, a linear program, is always exact."),
    ] = None
    paths: Annotated[PathKind | None, _setting("--paths", "Which paths a demand may use.")] = None
    k: Annotated[int | None, _setting("-k --k N", "How many paths each demand may use.")] = None
    spread: Annotated[
        float | None, _setting("--spread X", "0 allows any split; 1 forces one by capacity.")
    ] = None
    gap: Annotated[float | None, _setting("--gap X", "auto: stop this near the optimum.")] = None
    partitions: Annotated[int | None, _setting("--partitions N", "pop: sub-problems.")] = None
    split: Annotated[float | None, _setting("--split X", "pop: extra pieces per demand.")] = None
    clusters: Annotated[int | None, _setting("--clusters N", "ncflow: clusters of nodes.")] = None
    seed: Annotated[int | None, _setting("--seed N", "Seeds pop and --model.")] = None


@example("pecmp te solve examples/te/mesh.yaml --plan --plot use.svg")
def solve(
    *,
    file: FabricFile,
    demands: Annotated[
        Path | None,
        option(
            "--demands FILE",
            "CSV (src,dst,demand, or a matrix) or SNDlib.",
            "Input",
            show_default="the fabric's own",
        ),
    ] = None,
    model: Annotated[TrafficModel | None, _model("Generate demands of this shape instead.")] = None,
    load: Load = _LOAD,
    default_speed: DefaultSpeed = None,
    roles: RoleOptions,
    problem: SettingOptions,
    workers: Annotated[
        int | None,
        option("--workers N", "Local processes.", "Running", min=1, max=1024, show_default="CPUs"),
    ] = None,
    scheduler: Annotated[
        str | None, option("--scheduler ADDRESS", "Solve on this Dask cluster instead.", "Running")
    ] = None,
    time_limit: Annotated[
        str | None,
        option("--time-limit TIME", "Stop then, with the best solution so far.", "Running"),
    ] = None,
    plan: Annotated[bool, option("--plan", "Also compile and verify tables for it.")] = False,
    plot: Annotated[Path | None, option("--plot FILE.svg", "Plot link utilisation.")] = None,
    as_json: Json = False,
) -> None:
    """Find how each demand, the traffic from one node to another, should split over its paths.

    For large networks, the solver pop deals the demands into smaller problems, and ncflow solves
    between and within clusters of nodes. cspf, the baseline, takes the shortest path with room.
    """
    seconds = None if time_limit is None else time_limit_seconds(time_limit)
    protect(file, plot)
    if plot and plot.suffix.lower() not in (".svg", ""):
        raise InputError.of("the plot is SVG", "end its name in .svg", str(plot))
    topology = load_topology(file, roles, default_speed=default_speed)
    settings = replace(
        topology.policy.te.settings if topology.policy.te else _DEFAULTS,
        **{name: value for name, value in asdict(problem).items() if value is not None},
    )
    if demands and model:
        raise InputError.of("both --demands and --model give demands", "leave one out")
    if model:
        wanted = te.generate_demands(topology, model, load=load, seed=settings.seed)
    else:
        wanted = _read_demands(topology, file, demands)
        if load != _LOAD:
            print_notes(["ignored --load, which scales only the demands of --model"])

    from pecmp_cli.commands.te import view

    with (
        view.progress() as show,
        te.Runner(workers=workers, scheduler=scheduler, time_limit=seconds, progress=show) as run,
    ):
        solution = te.solve(topology, wanted, settings, run)
    view.print_solver_notes(solution)
    if not solution.demands:
        if as_json:
            view.print_document(solution, None)
        remedy = "check that links join their ends" if topology.links else "the fabric has no links"
        print_error(f"none of the demands can be routed; {remedy}")
        raise typer.Exit(1)
    implementation = te.implement(topology, solution) if plan else None
    (view.print_document if as_json else view.print_summary)(solution, implementation)
    if plot:
        view.write_plot(plot, solution, implementation)
    if implementation and not implementation.report.ok:
        raise typer.Exit(1)


@example("pecmp te demands examples/te/mesh.yaml --model gravity --load 0.5")
def demands(
    file: FabricFile,
    roles: RoleOptions,
    model: Annotated[TrafficModel, _model("The shape of the demands.")] = TrafficModel.GRAVITY,
    load: Load = _LOAD,
    default_speed: DefaultSpeed = None,
    seed: Annotated[int, option("--seed N", "Seeds the random models.", "Input")] = 0,
) -> None:
    """Generate a demand matrix, and print it as CSV."""
    from pecmp.formats.demands import demands_csv

    topology = load_topology(file, roles, default_speed=default_speed)
    wanted = te.generate_demands(topology, model, load=load, seed=seed)
    print(demands_csv(wanted), end="")


def _read_demands(topology: "Topology", file: Path, path: Path | None) -> tuple[Demand, ...]:
    from pecmp.formats.sndlib import is_sndlib
    from pecmp.text import read_text

    if not path and topology.policy.te:
        return topology.policy.te.demands
    if not path and not is_sndlib(read_text(file)):
        raise InputError.of("has no demands", "pass --demands CSV or --model gravity", str(file))
    loaded = te.read_demands(path or file, topology.nodes)
    print_notes(f"{path or file}: {note}" for note in loaded.notes)
    return loaded.demands
