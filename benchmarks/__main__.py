"""Runs benchmarks by name, or all, and with --write puts the figures in docs/performance.md."""

import argparse
import importlib
import os
import sys
from collections.abc import Mapping, Sequence

from benchmarks import page
from benchmarks.harness import Figure
from benchmarks.page import NAMES, PAGE
from pecmp.errors import PecmpError
from scripts.tools import search_path


def target(figure: Figure) -> str:
    bounds = (("≥", figure.at_least), ("≤", figure.at_most))
    text = ", ".join(f"{sign} {bound:.3g}" for sign, bound in bounds if bound is not None)
    return text + ("" if figure.met else " **missed**")


def show(name: str, figures: Sequence[Figure]) -> None:
    """The targets are for developers, so they appear here and not in the page."""
    rows = [(*page.cells(figure), target(figure)) for figure in figures]
    absent = f"Nothing measured; see Public data in {PAGE.name}."
    body = page.table((*page.COLUMNS, "target"), rows) if rows else absent
    print(f"## {page.heading_and_method(name)[0]} ({name})\n\n{body}\n", flush=True)


def write(measured: Mapping[str, Sequence[Figure]]) -> None:
    PAGE.write_text(page.rewritten(PAGE.read_text(), measured))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    parser.add_argument(
        "--write-text",
        action="store_true",
        help="update only its headings and methods; run nothing",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark {', '.join(sorted(unknown))}; there are {', '.join(NAMES)}")
    if arguments.write_text:
        write({})
        return
    os.environ["PATH"] = search_path()
    failures = []
    for name in arguments.names or NAMES:
        try:
            figures = importlib.import_module(f"benchmarks.bench_{name}").run()
        except PecmpError as error:
            failures.append(f"{name} measured nothing: {error}")
            continue
        show(name, figures)
        if arguments.write:
            write({name: figures})
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main()
