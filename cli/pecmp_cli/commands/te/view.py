"""Shows a traffic-engineering solve: its progress, and its solution as text, JSON or a plot."""

import json
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from pecmp.drawing import Bars, Cdf, to_svg
from pecmp.te import Demand, Implementation, Objective, Solution
from pecmp.te.workers import Progress
from pecmp.te_spec import Solver
from pecmp.text import write_text
from pecmp.units import format_quantity
from pecmp.wording import counted, listing
from pecmp_cli.output import print_note, print_notes, print_table

_QUIET_SECONDS = 2.0  # a solve that ends sooner shows no progress
_LINKS_SHOWN, _PATHS_SHOWN = 10, 20
_POOR_GAP = 0.1


@contextmanager
def progress() -> Iterator[Progress]:
    """One changing line on a terminal, else a line now and then, even while a solver is silent."""
    terminal, start, finished = sys.stderr.isatty(), time.monotonic(), threading.Event()
    status = "preparing"

    def hear(stage: str, done: int, total: int | None) -> None:
        nonlocal status
        status = f"{stage}, {done:,} of {total:,}" if total and total > 1 else stage

    def show() -> None:
        pause = _QUIET_SECONDS
        while not finished.wait(pause):
            line, pause = f"{time.monotonic() - start:.0f} s: {status}", 0.25 if terminal else 3
            print(
                f"\r\x1b[K{line}" if terminal else f"{line}\n", end="", file=sys.stderr, flush=True
            )
        if terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield hear
    finally:
        finished.set()
        thread.join()


def print_solver_notes(solution: Solution) -> None:
    print_notes(solution.notes)
    if solution.timed_out:
        print_note("note: stopped at --time-limit; this is the best flow found by then")
    elif solution.settings.solver is Solver.POP and solution.gap > _POOR_GAP:
        print_note("note: pop needs many small demands; try more --split or fewer --partitions")
    if solution.max_utilisation > 1 + 1e-6:
        print_note("note: the demands overload the fabric; max-flow shows how much of them fits")


def print_summary(solution: Solution, implementation: Implementation | None) -> None:
    _print_busiest(solution, implementation)
    path_count = int((solution.flow > 0).sum())
    if 0 < path_count <= _PATHS_SHOWN:
        rows = ((" > ".join(path.nodes), _rate(path.flow)) for path in solution.paths())
        print_table(("path", "flow"), rows)
    settings = solution.settings
    bound = (_rate if settings.objective is Objective.MAX_FLOW else _share)(solution.bound)
    print(
        f"Carries {_rate(solution.total_flow)} of {_rate(solution.total_demand)} "
        f"for {counted(len(solution.demands), 'demand')} on {counted(path_count, 'path')}; "
        f"the worst-served gets {_share(solution.min_share)}.\n"
        f"{settings.objective} by {settings.solver} in {sum(solution.seconds.values()):.2f} s: "
        f"feasible, and within {solution.gap:.2%} of the optimum (bound {bound})."
    )
    if solution.unroutable:
        print(f"Unroutable demands: {len(solution.unroutable):,}; --json lists them.")
    if implementation:
        print(
            f"Worst link: {_share(solution.max_utilisation)} as solved, "
            f"{_share(implementation.max_utilisation)} as implemented, "
            f"{_share(implementation.max_ecmp_utilisation)} under ECMP."
        )
        _print_verdict(implementation)


def _print_busiest(solution: Solution, implementation: Implementation | None) -> None:
    if implementation:
        cables = sorted(implementation.cables, key=lambda cable: -cable.implemented)
        rows = [
            (f"{c.src} > {c.dst}", c.port, *map(_share, (c.solved, c.implemented, c.ecmp)))
            for c in cables[:_LINKS_SHOWN]
        ]
        print_table(("busiest links", "port", "solved", "implemented", "ECMP"), rows)
    elif links := sorted((x for x in solution.links if x.load), key=lambda x: -x.utilisation):
        rows = [
            (f"{x.src} > {x.dst}", _rate(x.capacity), _rate(x.load), _share(x.utilisation))
            for x in links[:_LINKS_SHOWN]
        ]
        print_table(("busiest links", "capacity", "load", "utilisation"), rows)


