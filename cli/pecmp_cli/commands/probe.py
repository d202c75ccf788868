"""pecmp probe"""

from itertools import groupby
from typing import TYPE_CHECKING, Annotated

import typer

from pecmp.errors import InputError
from pecmp_cli import operating, options
from pecmp_cli.daemon_options import Insecure, Tls
from pecmp_cli.operating import ControllerAddress, some
from pecmp_cli.options import OPERATE, Json, LabName
from pecmp_cli.output import print_json, print_note

if TYPE_CHECKING:
    from pecmp_proto.v1.probe_pb2 import Findings


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=OPERATE)(probe)


def probe(
    hosts: Annotated[
        list[str] | None,
        typer.Argument(metavar="[HOST]...", help="Probe only among these; by default, among all."),
    ] = None,
    rounds: Annotated[
        int, typer.Option(min=1, max=100_000, help="Probes for each path; 2 find a black hole.")
    ] = 500,
    duration: Annotated[
        str, typer.Option(metavar="TIME", help="Start no round after this long.")
    ] = "10s",
    lab: LabName = None,
    controller: ControllerAddress = None,
    tls: Tls = None,
    insecure: Insecure = False,
    as_json: Json = False,
) -> None:
    """Probe every path, and name the links and switches that lose packets."""
    from pecmp_proto.documents import to_plain

    seconds = options.seconds("--duration", duration)
    if not seconds:
        raise InputError.of("--duration is zero", "give 10s or so")
    endpoint = operating.find_controller(lab, controller, tls, insecure)
    findings = operating.ask(
        endpoint, lambda op: op.probe(*hosts or (), rounds=rounds, seconds=seconds)
    )
    for note in findings.notes:
        print_note(f"note: {note}")
    if findings.unprobed:
        print_note(f"note: no probe crossed {some(findings.unprobed)}")
    ok = not findings.suspects and not (findings.lost and findings.rounds == 1)
    if as_json:
        print_json({"ok": ok, **to_plain(findings)})
    else:
        _print(findings)
    if not ok:
        raise typer.Exit(1)


def _print(findings: "Findings") -> None:
    print(
        f"{findings.lost} of {findings.sent} probes lost on {findings.paths} paths "
        f"of version {findings.version}."
    )
    for _, group in groupby(findings.suspects, lambda suspect: suspect.fault):
        first, *others = group
        share = f" ({first.lost} of {first.sent} probes lost)" if first.sent else ""
        doubt = ", at one of these, which the probes cannot tell apart" if others else ""
        print(f"\n{first.symptom.capitalize()}{share}{doubt}:")
        for suspect in (first, *others):
            print(f"  {suspect.name}{' (drained)' if suspect.drained else ''}")
    if not findings.suspects:
        print("That is too few to accuse anything." if findings.lost else "Nothing is suspect.")
