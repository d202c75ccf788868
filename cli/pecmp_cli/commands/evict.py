"""pecmp evict"""

from typing import Annotated

import typer

from pecmp_cli import operating
from pecmp_cli.daemon_options import Insecure, Tls
from pecmp_cli.operating import ControllerAddress
from pecmp_cli.options import OPERATE, Json, LabName
from pecmp_cli.output import print_json


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=OPERATE)(evict)


def evict(
    hosts: Annotated[list[str], typer.Argument(metavar="HOST...", help="Hosts that lag.")],
    lab: LabName = None,
    controller: ControllerAddress = None,
    tls: Tls = None,
    insecure: Insecure = False,
    as_json: Json = False,
) -> None:
    """Stop waiting for a host, so that the bank it holds can be reused.

    Until its agent is back and has caught up, its marked packets may meet any version.
    """
    endpoint = operating.find_controller(lab, controller, tls, insecure)
    status = operating.ask(endpoint, lambda op: op.evict(*hosts))
    evicted = [node.name for node in status.nodes if node.evicted and node.name in hosts]
    if as_json:
        print_json({"ok": True, "evicted": evicted, "lagging": list(status.lagging)})
    elif evicted:
        print(f"Rollouts no longer wait for {operating.some(evicted)}.")
    else:
        print("Nothing to do: no rollout waits for these hosts.")
