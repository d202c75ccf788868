"""pecmp drain and pecmp undrain"""

from collections.abc import Callable
from typing import Annotated

import typer

from pecmp.errors import InputError
from pecmp_cli import operating
from pecmp_cli.daemon_options import Insecure, Tls
from pecmp_cli.operating import ControllerAddress, DryRun, Reason
from pecmp_cli.options import OPERATE, Json, LabName

_HELP = {
    "drain": "Move all traffic off a switch or a link. The switch need not be alive.",
    "undrain": "Put a switch or a link back in service.",
}


def register(app: typer.Typer) -> None:
    for name, summary in _HELP.items():
        app.command(name, help=summary, rich_help_panel=OPERATE)(_command(name == "drain"))


def _command(drained: bool) -> Callable[..., None]:
    def command(
        node: Annotated[str, typer.Argument(help="The switch, or one end of the link.")],
        toward: Annotated[
            str | None, typer.Option(metavar="PEER", help="Only the links to this neighbour.")
        ] = None,
        port: Annotated[
            str | None, typer.Option(metavar="NAME", help="Only the link on this port.")
        ] = None,
        also: Annotated[
            list[str] | None,
            typer.Option(metavar="SWITCH", help="Another switch, in the same rollout; repeatable."),
        ] = None,
        dry_run: DryRun = False,
        reason: Reason = "",
        lab: LabName = None,
        controller: ControllerAddress = None,
        tls: Tls = None,
        insecure: Insecure = False,
        as_json: Json = False,
    ) -> None:
        from pecmp_runtime.operator import DrainTarget

        if "" in (toward, port):  # an unset shell variable must not drain the whole switch
            raise InputError.of("--toward or --port is empty", "name the neighbour or the port")
        targets = [DrainTarget(node=node, toward=toward or "", port=port or "")]
        targets += (DrainTarget(node=switch) for switch in also or ())
        endpoint = operating.find_controller(lab, controller, tls, insecure)
        options = operating.change_options(dry_run, reason)
        outcome = operating.ask(endpoint, lambda op: op.set_drained(targets, drained, options))
        operating.print_outcome(outcome, dry_run, as_json)

    return command
