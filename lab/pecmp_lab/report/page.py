"""The HTML report. It runs no script and fetches nothing."""

from importlib.metadata import version
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from pecmp.drawing import Figure, draw
from pecmp.drawing.charts import WIDTH
from pecmp.drawing.svg import Palette
from pecmp_lab.experiments.result import Result, Table
from pecmp_lab.report.cells import show, shown_rows

_NARROW_TABLE_COLUMNS = 4


def to_html(result: Result) -> str:
    palette = Palette()
    cards = [_figure(s, palette) if not isinstance(s, Table) else {} for s in result.sections]
    for card, section in zip(cards, result.sections, strict=True):
        if isinstance(section, Table):
            card.update(_table(section, palette))
        card.update(title=section.title, caption=section.caption)
    _widen_lone_cards(cards)
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    template = environment.get_template("page.html")
    return template.render(result=result, cards=cards, show=show, version=version("pecmp"))


def _figure(figure: Figure, palette: Palette) -> dict[str, Any]:
    picture = draw(figure, palette)
    # The serialiser has escaped all text in the picture.
    return {"svg": Markup(picture.markup(figure.title)), "wide": picture.width > 1.25 * WIDTH}


def _table(table: Table, palette: Palette) -> dict[str, Any]:
    numeric = [
        any(not isinstance(cell, str | None) for row in table.rows for cell in row[i : i + 1])
        for i in range(len(table.columns))
    ]
    return {
        "svg": None,
        "columns": table.columns,
        "rows": shown_rows(table),
        "numeric": numeric,
        "colours": palette.assigned,
        "wide": len(table.columns) > _NARROW_TABLE_COLUMNS,
    }


def _widen_lone_cards(cards: list[dict[str, Any]]) -> None:
    """Cards go two to a row; one without a partner takes the row, which leaves no hole."""
    waiting = None
    for card in [*cards, {"wide": True}]:
        if card["wide"] and waiting:
            waiting["wide"] = True
        waiting = None if card["wide"] or waiting else card
