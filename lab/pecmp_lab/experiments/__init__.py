"""Experiments: each runs a feature beside its baseline, on real packets.

An experiment is a module here with a docstring and `async def run(options: Options) -> Result`.
"""

import ast
import importlib
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pecmp.errors import InputError

if TYPE_CHECKING:
    from pecmp_lab.experiments.result import Options, Result

__all__ = ["available", "find"]

Experiment = Callable[["Options"], Coroutine[Any, Any, "Result"]]


def available() -> dict[str, str]:
    """Each experiment's name and the first line of its docstring, without importing any."""
    found = {}
    for path in sorted(Path(__file__).parent.glob("[a-z]*.py")):
        module = ast.parse(path.read_bytes())
        if any(isinstance(one, ast.AsyncFunctionDef) and one.name == "run" for one in module.body):
            summary = (ast.get_docstring(module) or "").partition("\n")[0]
            found[path.stem.replace("_", "-")] = summary
    return found


def find(name: str) -> Experiment:
    names = available()
    if name not in names:
        raise InputError.of(f"there is no experiment {name!r}", f"try {', '.join(names)}")
    run: Experiment = importlib.import_module(f"{__name__}.{name.replace('-', '_')}").run
    return run
