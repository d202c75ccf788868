"""`pecmp lab monitor` and `pecmp lab traffic`."""

from pathlib import Path
from typing import Annotated

import typer

from pecmp_cli.interrupts import run_interruptibly
from pecmp_cli.options import LabName, parsed
from pecmp_cli.output import print_note


def monitor(
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Port 0 picks a free one.")
    ] = "127.0.0.1:7470",
    tls: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Use mutual TLS: a file from `pecmp certs --service`."),
    ] = None,
) -> None:
    """Let Prometheus find and scrape every lab at one address, until Ctrl-C."""
    import asyncio

    from pecmp_lab.observing.monitor import app
    from pecmp_runtime.metrics import serve_http

    with serve_http(app, listen, tls, "--listen") as url:
        print_note(f"Prometheus finds the labs at {url}/targets")
        run_interruptibly(asyncio.Event().wait())


def traffic(
    connections: Annotated[
        int, typer.Option(min=1, max=500, help="Request/response connections from each host.")
    ] = 20,
    rate: Annotated[
        str, typer.Option(metavar="SPEED", help="Of one more, a transfer, in bit/s.")
    ] = "10M",
    lab: LabName = None,
) -> None:
    """Keep TCP traffic flowing among the hosts, until Ctrl-C or `lab down`."""
    from pecmp.units import parse_speed
    from pecmp_lab.doctor import require_root
    from pecmp_lab.lab import Lab
    from pecmp_lab.workloads.traffic import run_traffic
    from pecmp_runtime import logs

    speed = parsed("--rate", parse_speed, rate)
    require_root()
    logs.configure("info", "auto")
    run_interruptibly(run_traffic(Lab.attach(lab), connections, speed))
