"""The options that name an MQTT broker, for the daemons and for `pecmp events`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pecmp.errors import InputError

if TYPE_CHECKING:
    from pecmp_runtime.events import Broker


def _option(name: str, metavar: str, text: str) -> Any:
    variable = f"PECMP_{name.removeprefix('--').replace('-', '_').upper()}"
    return typer.Option(name, metavar=metavar, envvar=variable, help=text, rich_help_panel="Events")


Url = Annotated[
    str | None,
    _option("--mqtt", "URL", "The broker: mqtt://HOST, mqtts://USER@HOST:PORT or unix:PATH."),
]
PasswordFile = Annotated[
    Path | None, _option("--mqtt-password-file", "FILE", "Holds the user's password.")
]
Ca = Annotated[
    Path | None, _option("--mqtt-ca", "FILE", "Who signed its certificate, if no public authority.")
]
Certificate = Annotated[
    Path | None, _option("--mqtt-cert", "FILE", "A client certificate with its key.")
]


def broker(
    url: str | None, password_file: Path | None, ca: Path | None, certificate: Path | None
) -> "Broker | None":
    from pecmp_runtime.events import Broker

    if url:
        return Broker.parse(url, password_file, ca, certificate)
    if password_file or ca or certificate:
        raise InputError.of("credentials are given, but no broker", "add --mqtt URL")
    return None
