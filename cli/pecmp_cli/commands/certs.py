"""pecmp certs"""

from pathlib import Path
from typing import Annotated

import typer

from pecmp_cli import operating
from pecmp_cli.options import DAEMONS, Json
from pecmp_cli.output import print_json

Names = list[str] | None


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=DAEMONS)(certs)


def certs(
    folder: Annotated[Path, typer.Argument(help="Where the authority and certificates are kept.")],
    fabric: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Issue one to every node of this fabric.")
    ] = None,
    switch: Annotated[Names, typer.Option(metavar="NAME", help="Issue one to a switch.")] = None,
    agent: Annotated[Names, typer.Option(metavar="HOST", help="Issue one to a host.")] = None,
    operator: Annotated[
        Names, typer.Option(metavar="NAME", help="Issue one that may change the fabric.")
    ] = None,
    viewer: Annotated[
        Names, typer.Option(metavar="NAME", help="Issue one that may only look.")
    ] = None,
    service: Annotated[
        Names, typer.Option(metavar="HOST", help="Issue one to a broker, a metrics page or such.")
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=3650, help="How long they are valid.")] = 365,
    renew: Annotated[
        bool, typer.Option("--renew", help="Replace the named ones and the controller's.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Make a certificate authority, and certificates for the controller, nodes and operators.

    Run it again to add more: the authority and what it has issued are kept.
    """
    from datetime import timedelta

    from pecmp_controller.certs import Service, issue_all, node_identities
    from pecmp_runtime.identity import Identity, Role

    named = {Role.SWITCH: switch, Role.AGENT: agent, Role.OPERATOR: operator, Role.VIEWER: viewer}
    wanted = [Identity(role, name) for role, names in named.items() for name in names or ()]
    if fabric:
        wanted += node_identities(operating.load_source(fabric))
    services = map(Service, service or ())
    written, kept = issue_all(folder, [*wanted, *services], timedelta(days), renew)
    if as_json:
        print_json({"ok": True, "folder": folder, "written": written, "kept": kept})
        return
    for verb, files in (("Wrote", written), ("Kept", kept)):
        if files:
            print(f"{verb} in {folder}: {operating.some(files)}")
    print("Give each machine ca.pem and its own file. ca.key stays with you.")
