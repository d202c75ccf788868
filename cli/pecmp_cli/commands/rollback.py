"""pecmp rollback"""

from typing import Annotated

import typer

from pecmp_cli import operating
from pecmp_cli.daemon_options import Insecure, Tls
from pecmp_cli.operating import ControllerAddress, DryRun, Reason
from pecmp_cli.options import OPERATE, Json, LabName


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=OPERATE)(rollback)


def rollback(
    version: Annotated[
        int | None,
        typer.Argument(min=1, max=2**63, help="By default, the one before the last change."),
    ] = None,
    dry_run: DryRun = False,
    reason: Reason = "",
    lab: LabName = None,
    controller: ControllerAddress = None,
    tls: Tls = None,
    insecure: Insecure = False,
    as_json: Json = False,
) -> None:
    """Roll out an earlier version's fabric and drains, as a new version."""
    endpoint = operating.find_controller(lab, controller, tls, insecure)
    options = operating.change_options(dry_run, reason)
    outcome = operating.ask(endpoint, lambda op: op.rollback(version, options=options))
    operating.print_outcome(outcome, dry_run, as_json)
