"""pecmp apply"""

from pathlib import Path
from typing import Annotated

import typer

from pecmp_cli import operating
from pecmp_cli.daemon_options import Insecure, Tls
from pecmp_cli.operating import ControllerAddress, DryRun, Reason
from pecmp_cli.options import OPERATE, Json, LabName


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=OPERATE)(apply)


def apply(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A fabric, or a plan file.")],
    dry_run: DryRun = False,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Compile afresh, even if that moves flows.")
    ] = False,
    reason: Reason = "",
    lab: LabName = None,
    controller: ControllerAddress = None,
    tls: Tls = None,
    insecure: Insecure = False,
    as_json: Json = False,
) -> None:
    """Compile, verify and roll out a fabric without losing a packet. Drains are kept."""
    source = operating.load_source(file)
    endpoint = operating.find_controller(lab, controller, tls, insecure)
    options = operating.change_options(dry_run, reason)
    outcome = operating.ask(endpoint, lambda op: op.apply(source, fresh=fresh, options=options))
    operating.print_outcome(outcome, dry_run, as_json)
