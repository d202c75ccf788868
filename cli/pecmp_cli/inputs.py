"""Loads the fabric or the plan that a command was given."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from pecmp.errors import InputError
from pecmp_cli.output import print_notes

if TYPE_CHECKING:
    from pecmp.plan import Plan
    from pecmp.topology import Topology


def load_topology(path: Path, *, default_speed: int | None = None) -> "Topology":
    """Reads a fabric in any format, and says on standard error what was inferred or ignored."""
    from pecmp.formats import load_fabric

    loaded = load_fabric(path, default_speed=default_speed)
    print_notes(f"{path}: {note}" for note in loaded.notes)
    return loaded.topology


def load_source(path: Path) -> "Topology | Plan":
    """Reads a plan file, or a fabric in any format."""
    from pecmp import planfile

    return planfile.load(path) if planfile.is_plan_file(path) else load_topology(path)


def load_plan(path: Path, previous: "Plan | None" = None) -> "Plan":
    """Reads a plan file, or compiles a fabric."""
    from pecmp.compiler import compile_fabric
    from pecmp.plan import Plan

    source = load_source(path)
    return source if isinstance(source, Plan) else compile_fabric(source, previous)


def protect(path: Path, output: Path | None) -> None:
    """Refuses to write a command's output over the fabric that it reads."""
    if output and os.path.realpath(output) == os.path.realpath(path):
        raise InputError.of("the output would replace the fabric", "choose another name", str(path))
