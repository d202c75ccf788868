"""Runs benchmarks by name, or all, and with --write puts the figures in docs/performance.md."""

import argparse
import importlib
import inspect
import pkgutil
import re
import statistics
from collections.abc import Sequence
from pathlib import Path

from benchmarks.harness import Figure

FOLDER = Path(__file__).parent
PAGE = FOLDER.parent / "docs/performance.md"
NAMES = [m.name[6:] for m in pkgutil.iter_modules([str(FOLDER)]) if m.name.startswith("bench_")]


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def spread(samples: Sequence[float], unit: str) -> str:
    median = f"{number(statistics.median(samples))} {unit}"
    if len(samples) == 1:
        return median
    return f"{median} ({number(min(samples))}–{number(max(samples))}, n={len(samples)})"


def table_row(figure: Figure) -> str:
    bounds = (("≥", figure.at_least), ("≤", figure.at_most))
    target = ", ".join(f"{sign} {bound:.3g}" for sign, bound in bounds if bound is not None)
    cells = (
        figure.what,
        spread(figure.ours, figure.unit),
        figure.beside,
        spread(figure.baseline, figure.unit),
        f"{figure.ratio:.3g}",
        target + ("" if figure.met else " **missed**"),
    )
    return f"| {' | '.join(cells)} |"


def section(name: str) -> str:
    module = importlib.import_module(f"benchmarks.bench_{name}")
    header = "| what | pecmp | beside | baseline | ratio | target |\n" + "| --- " * 6 + "|"
    rows = "\n".join(map(table_row, module.run()))
    return f"## {name}\n\n{inspect.getdoc(module)}\n\n{header}\n{rows}\n"


def write(name: str, text: str) -> None:
    introduction, *sections = re.split(r"^(?=## )", PAGE.read_text(), flags=re.MULTILINE)
    kept = [s for s in sections if not s.startswith(f"## {name}\n")]
    parts = (part.strip() for part in (introduction, *sorted([*kept, text])))
    PAGE.write_text("\n\n".join(parts) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark {', '.join(sorted(unknown))}; there are {', '.join(NAMES)}")
    for name in arguments.names or NAMES:
        text = section(name)
        print(text, flush=True)
        if arguments.write:
            write(name, text)


if __name__ == "__main__":
    main()
