"""`python -m scripts.command_reference` writes docs/commands.md from the commands themselves."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from typer.main import get_command

from pecmp_cli.main import build_app

FILE = Path(__file__).resolve().parent.parent / "docs/commands.md"

INTRODUCTION = """\
# Commands

Look up what a command does, which flags it takes and how it is typically run. `--help` after any
command shows much the same, and `pecmp --version` prints the release:

```sh
pecmp lab up --help
```

A command exits 0 on success, 1 where a check or an operation failed, and 2 for bad input. With
`--json` it prints one JSON document on standard output, also for an error, and all else on standard
error. A `TIME` has a unit, as in `200ms` or `10s`, and a speed is in bit/s, as in `10M`. The
[glossary](glossary.md) explains the terms.

`python -m scripts.command_reference` writes this page, and a test compares the two.
"""


def commands(group: Any = None, prefix: str = "pecmp") -> Iterator[tuple[str, Any]]:
    """Each command by its full name. A group, such as `pecmp lab`, comes before its commands."""
    group = group or get_command(build_app())
    for word, command in group.commands.items():
        yield f"{prefix} {word}", command
        if hasattr(command, "commands"):
            yield from commands(command, f"{prefix} {word}")


def example_of(command: Any) -> str:
    return str(command.epilog).removeprefix("Example: ").strip("`")


def render() -> str:
    sections: dict[str, list[tuple[str, Any]]] = defaultdict(list)
    for name, command in commands():
        if name.count(" ") == 1:
            section = sections[command.rich_help_panel]
        section.append((name, command))
    blocks = [INTRODUCTION.rstrip()]
    for title, members in sections.items():
        purposes = [(f"[`{name}`](#{name.replace(' ', '-')})", _purpose(c)) for name, c in members]
        blocks += [f"## {title}", _table(("command", "does"), purposes)]
        blocks += (block for name, command in members for block in _describe(name, command))
    return "\n\n".join(blocks) + "\n"


def _purpose(command: Any) -> str:
    return " ".join(command.help.partition("\n\n")[0].split())


def _describe(name: str, command: Any) -> Iterator[str]:
    yield f"### {name}"
    yield command.help
    if hasattr(command, "commands"):
        yield f"Usage: `{name} {{{'|'.join(command.commands)}}}`"
        return
    arguments = [_value(one) for one in command.params if _is_argument(one)]
    flags = [one for one in command.params if not _is_argument(one)]
    required = [f"{flag.opts[0]} {_value(flag)}" for flag in flags if flag.required]
    optional = ["[OPTIONS]"] if len(required) < len(flags) else []
    yield f"Usage: `{' '.join([name, *optional, *required, *arguments])}`"
    if command.params:
        rows = [(f"`{_label(one)}`", _default(one), _meaning(one)) for one in command.params]
        yield _table(("argument or flag", "default", "meaning"), rows)
    yield f"```sh\n{example_of(command)}\n```"


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _choices(parameter: Any) -> list[str]:
    return list(map(str, parameter.type_descriptor.choices or ()))


def _value(parameter: Any) -> str:
    if not _is_argument(parameter):
        return "" if parameter.is_flag else parameter.metavar or "|".join(_choices(parameter))
    word = parameter.metavar + "..." * (parameter.nargs != 1)
    return str(word if parameter.required else f"[{word}]")


def _label(parameter: Any) -> str:
    names = [] if _is_argument(parameter) else [*parameter.opts, *parameter.secondary_opts]
    return f"{', '.join(names)} {_value(parameter)}".strip()


def _default(parameter: Any) -> str:
    if parameter.required:
        return "required"
    if isinstance(parameter.show_default, str):
        return parameter.show_default
    if parameter.secondary_opts:
        return f"`{(parameter.opts if parameter.default else parameter.secondary_opts)[0]}`"
    unset = parameter.default is None or parameter.default is False or parameter.default == ""
    return "" if unset else f"`{parameter.default}`"


def _meaning(parameter: Any) -> str:
    sentences = [parameter.help]
    if _is_argument(parameter) and (choices := _choices(parameter)):
        sentences.append(f"One of {', '.join(choices)}.")
    if not _is_argument(parameter) and parameter.min is not None:
        low, high = parameter.min, parameter.max
        sentences.append(f"At least {low}." if high is None else f"From {low} to {high}.")
    if parameter.multiple:
        sentences.append("May be repeated.")
    if parameter.envvar:
        sentences.append(f"Also read from `${parameter.envvar}`.")
    return " ".join(sentences)


def _table(headings: tuple[str, ...], rows: list[Any]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    cells = ([cell.replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


if __name__ == "__main__":
    FILE.write_text(render(), encoding="utf-8")
