"""`pecmp lab monitor`, `traffic` and `capture`."""

import signal
import sys
from pathlib import Path
from typing import Annotated

from pecmp.errors import InputError
from pecmp_cli.commands.lab.lifecycle import attach_as_root
from pecmp_cli.interrupts import run_interruptibly
from pecmp_cli.options import (
    LabName,
    NodeName,
    example,
    option,
    parsed,
    seconds,
)
from pecmp_cli.output import print_note


@example("sudo pecmp lab monitor")
def monitor(
    listen: Annotated[
        str, option("--listen HOST:PORT", "Where to serve; port 0 picks a free one.")
    ] = "127.0.0.1:7470",
    tls: Annotated[
        Path | None, option("--tls FILE", "Use mutual TLS: a file from `pecmp certs --service`.")
    ] = None,
) -> None:
    """Let Prometheus find and scrape every lab at one address, until Ctrl-C."""
    import asyncio

    from pecmp_lab.observing.monitor import app
    from pecmp_runtime.daemon import serve_http

    with serve_http(app, listen, tls, "--listen") as url:
        print_note(f"Prometheus finds the labs at {url}/targets")
        run_interruptibly(asyncio.Event().wait())


@example("sudo pecmp lab traffic --connections 50")
def traffic(
    connections: Annotated[
        int, option("--connections N", "Request/response connections per host.", min=1, max=500)
    ] = 20,
    rate: Annotated[str, option("--rate SPEED", "Of each host's bulk transfer, in bit/s.")] = "10M",
    lab: LabName = None,
) -> None:
    """Keep TCP traffic flowing among the hosts, until Ctrl-C or `lab down`."""
    from pecmp.units import parse_speed
    from pecmp_lab.workloads.traffic import run_traffic
    from pecmp_runtime import logs

    speed = parsed("--rate", parse_speed, rate)
    logs.configure("info", "auto")
    run_interruptibly(run_traffic(attach_as_root(lab), connections, speed))


@example("sudo pecmp lab capture leaf1 -w leaf1.pcap --duration 10s")
def capture(
    node: NodeName,
    output: Annotated[Path, option("--output -o -w FILE", "The pcap file; - for stdout.")],
    port: Annotated[str | None, option("--port NAME", "One interface, not all.")] = None,
    count: Annotated[int | None, option("--count N", "Stop after this many frames.", min=1)] = None,
    duration: Annotated[str | None, option("--duration TIME", "Stop after this long.")] = None,
    lab: LabName = None,
) -> None:
    """Write a node's frames as pcap, until Ctrl-C or `lab down`."""
    from contextlib import nullcontext, suppress
    from itertools import islice

    from pecmp_lab.observing.capture import write_pcap

    limit = None if duration is None else seconds("--duration", duration)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with attach_as_root(lab).capture(node, port) as tap:
        try:
            with (
                nullcontext(sys.stdout.buffer) if str(output) == "-" else output.open("wb") as file
            ):
                print_note(f"capturing on {node}")
                with suppress(KeyboardInterrupt):
                    write_pcap(file, islice(tap.stream(limit), count))
        except BrokenPipeError:
            raise
        except OSError as error:
            cause = f"cannot be written ({error.strerror})"
            raise InputError.of(cause, "choose another file", str(output)) from error
        if tap.dropped:
            print_note(f"{tap.dropped} frames came too fast to be captured")
