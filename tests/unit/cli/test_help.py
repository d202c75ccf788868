"""What `--help` and the command reference say of each command."""

import shlex
from itertools import takewhile

import pytest
from typer.testing import CliRunner

from pecmp_cli.main import build_app
from scripts import command_reference
from tests.support import ROOT

ALL = dict(command_reference.commands())
RUNNABLE = {name: command for name, command in ALL.items() if not hasattr(command, "commands")}


def help_of(name):
    result = CliRunner().invoke(build_app(), [*name.split()[1:], "--help"], env={"COLUMNS": "200"})
    assert result.exit_code == 0, result.output
    return " ".join(result.output.split())


def test_the_committed_reference_is_the_generated_one():
    remedy = "run python -m scripts.command_reference"
    assert command_reference.FILE.read_text(encoding="utf-8") == command_reference.render(), remedy


@pytest.mark.parametrize("name", ["pecmp", *ALL])
def test_help_shows_the_example_and_no_type_after_a_flag(name):
    shown = help_of(name)
    assert "--help" in shown
    assert "<bool>" not in shown
    assert name not in RUNNABLE or command_reference.example_of(ALL[name]) in shown


@pytest.mark.parametrize("name", RUNNABLE)
def test_the_example_parses_and_its_example_files_exist(name):
    line = command_reference.example_of(ALL[name]).removeprefix("sudo ")
    words = list(takewhile(">".__ne__, shlex.split(line)))
    assert words[: len(name.split())] == name.split()
    ALL[name].make_context(name, words[len(name.split()) :])  # parses, and runs nothing
    assert all((ROOT / word).exists() for word in words if word.startswith("examples/"))


def test_help_says_which_options_may_be_repeated():
    assert help_of("pecmp drain").count("May be repeated.") == 1
