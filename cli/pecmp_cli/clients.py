"""The options that name a controller or an MQTT broker, and reaching what they name."""

import os
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from pecmp.errors import InputError
from pecmp_cli.options import LabName, option

if TYPE_CHECKING:
    from pecmp_lab.registry import LabRecord
    from pecmp_runtime.endpoint import Endpoint
    from pecmp_runtime.events import Broker
    from pecmp_runtime.operator import Operator

T = TypeVar("T")

DEFAULT_CONTROLLER = "unix:/run/pecmp/controller.sock"
ADDRESSES = "unix:PATH or HOST:PORT, or several with commas, to follow their leader."

Tls = Annotated[
    Path | None,
    option(
        "--tls PATH", "Use mutual TLS: a folder from `pecmp certs`, or one identity's file in it."
    ),
]
Insecure = Annotated[bool, option("--insecure", "Allow an address beyond loopback without TLS.")]


@dataclass(frozen=True)
class ControllerOptions:
    """What every command of an operator takes."""

    lab: LabName = None
    controller: Annotated[
        str | None,
        option(
            "--controller ADDRESS",
            f"{ADDRESSES} By default $PECMP_CONTROLLER, the one running lab, or "
            f"{DEFAULT_CONTROLLER}.",
        ),
    ] = None
    tls: Tls = None
    insecure: Insecure = False

    def find(self) -> "tuple[Endpoint, LabRecord | None]":
        """The controller, and the lab through which it was found."""
        from pecmp_runtime.endpoint import Endpoint

        address = self.controller
        if self.lab is not None and address is not None:
            raise InputError.of("--lab and --controller both name a controller", "give only one")
        if self.lab is None and address is None:
            address = os.environ.get("PECMP_CONTROLLER") or None
        if address is not None:
            return Endpoint(address, self.tls, self.insecure), None
        from pecmp_lab.registry import find_lab, lab_names

        if self.lab is None and not lab_names():
            return Endpoint(DEFAULT_CONTROLLER, self.tls, self.insecure), None
        lab = find_lab(self.lab)
        return Endpoint(lab.controller, self.tls or lab.endpoint.tls, self.insecure), lab

    def ask(self, request: Callable[["Operator"], Awaitable[T]]) -> T:
        import asyncio

        from pecmp_runtime.operator import Operator

        async def connect_and_ask(endpoint: "Endpoint") -> T:
            async with Operator(endpoint) as operator:
                return await request(operator)

        return asyncio.run(connect_and_ask(self.find()[0]))


def _mqtt(usage: str, help: str) -> Any:
    variable = usage.split()[0].replace("--", "PECMP_").replace("-", "_").upper()
    return option(usage, help, "Events", envvar=variable)


@dataclass(frozen=True)
class MqttOptions:
    url: Annotated[
        str | None,
        _mqtt("--mqtt URL", "The MQTT broker: mqtt://HOST, mqtts://USER@HOST:PORT or unix:PATH."),
    ] = None
    password_file: Annotated[
        Path | None, _mqtt("--mqtt-password-file FILE", "Holds the password of the URL's user.")
    ] = None
    ca: Annotated[
        Path | None, _mqtt("--mqtt-ca FILE", "The CA of the broker's certificate, if not public.")
    ] = None
    certificate: Annotated[
        Path | None, _mqtt("--mqtt-cert FILE", "A client certificate with its key.")
    ] = None

    def broker(self) -> "Broker | None":
        from pecmp_runtime.events import Broker

        if self.url:
            return Broker.parse(self.url, self.password_file, self.ca, self.certificate)
        if self.password_file or self.ca or self.certificate:
            raise InputError.of("credentials are given, but no broker", "add --mqtt URL")
        return None
