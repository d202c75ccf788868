"""pecmp history"""

from typing import Annotated

import typer

from pecmp_cli import operating
from pecmp_cli.daemon_options import Insecure, Tls
from pecmp_cli.operating import ControllerAddress
from pecmp_cli.options import OPERATE, Json, LabName
from pecmp_cli.output import print_json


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
    """List versions and refused auto-drains, the newest first: who, why, and what came of it."""
    from pecmp_proto.documents import to_plain

    endpoint = operating.find_controller(lab, controller, tls, insecure)
    answer = operating.ask(endpoint, lambda op: op.history(limit))
    if as_json:
        print_json(to_plain(answer))
        return
    entries = sorted((*answer.refusals, *answer.versions), key=lambda entry: -entry.version)
    for entry in entries[:limit]:
        number = "" if entry.state == "refused" else entry.version
        print(f"{number:>4}  {entry.time}  {entry.state:10}  {entry.action}, by {entry.author}")
        for line in "\n".join(
            filter(None, (entry.reason, *entry.evidence, entry.error))
        ).splitlines():
            print(f"{'':8}{line}")
