"""Plots the link utilisation of a traffic-engineering solution."""

from pathlib import Path

from pecmp.drawing import Bars, Cdf, to_svg
from pecmp.te import Implementation, Solution
from pecmp.text import write_text
from pecmp_cli.output import print_note

_BARS = 10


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
    busiest = {name: values[:_BARS] for name, values in series.items()}
    figures = (
        Cdf("Link utilisation", series, "Utilisation", "%", "Share of links"),
        Bars("The busiest links", names[:_BARS], busiest, "Utilisation", "%"),
    )
    write_text(path, to_svg(*figures))
    print_note(f"wrote {path}")
