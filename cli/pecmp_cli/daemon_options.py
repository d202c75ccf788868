"""Options that the daemons share."""

import os
import re
from pathlib import Path
from typing import Annotated

import typer

from pecmp.errors import InputError

DEFAULT_CONTROLLER = "unix:/run/pecmp/controller.sock"
DEFAULT_METRICS = "127.0.0.1:0"


def _refuse_trailing_comments(nodes: list[str]) -> list[str]:
    """systemd keeps them in a value, and a node of such a name would wait for ever."""
    for name in ("PECMP_NODE", "PECMP_CGROUP", "PECMP_OPTIONS"):
        if re.search(r"\s#\s|\s\s#|\t#", value := os.environ.get(name, "")):
            remedy = "give the comment a line of its own in the unit's file in /etc/pecmp"
            raise InputError.of(f"{name} is {value!r}, which includes a comment", remedy)
    return nodes


Controller = Annotated[
    str,
    typer.Option(
        "--controller",
        metavar="ADDRESS",
        envvar="PECMP_CONTROLLER",
        help="The controller: unix:PATH or HOST:PORT.",
    ),
]
Nodes = Annotated[
    list[str],
    typer.Option(
        "--node",
        metavar="NAME",
        callback=_refuse_trailing_comments,
        help="A node to serve; may be repeated.",
    ),
]
Netns = Annotated[
    str | None,
    typer.Option(
        "--netns", metavar="TEMPLATE", help="Each node's network namespace, as /run/netns/{node}."
    ),
]
Tls = Annotated[
    Path | None,
    typer.Option(
        "--tls",
        metavar="PATH",
        help="Use mutual TLS: a folder from `pecmp certs`, or one identity's file in it.",
    ),
]
Insecure = Annotated[
    bool, typer.Option("--insecure", help="Allow an address beyond loopback without TLS.")
]
Metrics = Annotated[
    str,
    typer.Option(
        "--metrics", metavar="HOST:PORT", help="Where to serve metrics; port 0 picks a free one."
    ),
]
MetricsTls = Annotated[
    Path | None,
    typer.Option(
        "--metrics-tls",
        metavar="FILE",
        help="Serve metrics with mutual TLS: a file from `pecmp certs --service`.",
    ),
]
ReadyFile = Annotated[
    Path | None,
    typer.Option("--ready-file", metavar="FILE", help="Written, as JSON, once the daemon serves."),
]
LogLevel = Annotated[
    str, typer.Option("--log-level", metavar="LEVEL", help="debug, info, warning or error.")
]
LogFormat = Annotated[
    str,
    typer.Option("--log-format", metavar="FORMAT", help="text, json, or auto: text on a terminal."),
]
