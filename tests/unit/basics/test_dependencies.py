"""What pyproject.toml declares against what the code imports, and doing without a library."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest

from pecmp_cli import main
from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def names(requirements):
    return {re.split(r"[^\w.-]", line)[0].lower().replace("_", "-") for line in requirements}


def imported_modules():
    for file in ROOT.glob("*/pecmp*/**/*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module


def test_the_declared_libraries_are_exactly_those_imported():
    providers = packages_distributions()
    modules = {name.partition(".")[0] for name in imported_modules()} - sys.stdlib_module_names
    imported = names(providers[name][0] for name in modules if not name.startswith("pecmp"))
    extras = PROJECT["optional-dependencies"]
    declared = names([*PROJECT["dependencies"], *extras["dask"], *extras["pytest"]])
    assert imported == declared - {"pytest-asyncio"}  # which pytest loads for users' async tests


def run_failing_with(error, monkeypatch):
    def build_app():
        raise error

    monkeypatch.setattr(main, "build_app", build_app)
    monkeypatch.setattr(sys, "argv", ["pecmp"])
    main.main()


def test_a_library_that_a_task_misses_is_named(monkeypatch, capsys):
    absent = ExceptionGroup("tasks", [ModuleNotFoundError(name="scipy.sparse")])
    with pytest.raises(SystemExit, match=r"^1$"):
        run_failing_with(absent, monkeypatch)
    assert capsys.readouterr().err.startswith("error: this command needs scipy, ")


def test_a_missing_module_of_pecmp_itself_stays_a_bug(monkeypatch):
    with pytest.raises(ModuleNotFoundError, match="a wrong import"):
        run_failing_with(ModuleNotFoundError("a wrong import", name="pecmp.gone"), monkeypatch)
