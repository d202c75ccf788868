"""Writes docs/performance.md from the benchmarks' docstrings and figures.

The introduction, and all from `CLOSING` on, are edited in the page itself.
"""

import ast
import re
import statistics
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from benchmarks.harness import TARGET, Figure

FOLDER = Path(__file__).parent
PAGE = FOLDER.parent / "docs/performance.md"
PARTS = {
    "Path health": ("health", "health_streams", "health_cost", "health_calm"),
    "Failover": ("recovery", "healing", "succession"),
    "Cost on hosts and switches": ("agent", "datapath", "switch", "linux", "following"),
    "Load balancing": ("balance", "wcmp"),
    "Large fabrics": ("compiler", "lanes", "rollout", "reduce"),
    "The lab": ("lab", "delay"),
    "Traffic engineering": ("te", "te_models", "te_networks", "te_kdl", "te_overload", "te_tables"),
    "Rotor networks": ("ucmp_flows", "ucmp"),
}
NAMES = [name for names in PARTS.values() for name in names]
COLUMNS = ("what", "pecmp", "compared with", "baseline", "ratio")
CLOSING = "## Running the benchmarks"
# The command under a table also says whose table it is, so a heading may change freely.
REPEAT = "To repeat it: `make bench ONLY={}`"


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def spread(samples: Sequence[float], unit: str) -> str:
    median = f"{number(statistics.median(samples))} {unit}".rstrip()
    if len(samples) == 1:
        return median
    return f"{median} ({number(min(samples))}–{number(max(samples))}, n={len(samples)})"


def cells(figure: Figure) -> tuple[str, ...]:
    ours, baseline = (spread(side, figure.unit) for side in (figure.ours, figure.baseline))
    return figure.what, ours, figure.beside, baseline, f"{figure.ratio:.3g}"


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (columns, ["---"] * len(columns), *rows))


def heading_and_method(name: str) -> tuple[str, str]:
    """Read from the source, since importing every benchmark is slow."""
    docstring = ast.get_docstring(ast.parse((FOLDER / f"bench_{name}.py").read_text())) or ""
    heading, _, method = docstring.partition("\n\n")
    return heading.removesuffix("."), method


def rewritten(page: str, measured: Mapping[str, Sequence[Figure]]) -> str:
    """The page with today's texts. A benchmark that measured nothing keeps its figures."""
    found = re.findall(r"((?:^\|.*\n)+)\n" + REPEAT.format(r"(\w+)"), page, re.MULTILINE)
    tables = {name: text.strip() for text, name in found}
    for name, figures in measured.items():
        if figures:
            rows = (
                (*cells(f)[:2], "", "", "") if f.beside == TARGET else cells(f) for f in figures
            )
            tables[name] = table(COLUMNS, rows)
    blocks = [page.partition("\n## ")[0].strip()]
    for part, names in PARTS.items():
        blocks.append(f"## {part}")
        for name in names:
            heading, method = heading_and_method(name)
            figures_text = tables.get(name, table(COLUMNS, ()))
            blocks += f"### {heading}", method, figures_text, REPEAT.format(name)
    return "\n\n".join([*blocks, page[page.index(CLOSING) :]])
