"""pecmp top"""

import os
import sys
from typing import Annotated

import typer

from pecmp.errors import InputError
from pecmp_cli import operating, options
from pecmp_cli.daemon_options import Insecure, Tls
from pecmp_cli.interrupts import run_interruptibly
from pecmp_cli.operating import ControllerAddress
from pecmp_cli.options import OPERATE, Json, LabName


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=OPERATE)(top)


def top(
    interval: Annotated[str, typer.Option(metavar="TIME", help="Between readings.")] = "1s",
    once: Annotated[
        bool, typer.Option("--once", help="Print one interval and exit, as into a pipe.")
    ] = False,
    metrics: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="A daemon's metrics, outside a lab; may be repeated."),
    ] = None,
    lab: LabName = None,
    controller: ControllerAddress = None,
    tls: Tls = None,
    insecure: Insecure = False,
    as_json: Json = False,
) -> None:
    """Watch links, versions and re-paths. Press q to leave."""
    from pecmp_cli import top_screen
    from pecmp_lab.registry import find_lab, lab_names
    from pecmp_lab.top.watching import Sources, watch

    seconds = options.seconds("--interval", interval)
    if not 0.1 <= seconds <= 3600:
        raise InputError.of(f"--interval {interval} is out of range", "give 100ms to 60m")
    endpoint = operating.find_controller(lab, controller, tls, insecure)
    named = controller or os.environ.get("PECMP_CONTROLLER")
    record = find_lab(lab) if lab is not None or (lab_names() and not named) else None
    overviews = watch(Sources(endpoint, record, metrics or ()), seconds)
    if once or as_json or not sys.stdout.isatty():
        run_interruptibly(top_screen.print_once(overviews, as_json))
    else:
        run_interruptibly(top_screen.show_live(overviews))
