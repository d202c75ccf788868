"""Loads the fabric or the plan that a command was given."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from pecmp.errors import InputError
from pecmp.units import parse_speed
from pecmp_cli.options import RoleOptions, parsed
from pecmp_cli.output import print_note, print_notes

if TYPE_CHECKING:
    from pecmp.plan import Plan
    from pecmp.topology import Topology

_AS_IN_THE_FILE = RoleOptions()


def load_topology(
    path: Path,
    roles: RoleOptions = _AS_IN_THE_FILE,
    *,
    default_speed: str | None = None,
    warnings: list[str] | None = None,
) -> "Topology":
    """Reads a fabric in any format, and says on standard error what was inferred or ignored.

    The reader's warnings are also added to `warnings`.
    """
    from pecmp.formats import load_fabric

    speed = None if default_speed is None else parsed("--default-speed", parse_speed, default_speed)
    hosts, switches = roles.hosts or (), roles.switches or ()
    loaded = load_fabric(path, default_speed=speed, hosts=hosts, switches=switches)
    print_notes(f"{path}: {note}" for note in loaded.notes)
    for warning in loaded.warnings:
        print_note(f"warning: {path}: {warning}")
    if warnings is not None:
        warnings += loaded.warnings
    return loaded.topology


def load_source(
    path: Path, roles: RoleOptions = _AS_IN_THE_FILE, warnings: list[str] | None = None
) -> "Topology | Plan":
    """Reads a plan file, or a fabric in any format."""
    from pecmp import planfile

    if not planfile.is_plan_file(path):
        return load_topology(path, roles, warnings=warnings)
    if roles.hosts or roles.switches:
        cause = "--hosts and --switches cannot change a compiled plan"
        raise InputError.of(cause, "give the file that it came from", str(path))
    return planfile.load(path)


def load_plan(
    path: Path,
    previous: "Plan | None" = None,
    roles: RoleOptions = _AS_IN_THE_FILE,
    warnings: list[str] | None = None,
) -> "Plan":
    """Reads a plan file, or compiles a fabric."""
    from pecmp.compiler import compile_fabric
    from pecmp.plan import Plan

    source = load_source(path, roles, warnings)
    return source if isinstance(source, Plan) else compile_fabric(source, previous)


def protect(path: Path, output: Path | None) -> None:
    """Refuses to write a command's output over the fabric that it reads."""
    if output and os.path.realpath(output) == os.path.realpath(path):
        raise InputError.of("the output would replace the fabric", "choose another name", str(path))
