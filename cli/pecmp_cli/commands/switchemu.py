"""`pecmp switchemu`."""

from enum import StrEnum
from functools import partial
from typing import Annotated

import typer

from pecmp_cli import daemon_options as shared
from pecmp_cli.options import DAEMONS, seconds


class Datapath(StrEnum):
    BPF = "bpf"
    SCAPY = "scapy"


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=DAEMONS)(switchemu)


def switchemu(
    nodes: shared.Nodes,
    controller: shared.Controller = shared.DEFAULT_CONTROLLER,
    netns: shared.Netns = None,
    datapath: Annotated[
        Datapath, typer.Option(help="bpf forwards in the kernel; scapy is the reference.")
    ] = Datapath.BPF,
    ecn_threshold: Annotated[
        str, typer.Option(metavar="TIME", help="Mark CE when a shaped port's queue is this long.")
    ] = "1ms",
    tls: shared.Tls = None,
    insecure: shared.Insecure = False,
    metrics: shared.Metrics = shared.DEFAULT_METRICS,
    metrics_tls: shared.MetricsTls = None,
    ready_file: shared.ReadyFile = None,
    log_level: shared.LogLevel = "info",
    log_format: shared.LogFormat = "auto",
) -> None:
    """Forward packets by the controller's tables, as one switch or many."""
    from pecmp_runtime.daemon import DaemonOptions, run
    from pecmp_runtime.endpoint import Endpoint
    from pecmp_switchemu.daemon import SwitchOptions, serve

    threshold = seconds("--ecn-threshold", ecn_threshold)
    options = SwitchOptions(Endpoint(controller, tls, insecure), nodes, netns, datapath, threshold)
    run(
        partial(serve, options),
        DaemonOptions(metrics, ready_file, log_level, log_format, metrics_tls),
    )
