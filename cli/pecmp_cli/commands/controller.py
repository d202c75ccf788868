"""pecmp controller"""

from pathlib import Path
from typing import Annotated

import typer

from pecmp.errors import InputError
from pecmp_cli import daemon_options as shared
from pecmp_cli.operating import load_source, seconds
from pecmp_cli.options import DAEMONS


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=DAEMONS)(controller)


def controller(
    listen: Annotated[
        str, typer.Option(metavar="ADDRESS", help="unix:PATH or HOST:PORT.")
    ] = shared.DEFAULT_CONTROLLER,
    store: Annotated[
        Path, typer.Option(metavar="FILE", help="The SQLite store; made if absent.")
    ] = Path("/var/lib/pecmp/controller.db"),
    fabric: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A fabric or plan file to apply if the store is empty."),
    ] = None,
    patience: Annotated[
        str, typer.Option(metavar="TIME", help="How long a rollout waits for a silent node.")
    ] = "10s",
    linger: Annotated[
        str, typer.Option(metavar="TIME", help="How long a packet can be in flight.")
    ] = "200ms",
    take_over: Annotated[
        bool, typer.Option("--take-over", help="Replace versions that this store does not know.")
    ] = False,
    tls: shared.Tls = None,
    insecure: shared.Insecure = False,
    metrics: shared.Metrics = shared.DEFAULT_METRICS,
    ready_file: shared.ReadyFile = None,
    log_level: shared.LogLevel = "info",
    log_format: shared.LogFormat = "auto",
) -> None:
    """Keep the versions of a fabric, and roll them out to its switches and agents."""
    from functools import partial

    from pecmp_controller.rollout import Timing
    from pecmp_controller.server import Config, main
    from pecmp_runtime.daemon import DaemonOptions, run
    from pecmp_runtime.endpoint import Endpoint

    endpoint = Endpoint(listen, tls, insecure)
    timing = Timing(seconds("--patience", patience), seconds("--linger", linger))
    if not timing.patience:
        raise InputError.of("--patience is zero, so every rollout would abort", "give 10s or so")
    config = Config(endpoint, store, load_source(fabric) if fabric else None, timing, take_over)
    run(partial(main, config), DaemonOptions(metrics, ready_file, log_level, log_format))
