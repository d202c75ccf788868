"""Tells the formats apart. A reader is imported only when a file needs it."""

from collections.abc import Callable

from pecmp.formats.draft import Draft

Reader = Callable[[str, Draft], None]
"""Adds what the text states, and what is wrong with it, to the draft."""


def reader_for(text: str, file: str) -> Reader:
    return _read_yaml


def _read_yaml(text: str, draft: Draft) -> None:
    from pecmp.formats.document import Document
    from pecmp.formats.native import read_native

    read_native(Document(text, draft.problems), draft)
