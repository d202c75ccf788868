"""Turns an experiment's result into a JSON document and one self-contained HTML page."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from importlib.metadata import version
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from pecmp.drawing import Figure, draw
from pecmp.drawing.charts import WIDTH
from pecmp.drawing.svg import Palette
from pecmp.text import write_text
from pecmp.topology import Topology
from pecmp_lab.experiments.result import (
    Bars,
    Cdf,
    FabricView,
    Lines,
    Result,
    Table,
    show,
    shown_rows,
)

__all__ = ["to_document", "to_html", "write_report"]

FORMAT = "pecmp-report"
FORMAT_VERSION = 1

KINDS = {Table: "table", Lines: "lines", Cdf: "cdf", Bars: "bars", FabricView: "fabric"}
_NARROW_TABLE_COLUMNS = 4


def write_report(result: Result, name: str, folder: Path) -> tuple[Path, Path]:
    """Writes NAME.json and NAME.html, and returns their paths."""
    data, page = folder / f"{name}.json", folder / f"{name}.html"
    write_text(data, json.dumps(to_document(result, name), indent=1, allow_nan=False) + "\n")
    write_text(page, to_html(result))
    return data, page


def to_document(result: Result, name: str) -> dict[str, Any]:
    """Numbers are in base units, and one that is not finite becomes null."""
    return {"format": FORMAT, "version": FORMAT_VERSION, "experiment": name, **_plain(result)}


def to_html(result: Result) -> str:
    """The page runs no script and fetches nothing."""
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


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Topology):
        nodes = [{"name": node.name, "tier": node.tier} for node in value.nodes.values()]
        links = [{"ends": [link.a, link.b], "speed": link.speed} for link in value.links]
        return {"name": value.name, "nodes": nodes, "links": links}
    if is_dataclass(value):
        kind = {"kind": KINDS[type(value)]} if type(value) in KINDS else {}
        return kind | {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):  # NumPy's arrays and booleans
        return _plain(value.tolist())
    return [_plain(item) for item in value] if isinstance(value, Iterable) else str(value)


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
