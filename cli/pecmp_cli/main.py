"""The entry point: collects the commands and turns errors into messages and exit codes."""

import errno
import importlib
import io
import os
import pkgutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from itertools import takewhile

import typer

from pecmp.errors import InputError, PecmpError, Problem
from pecmp_cli import commands
from pecmp_cli.options import PANELS
from pecmp_cli.output import print_error, print_json

MAX_PROBLEMS_SHOWN = 100


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Programmable ECMP for Linux. Start with `pecmp demo`.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_global_options)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    app.registered_commands.sort(key=lambda command: PANELS.index(command.rich_help_panel))
    return app


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a locale that lacks a character
    try:
        try:
            _run()
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.ENOSPC):
            raise
        if error.errno == errno.ENOSPC:
            print_error(f"cannot write {error.filename or 'the output'} ({error.strerror})")
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python's last flush would fail again
        sys.exit(1)


def _run() -> None:
    try:
        with _explaining_absent_libraries():
            build_app()(prog_name="pecmp")
    except PecmpError as error:
        _report(error)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as stop:
        # Typer prints what is wrong with a command line, and exits while it handles that error.
        if isinstance(stop.__context__, typer.TyperException):
            _report_as_json(stop.__context__.format_message())
        raise


@contextmanager
def _explaining_absent_libraries() -> Iterator[None]:
    """The agent's Debian package has every command, but only the libraries that a host needs."""
    try:
        yield
    except (ModuleNotFoundError, ExceptionGroup) as error:
        first: Exception = error
        while isinstance(first, ExceptionGroup):
            first = first.exceptions[0]
        module = first.name if isinstance(first, ModuleNotFoundError) else None
        library = (module or "").partition(".")[0]
        if not library or library.startswith("pecmp") or library in sys.stdlib_module_names:
            raise
        raise PecmpError(
            f"this command needs {library}, which this installation lacks",
            remedy="install the full pecmp with pip, in a virtual environment",
        ) from error


def _report(error: PecmpError) -> None:
    problems = error.problems if isinstance(error, InputError) else ()
    for message in problems[:MAX_PROBLEMS_SHOWN] or [error]:
        print_error(str(message))
    if len(problems) > MAX_PROBLEMS_SHOWN:
        print_error(f"and {len(problems) - MAX_PROBLEMS_SHOWN} more")
    _report_as_json(str(error), problems)


def _report_as_json(message: str, problems: Sequence[Problem] = ()) -> None:
    if "--json" in takewhile("--".__ne__, sys.argv[1:]):
        print_json({"ok": False, "error": message, "problems": list(map(asdict, problems))})


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"pecmp {version('pecmp')}")
        raise typer.Exit


def _global_options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Print the version."
    ),
) -> None:
    pass
