"""Shows a result's figures the same way in the terminal and in the page."""

from pecmp.units import format_quantity
from pecmp_lab.experiments.result import Cell, Table


def show(cell: Cell, unit: str = "") -> str:
    if cell is None:
        return "–"
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    return cell if isinstance(cell, str) else format_quantity(cell, unit)


def shown_rows(table: Table) -> list[list[str]]:
    units = [table.units.get(column, "") for column in table.columns]
    return [list(map(show, row, units)) for row in table.rows]
