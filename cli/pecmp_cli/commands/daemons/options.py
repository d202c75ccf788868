"""What the daemons' commands share."""

import os
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from pecmp.errors import InputError
from pecmp_cli.clients import ADDRESSES, DEFAULT_CONTROLLER, Insecure, Tls
from pecmp_cli.options import option

if TYPE_CHECKING:
    from pecmp_runtime.daemon import Daemon
    from pecmp_runtime.endpoint import Endpoint


def _refuse_trailing_comments(nodes: list[str]) -> list[str]:
    """systemd keeps them in a value, and a node of such a name would wait for ever."""
    for name in ("PECMP_NODE", "PECMP_CGROUP", "PECMP_OPTIONS"):
        if re.search(r"\s#\s|\s\s#|\t#", value := os.environ.get(name, "")):
            remedy = "give the comment a line of its own in the unit's file in /etc/pecmp"
            raise InputError.of(f"{name} is {value!r}, which includes a comment", remedy)
    return nodes


@dataclass(frozen=True)
class NodeOptions:
    """What an agent and a switch emulator serve."""

    names: Annotated[
        list[str],
        option(
            "--node NAME",
            "A node to serve, by its name in the fabric.",
            callback=_refuse_trailing_comments,
        ),
    ]
    controller: Annotated[
        str, option("--controller ADDRESS", ADDRESSES, envvar="PECMP_CONTROLLER")
    ] = DEFAULT_CONTROLLER
    netns: Annotated[
        str | None, option("--netns TEMPLATE", "Each node's namespace, as in /run/netns/{node}.")
    ] = None


@dataclass(frozen=True)
class ServiceOptions:
    """What every daemon takes."""

    tls: Tls = None
    insecure: Insecure = False
    metrics: Annotated[
        str, option("--metrics HOST:PORT", "Where to serve metrics; port 0 picks a free one.")
    ] = "127.0.0.1:0"
    metrics_tls: Annotated[
        Path | None,
        option(
            "--metrics-tls FILE", "Mutual TLS for metrics: a file from `pecmp certs --service`."
        ),
    ] = None
    ready_file: Annotated[
        Path | None, option("--ready-file FILE", "Written, as JSON, once the daemon serves.")
    ] = None
    log_level: Annotated[str, option("--log-level LEVEL", "debug, info, warning or error.")] = (
        "info"
    )
    log_format: Annotated[
        str, option("--log-format FORMAT", "text, json, or auto: text on a terminal.")
    ] = "auto"

    def endpoint(self, address: str) -> "Endpoint":
        from pecmp_runtime.endpoint import Endpoint

        return Endpoint(address, self.tls, self.insecure)

    def run(
        self, main: Callable[["Daemon"], Awaitable[None]], mqtt_certificate: Path | None = None
    ) -> None:
        from pecmp_runtime.daemon import DaemonOptions, run

        logs = self.log_level, self.log_format
        run(
            main,
            DaemonOptions(self.metrics, self.ready_file, *logs, self.metrics_tls, mqtt_certificate),
        )
