"""What an experiment is given and what it returns, and how a figure of it is shown."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pecmp.drawing import Bars, Cdf, FabricView, Fault, Figure, Lines
from pecmp.units import format_quantity

__all__ = [
    "Bars",
    "Cdf",
    "FabricView",
    "Fault",
    "Headline",
    "Lines",
    "Options",
    "Result",
    "Table",
]

Cell = str | int | float | None


@dataclass(frozen=True)
class Options:
    fabric: Path | None = None  # None is the experiment's own; refuse one that cannot be used
    datapath: Literal["bpf", "scapy"] = "bpf"
    quick: bool = False  # the smallest run that still shows the effect
    seed: int = 1
    progress: Callable[[str], None] = lambda message: None
    sizes: tuple[Path, ...] = ()  # flow-size CDFs, for the experiments that draw from them


@dataclass(frozen=True)
class Table:
    """Cells hold plain numbers; `units` says, by column, how to show them (see pecmp.drawing)."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]  # None is shown as a dash, and math.inf as "never"
    units: Mapping[str, str] = field(default_factory=dict)
    caption: str = ""


@dataclass(frozen=True)
class Headline:
    """A figure that the report shows large, at the top."""

    label: str
    value: Cell
    unit: str = ""
    detail: str = ""  # such as the baseline's figure


@dataclass(frozen=True)
class Result:
    """A series keeps its colour in every figure. List baselines first: the last one stands out."""

    title: str
    summary: str  # the finding, in a sentence or two
    sections: Sequence[Table | Figure] = ()
    headlines: Sequence[Headline] = ()
    setup: Mapping[str, Cell] = field(default_factory=dict)  # how it was measured
    data: Mapping[str, Any] = field(default_factory=dict)  # raw figures, for the JSON alone
    ok: bool = True  # False if the run did not show what it set out to; the command exits 1


def show(cell: Cell, unit: str = "") -> str:
    """The same in the terminal and in the report."""
    if cell is None:
        return "–"
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    return cell if isinstance(cell, str) else format_quantity(cell, unit)


def shown_rows(table: Table) -> list[list[str]]:
    units = [table.units.get(column, "") for column in table.columns]
    return [list(map(show, row, units)) for row in table.rows]
