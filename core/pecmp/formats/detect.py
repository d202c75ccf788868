"""Tells the formats apart by their content. A reader is imported only when a file needs it."""

import re
from collections.abc import Callable

from pecmp.errors import InputError
from pecmp.formats.parsed import ParsedFabric
from pecmp.formats.sndlib import is_sndlib, read_sndlib
from pecmp.planfile import is_plan

Reader = Callable[[str, ParsedFabric], None]
"""Adds what the text states, and what is wrong with it, to the fabric."""

_XML = re.compile(r"\s*+<(?!<)")
_DOT = re.compile(
    r"(?:\s++|//[^\n]*+|#[^\n]*+|/\*.*?\*/)*+(?:strict\s++)?(?:di)?graph\b(?!\s*:)",
    re.IGNORECASE | re.DOTALL,
)


def reader_for(text: str, file: str) -> Reader:
    if is_plan(text):
        raise InputError.of(
            "this is a compiled plan", "give the fabric file that it came from", file
        )
    if is_sndlib(text):
        return read_sndlib
    if _XML.match(text):
        from pecmp.formats.foreign.graphml import read_graphml

        return read_graphml
    if _DOT.match(text) or (file.lower().endswith((".dot", ".gv")) and text.strip()):
        from pecmp.formats.foreign.dot import read_dot

        return read_dot
    return _read_yaml


def _read_yaml(text: str, fabric: ParsedFabric) -> None:
    from pecmp.formats.foreign.containerlab import read_containerlab
    from pecmp.formats.native import read_native
    from pecmp.formats.yaml_document import Document

    document = Document(text, fabric.problems)
    is_containerlab = isinstance(document.root, dict) and "topology" in document.root
    (read_containerlab if is_containerlab else read_native)(document, fabric)
