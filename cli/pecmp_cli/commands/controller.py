"""pecmp controller"""

from pathlib import Path
from typing import Annotated

import typer

from pecmp.errors import InputError
from pecmp.units import parse_share
from pecmp_cli import broker_options as mqtt
from pecmp_cli import daemon_options as shared
from pecmp_cli.operating import load_source
from pecmp_cli.options import DAEMONS, parsed, seconds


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
    drain_limit: Annotated[
        str, typer.Option(metavar="SHARE", help="Auto-drain: the most of a node's uplinks to lose.")
    ] = "50%",
    restore_after: Annotated[
        str, typer.Option(metavar="TIME", help="Auto-drain: how long a part must first be clean.")
    ] = "5s",
    probe_rate: Annotated[
        int, typer.Option(min=1, metavar="N", help="The most probes that a survey sends a second.")
    ] = 100_000,
    mqtt_url: mqtt.Url = None,
    mqtt_password_file: mqtt.PasswordFile = None,
    mqtt_ca: mqtt.Ca = None,
    mqtt_cert: mqtt.Certificate = None,
    tls: shared.Tls = None,
    insecure: shared.Insecure = False,
    metrics: shared.Metrics = shared.DEFAULT_METRICS,
    metrics_tls: shared.MetricsTls = None,
    ready_file: shared.ReadyFile = None,
    log_level: shared.LogLevel = "info",
    log_format: shared.LogFormat = "auto",
) -> None:
    """Keep the versions of a fabric, and roll them out to its switches and agents."""
    from functools import partial

    from pecmp_controller.healing.auto_drain import Limits
    from pecmp_controller.rollout.machine import Timing
    from pecmp_controller.server import Config, main
    from pecmp_runtime.daemon import DaemonOptions, run
    from pecmp_runtime.endpoint import Endpoint

    endpoint = Endpoint(listen, tls, insecure)
    timing = Timing(seconds("--patience", patience), seconds("--linger", linger))
    if not timing.patience:
        raise InputError.of("--patience is zero, so every rollout would abort", "give 10s or so")
    share = parsed("--drain-limit", parse_share, drain_limit)
    limits = Limits(share, seconds("--restore-after", restore_after))
    broker = mqtt.broker(mqtt_url, mqtt_password_file, mqtt_ca, mqtt_cert)
    source = load_source(fabric) if fabric else None
    config = Config(endpoint, store, source, timing, take_over, broker, limits, probe_rate)
    run(
        partial(main, config),
        DaemonOptions(metrics, ready_file, log_level, log_format, metrics_tls),
    )
