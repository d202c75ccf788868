"""Loads the fabric that a command was given."""

from pathlib import Path
from typing import TYPE_CHECKING

from pecmp_cli.output import print_note

if TYPE_CHECKING:
    from pecmp.topology import Topology


def load(path: Path, *, default_speed: int | None = None) -> "Topology":
    """Reads a fabric in any format, and says on standard error what was inferred or ignored."""
    from pecmp.formats import load_fabric

    loaded = load_fabric(path, default_speed=default_speed)
    for note in loaded.notes:
        print_note(f"note: {path}: {note}")
    return loaded.topology
