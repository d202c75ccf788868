"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

# Sections of `pecmp --help`.
ANALYSE = "Design and check a fabric"
OPERATE = "Operate a running fabric"
TESTBED = "Try it in namespaces"
DAEMONS = "Daemons"
PANELS = (TESTBED, ANALYSE, OPERATE, DAEMONS)

Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
FabricFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A fabric: pecmp YAML, containerlab, DOT or GraphML.")
]
LabName = Annotated[
    str | None, typer.Option("--lab", metavar="NAME", help="The lab, if more than one runs.")
]
