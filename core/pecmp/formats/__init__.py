"""Reads fabrics, demands and schedules from files.

pecmp's own YAML is `native`; containerlab, DOT and GraphML are `foreign`; `sndlib` holds demands
too. Each of these fills in a `parsed` fabric, and is imported only when a file needs it.
"""

import re
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

from pecmp.errors import InputError
from pecmp.text import read_text

if TYPE_CHECKING:  # `pecmp --help` loads this package
    from pecmp.formats.parsed import ParsedFabric
    from pecmp.topology import Topology

__all__ = ["LoadedFabric", "load_fabric", "parse_fabric"]

_XML = r"\s*+<(?!<)"
_DOT = r"(?is)(?:\s++|//[^\n]*+|#[^\n]*+|/\*.*?\*/)*+(?:strict\s++)?(?:di)?graph\b(?!\s*:)"


@dataclass(frozen=True, slots=True)
class LoadedFabric:
    topology: "Topology"
    notes: tuple[str, ...] = ()  # what was inferred or ignored


def load_fabric(path: str | PathLike[str], *, default_speed: int | None = None) -> LoadedFabric:
    """Reads a fabric in any format, or raises one InputError that holds every problem.

    `default_speed`, in bit/s, goes to the links for which the file gives none.
    """
    return parse_fabric(read_text(path), str(path), default_speed=default_speed)


def parse_fabric(
    text: str, file: str = "fabric.yaml", *, default_speed: int | None = None
) -> LoadedFabric:
    """The same for text. `file` appears in errors and names a fabric that has no name."""
    from pecmp.formats.parsed import ParsedFabric

    fabric = ParsedFabric(file)
    _read_any_format(text, file, fabric)
    return LoadedFabric(fabric.finish(default_speed), tuple(fabric.notes))


def _read_any_format(text: str, file: str, fabric: "ParsedFabric") -> None:
    """Tells the formats apart by their content."""
    from pecmp.formats.sndlib import is_sndlib, read_sndlib
    from pecmp.planfile import is_plan

    if is_plan(text):
        remedy = "give the fabric file that it came from"
        raise InputError.of("this is a compiled plan", remedy, file)
    if is_sndlib(text):
        read_sndlib(text, fabric)
    elif re.match(_XML, text):
        from pecmp.formats.foreign.graphml import read_graphml

        read_graphml(text, fabric)
    elif re.match(_DOT, text) or (file.lower().endswith((".dot", ".gv")) and text.strip()):
        from pecmp.formats.foreign.dot import read_dot

        read_dot(text, fabric)
    else:
        from pecmp.formats.foreign.containerlab import read_containerlab
        from pecmp.formats.native import read_native
        from pecmp.formats.yaml_document import Document

        document = Document(text, fabric.problems)
        is_containerlab = isinstance(document.root, dict) and "topology" in document.root
        (read_containerlab if is_containerlab else read_native)(document, fabric)
