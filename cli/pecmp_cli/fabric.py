"""Loads the fabric that a command was given."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from pecmp.errors import InputError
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


def protect(path: Path, output: Path | None) -> None:
    """Refuses to write a command's output over the fabric that it reads."""
    if output and os.path.realpath(output) == os.path.realpath(path):
        raise InputError.of("the output would replace the fabric", "choose another name", str(path))
