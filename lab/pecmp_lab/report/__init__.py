"""Turns an experiment's result into a JSON document and one self-contained HTML page."""

import json
from pathlib import Path

from pecmp.text import write_text
from pecmp_lab.experiments.result import Result
from pecmp_lab.report.document import to_document
from pecmp_lab.report.page import to_html

__all__ = ["to_document", "to_html", "write_report"]


def write_report(result: Result, name: str, folder: Path) -> tuple[Path, Path]:
    """Writes NAME.json and NAME.html, and returns their paths."""
    data, page = folder / f"{name}.json", folder / f"{name}.html"
    write_text(data, json.dumps(to_document(result, name), indent=1, allow_nan=False) + "\n")
    write_text(page, to_html(result))
    return data, page
