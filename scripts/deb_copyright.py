"""The copyright file of a package that bundles Python libraries, from what their wheels declare."""

import json
import re
from collections.abc import Iterator
from importlib.metadata import Distribution, distributions
from pathlib import Path

_LICENCE_FILE = re.compile(r"(^|/)(licenses/|(LICEN[CS]E|COPYING|NOTICE)[^/]*$)")
_PREAMBLE = "This package holds pecmp and the libraries that follow it, each under its own licence."


class NoLicence(Exception):
    """A library carries no licence text, and so cannot be passed on."""


def copyright_text(folder: Path) -> str:
    """Covers everything that pip installed into `folder`."""
    bundled = sorted(
        distributions(path=[str(folder)]), key=lambda one: (one.name != "pecmp", one.name.lower())
    )
    return "\n\n".join([_PREAMBLE, *(part for one in bundled for part in _section(one))]) + "\n"


def _section(library: Distribution) -> Iterator[str]:
    files = sorted(library.files or ())
    licences = [file for file in files if _LICENCE_FILE.search(str(file))]
    if not licences:
        raise NoLicence(f"the wheel of {library.name} has no licence file")
    yield f"{'=' * 80}\n{library.name} {library.version}\n{'=' * 80}"
    for file in licences:
        yield f"--- {file}\n\n{file.read_text().strip()}"
    bills = [file for file in files if file.parent.name == "sboms" and file.suffix == ".json"]
    if linked := sorted({line for bill in bills for line in _components(bill.read_text())}):
        yield "\n".join(["--- Compiled into it, by its bill of materials:\n", *linked])


def _components(cyclonedx: str) -> Iterator[str]:
    for part in json.loads(cyclonedx).get("components", ()):
        terms = ", ".join(filter(None, (one.get("expression") for one in part.get("licenses", ()))))
        yield f"{part['name']} {part.get('version', '')}: {terms}".rstrip(": ")
