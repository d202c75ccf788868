"""Reads fabrics, demands and schedules from files.

Start at `detect`, which picks a fabric's reader: pecmp's own YAML is `native`; containerlab, DOT
and GraphML are `foreign`; and `sndlib` holds demands too. Each fills in a `parsed` fabric.
"""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

from pecmp.text import read_text

if TYPE_CHECKING:  # `pecmp --help` loads `schedules`, and so this module
    from pecmp.topology import Topology

__all__ = ["LoadedFabric", "load_fabric", "parse_fabric"]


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
    from pecmp.formats.detect import reader_for
    from pecmp.formats.parsed import ParsedFabric

    fabric = ParsedFabric(file)
    reader_for(text, file)(text, fabric)
    return LoadedFabric(fabric.finish(default_speed), tuple(fabric.notes))
