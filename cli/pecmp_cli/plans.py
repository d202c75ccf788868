"""Gets the plan that a command was given, as a plan file or as a fabric to compile."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pecmp_cli import fabric

if TYPE_CHECKING:
    from pecmp.plan import Plan

PlanFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A fabric in any format, or a compiled plan.")
]


def load(path: Path, previous: "Plan | None" = None) -> "Plan":
    from pecmp import planfile
    from pecmp.compiler import compile_fabric

    if planfile.is_plan_file(path):
        return planfile.load(path)
    return compile_fabric(fabric.load(path), previous)
