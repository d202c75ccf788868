"""pecmp history"""

from typing import Annotated

import typer

from pecmp_cli import operating
from pecmp_cli.daemon_options import Insecure, Tls
from pecmp_cli.operating import ControllerAddress
from pecmp_cli.options import OPERATE, Json, LabName
from pecmp_cli.output import print_json, print_table


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=OPERATE)(history)


def history(
    limit: Annotated[int, typer.Option(min=1, max=1000, help="How many versions.")] = 50,
    lab: LabName = None,
    controller: ControllerAddress = None,
    tls: Tls = None,
    insecure: Insecure = False,
    as_json: Json = False,
) -> None:
    """List the versions, the newest first: who made each, why, and what became of it."""
    from pecmp_proto.plain import to_plain

    endpoint = operating.find_controller(lab, controller, tls, insecure)
    answer = operating.ask(endpoint, lambda op: op.history(limit))
    if as_json:
        print_json(to_plain(answer))
        return
    rows = []
    for entry in answer.versions:
        notes = "\n".join(filter(None, (entry.reason, *entry.evidence, entry.error)))
        rows.append((entry.version, entry.time, entry.state, entry.action, entry.author, notes))
    print_table(("version", "time", "state", "action", "by", "notes"), rows)
