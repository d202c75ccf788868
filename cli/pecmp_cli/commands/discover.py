"""`pecmp discover`."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pecmp.errors import InputError
from pecmp.wording import counted
from pecmp_cli.inputs import load_source
from pecmp_cli.options import Json, RoleOptions, Texts, argument, example, option
from pecmp_cli.output import print_json, print_note, print_notes, some

if TYPE_CHECKING:
    from pecmp.formats import LoadedFabric
    from pecmp.formats.lldp.miscabling import Cable, Comparison


@example("pecmp discover lldp/ --against fabric.yaml")
def discover(
    paths: Annotated[
        list[Path], argument("PATH", "Each node's `lldpctl -f json` as NODE.json, or their folder.")
    ],
    roles: RoleOptions,
    output: Annotated[
        Path | None, option("--output -o FILE", "Write it here, not to standard output.")
    ] = None,
    against: Annotated[
        Path | None, option("--against FILE", "Write nothing, and compare with this fabric.")
    ] = None,
    name: Annotated[str | None, option("--name NAME", "The fabric's name.")] = None,
    addresses: Annotated[
        bool, option("--addresses", "Give each node the management addresses that it advertises.")
    ] = False,
    ignore: Annotated[
        Texts, option("--ignore NAMES", "Leave out these, each NODE or NODE:PORT, or a pattern.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a fabric file from what LLDP has heard, or find where the cables differ from one.

    With `--against` it exits 1 if they do.
    """
    from pecmp.formats import lldp
    from pecmp.formats.lldp.miscabling import compare
    from pecmp.plan import Plan

    if against and (output or name or addresses):
        cause = "--against only compares"
        raise InputError.of(cause, "leave out --output, --name and --addresses")
    cabling = lldp.read_cabling(paths, ignore or ())
    _remark(cabling.notes, cabling.warnings)
    if against:
        source = load_source(against, roles)
        _report(compare(cabling, source.topology if isinstance(source, Plan) else source), as_json)
        return
    if output and output.resolve() in {file.resolve() for file in cabling.files}:
        raise InputError.of("the output would replace a node's file", "choose another name")
    name = name or (output.stem if output and output.suffix else None)
    hosts, switches = roles.hosts or (), roles.switches or ()
    loaded = lldp.discover(cabling, name, hosts=hosts, switches=switches, addresses=addresses)
    _remark(loaded.notes, loaded.warnings)
    _write(loaded, output, as_json)


def _remark(notes: Iterable[str], warnings: Iterable[str]) -> None:
    print_notes(notes)
    for warning in warnings:
        print_note(f"warning: {warning}")


def _write(loaded: "LoadedFabric", output: Path | None, as_json: bool) -> None:
    from pecmp.formats.writer import fabric_file
    from pecmp.text import write_text

    topology = loaded.topology
    text = fabric_file(topology)
    sizes = {"host": topology.hosts, "switch": topology.switches, "link": topology.links}
    if output:
        write_text(output, text)
        print_note(f"wrote {output}: {', '.join(counted(len(v), k) for k, v in sizes.items())}")
    if as_json:
        hosts, switches = (
            [node.name for node in own] for own in (topology.hosts, topology.switches)
        )
        print_json({"ok": True, "hosts": hosts, "switches": switches, "fabric": text})
    elif not output:
        print(text, end="")


def _report(comparison: "Comparison", as_json: bool) -> None:
    differences, unseen = comparison.differences, list(map(str, comparison.unseen))
    if unseen:
        print_note(f"note: not compared, for want of a file or of lldpd on a host: {some(unseen)}")
    ok = bool(comparison.matching) and not differences
    if as_json:
        plain = [
            {**vars(one), "expected": _plain(one.expected), "found": _plain(one.found)}
            for one in differences
        ]
        summary = {"ok": ok, "matching": comparison.matching, "not_compared": unseen}
        print_json({**summary, "differences": plain})
    else:
        for difference in differences:
            print(f"{difference.kind}: {difference.message}")
        matching = counted(comparison.matching, "link")
        print(f"{matching} as in the fabric, {counted(len(differences), 'difference')}")
    if not ok:
        raise typer.Exit(1)


def _plain(cable: "Cable | None") -> list[dict[str, str | None]] | None:
    return [end._asdict() for end in cable.ends] if cable else None