def _print_verdict(implementation: Implementation) -> None:
    report = implementation.report
    print_notes(implementation.plan.notes)
    for verdict, findings in (("FAILED", report.failures), ("warning", report.warnings)):
        for finding in findings:
            print(f"{verdict}: {finding}")
    verified = "fit, reach every destination and never loop" if report.ok else "failed to verify"
    print(f"The tables {verified}. Failover guarantee: {report.guarantee}.")
    if points := report.single_points:
        print(f"Some flows have no way round {listing(points)}.")


def print_document(solution: Solution, implementation: Implementation | None) -> None:
    """Streams the paths, one to a line: a large WAN has a million."""
    document = {
        "ok": implementation.report.ok if implementation else bool(solution.demands),
        "objective": solution.settings.objective,
        "solver": solution.settings.solver,
        "settings": asdict(solution.settings),
        "value": solution.value,
        "bound": solution.bound,
        "gap": solution.gap,
        "timed_out": solution.timed_out,
        "total_demand": solution.total_demand,
        "total_flow": solution.total_flow,
        "min_share": solution.min_share,
        "max_utilisation": solution.max_utilisation,
        "unroutable": list(map(_demand, solution.unroutable)),
        "notes": solution.notes,
        "seconds": solution.seconds,
        "links": [{**link._asdict(), "utilisation": link.utilisation} for link in solution.links],
    }
    if implementation:
        document["implemented"] = {
            "max_utilisation": implementation.max_utilisation,
            "max_ecmp_utilisation": implementation.max_ecmp_utilisation,
            "cables": [cable._asdict() for cable in implementation.cables],
            "notes": implementation.plan.notes,
            "guarantee": implementation.report.guarantee,
            "single_points_of_failure": [
                {"kind": fault.kind, "nodes": fault.nodes}
                for fault in implementation.report.single_points
            ],
            "failures": list(map(str, implementation.report.failures)),
            "warnings": list(map(str, implementation.report.warnings)),
        }
    write = sys.stdout.write
    write(json.dumps(document, indent=2, allow_nan=False).removesuffix("\n}") + ',\n  "paths": [')
    for number, path in enumerate(solution.paths()):
        write(f"{',' if number else ''}\n    {json.dumps(path._asdict(), allow_nan=False)}")
    write("\n  ]\n}\n")


def write_plot(path: Path, solution: Solution, implementation: Implementation | None) -> None:
    if implementation:
        cables = sorted(implementation.cables, key=lambda cable: -cable.implemented)
        names = [f"{cable.src} > {cable.dst}" for cable in cables]
        series = {
            "ECMP": [cable.ecmp for cable in cables],
            "as solved": [cable.solved for cable in cables],
            "as implemented": [cable.implemented for cable in cables],
        }
    else:
        links = sorted(solution.links, key=lambda link: -link.utilisation)
        names = [f"{link.src} > {link.dst}" for link in links]
        series = {"as solved": [link.utilisation for link in links]}
    busiest = {name: values[:_LINKS_SHOWN] for name, values in series.items()}
    figures = (
        Cdf("Link utilisation", series, "Utilisation", "%", "Share of links"),
        Bars("The busiest links", names[:_LINKS_SHOWN], busiest, "Utilisation", "%"),
    )
    write_text(path, to_svg(*figures))
    print_note(f"wrote {path}")


def _demand(demand: Demand) -> dict[str, object]:
    return {"src": demand.src, "dst": demand.dst, "demand": demand.rate}


def _rate(value: float) -> str:
    return format_quantity(value, "bit/s")


def _share(value: float) -> str:
    return f"{value:.1%}"
