"""`pecmp schema`."""

import typer

from pecmp_cli.options import ANALYSE
from pecmp_cli.output import print_json


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=ANALYSE)(schema)


def schema() -> None:
    """Print the JSON Schema of the fabric file, for editors and linters."""
    from pecmp.formats.native.schema import json_schema

    print_json(json_schema())
