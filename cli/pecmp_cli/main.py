"""The entry point: collects the commands and turns errors into messages and exit codes."""

import errno
import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from itertools import takewhile
from typing import Annotated, Any, NamedTuple

import typer
from typer.core import TyperCommand, TyperGroup

from pecmp.errors import InputError, PecmpError, Problem
from pecmp_cli.commands import (
    changes,
    convert,
    discover,
    doctor,
    events,
    experiments,
    exports,
    flows,
    plans,
    reduce,
    status,
    ucmp,
)
from pecmp_cli.commands.daemons import agent, controller, switchemu
from pecmp_cli.commands.lab import faults, lifecycle, observing
from pecmp_cli.commands.te import command as te
from pecmp_cli.commands.top.command import top
from pecmp_cli.options import EXAMPLES, Command, option, with_groups_expanded
from pecmp_cli.output import print_error, print_json

MAX_PROBLEMS_SHOWN = 100


class Group(NamedTuple):
    name: str
    help: str
    commands: Sequence[Command]


_LAB = Group(
    "lab",
    "Run a fabric on this machine, in network namespaces.",
    (
        *(lifecycle.up, lifecycle.inspect, lifecycle.exec_, faults.fault, faults.heal),
        *(observing.traffic, observing.monitor, observing.capture, lifecycle.down, lifecycle.list_),
    ),
)
_TE = Group("te", "Traffic engineering: split demands over paths.", (te.solve, te.demands))
_UCMP = Group(
    "ucmp",
    "Route by flow size in a rotor network, whose circuits change with every time slice.",
    (ucmp.paths, ucmp.schedule, ucmp.alpha),
)
_STORE = Group("store", "Move or back up the controller's store.", (controller.copy,))
# Every command, by its section of `pecmp --help`. It is named after its function, less a final _.
_SECTIONS: dict[str, Sequence[Command | Group]] = {
    "Try it in namespaces": (experiments.demo, doctor.doctor, experiments.experiment, _LAB),
    "Design and check a fabric": (
        *(plans.compile_, exports.export, exports.graph, reduce.reduce, exports.schema),
        *(convert.convert, discover.discover, plans.trace, plans.verify, _TE, _UCMP),
    ),
    "Operate a running fabric": (
        *(changes.apply, status.check, changes.drain, changes.undrain, events.events),
        *(changes.evict, flows.flows, status.history, status.probe, changes.rollback),
        *(status.status, top),
    ),
    "Daemons": (agent.agent, controller.certs, controller.controller, _STORE, switchemu.switchemu),
}


class _ClearHelp:
    def format_help(self: Any, ctx: Any, formatter: Any) -> None:
        for parameter in self.get_params(ctx):
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""  # or Typer shows `<bool>`, as if the flag took a value
            elif parameter.multiple:
                parameter.help += " May be repeated."
        super().format_help(ctx, formatter)  # type: ignore[misc]


class _TyperCommand(_ClearHelp, TyperCommand): ...


class _TyperGroup(_ClearHelp, TyperGroup): ...


def build_app() -> typer.Typer:
    app = typer.Typer(
        cls=_TyperGroup,
        help="Programmable ECMP for Linux. Start with `pecmp demo`.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_global_options)
    for section, entries in _SECTIONS.items():
        _register(app, entries, section)
    return app


def _register(app: typer.Typer, entries: Sequence[Command | Group], section: str | None) -> None:
    for entry in entries:
        if isinstance(entry, Group):
            group = typer.Typer(cls=_TyperGroup, help=entry.help, no_args_is_help=True)
            _register(group, entry.commands, None)
            app.add_typer(group, name=entry.name, rich_help_panel=section)
        else:
            name, epilog = entry.__name__.removesuffix("_"), f"Example: `{EXAMPLES[entry]}`"
            add = app.command(name, cls=_TyperCommand, epilog=epilog, rich_help_panel=section)
            add(with_groups_expanded(entry))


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
    version: Annotated[
        bool, option("--version", "Print the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass
