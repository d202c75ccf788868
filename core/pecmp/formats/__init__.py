"""Reads fabrics: pecmp's own YAML, containerlab, Graphviz DOT and GraphML."""

from dataclasses import dataclass
from os import PathLike

from pecmp.text import read_text
from pecmp.topology import Topology

__all__ = ["LoadedFabric", "load_fabric", "parse_fabric"]


@dataclass(frozen=True, slots=True)
class LoadedFabric:
    topology: Topology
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
    from pecmp.formats.draft import Draft

    draft = Draft(file)
    reader_for(text, file)(text, draft)
    return LoadedFabric(draft.finish(default_speed), tuple(draft.notes))
