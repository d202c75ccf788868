"""`pecmp lab fault` and `pecmp lab heal`."""

from dataclasses import fields
from enum import StrEnum
from typing import Annotated, Any

import typer

from pecmp.errors import InputError
from pecmp_cli.interrupts import run_interruptibly
from pecmp_cli.options import Json, LabName, parsed
from pecmp_cli.output import print_json, print_note


class Kind(StrEnum):
    BLACKHOLE = "blackhole"
    LOSS = "loss"
    DOWN = "down"
    FLAP = "flap"
    RATE = "rate"


def fault(
    kind: Annotated[Kind, typer.Argument(metavar="KIND", help=", ".join(Kind))],
    node: Annotated[str, typer.Argument(metavar="NODE", help="A switch or a host.")],
    toward: Annotated[
        str | None, typer.Option(metavar="PEER", help="Only what NODE sends to this neighbour.")
    ] = None,
    both_ways: Annotated[
        bool, typer.Option("--both-ways", help="Also what PEER sends to NODE.")
    ] = False,
    link: Annotated[
        int | None, typer.Option(metavar="N", help="Only the Nth parallel link to PEER.")
    ] = None,
    share: Annotated[
        str | None, typer.Option(metavar="25%", help="blackhole: only this share of flows.")
    ] = None,
    port: Annotated[
        int | None, typer.Option(metavar="N", help="blackhole: only this TCP or UDP port.")
    ] = None,
    probability: Annotated[
        str | None, typer.Option(metavar="5%", help="loss: of each packet; 5% by default.")
    ] = None,
    period: Annotated[
        str | None, typer.Option(metavar="TIME", help="flap: down and up again; 1s by default.")
    ] = None,
    speed: Annotated[str | None, typer.Option(metavar="10M", help="rate: in bit/s.")] = None,
    lab: LabName = None,
    as_json: Json = False,
) -> None:
    """Break a node or a link, until `heal`.

    A blackhole and loss are silent: the carrier stays up. down and flap take the carrier away.
    """
    from pecmp.units import parse_duration, parse_rate, parse_share
    from pecmp_lab.doctor import require_root
    from pecmp_lab.faults.kinds import KINDS
    from pecmp_lab.lab import Lab

    given: dict[str, Any] = {"port": port} if port is not None else {}
    for name, parse, text in (
        ("share", parse_share, share),
        ("probability", parse_share, probability),
        ("period", parse_duration, period),
        ("speed", parse_rate, speed),
    ):
        if text is not None:
            given[name] = parsed(f"--{name}", parse, text)
    for name in given.keys() - {field.name for field in fields(KINDS[kind])}:
        raise InputError.of(f"--{name} does not apply to {kind}", "see `pecmp lab fault --help`")
    if kind is Kind.RATE and speed is None:
        raise InputError.of("rate needs a speed", "add one, as in --speed 10M")
    wanted = KINDS[kind](node, toward, both_ways=both_ways, link=link, **given)
    require_root()
    active = run_interruptibly(Lab.attach(lab).inject(wanted))
    if as_json:
        print_json({"number": active.number, **wanted.as_json()})
    else:
        print_note(f"fault {active.number}: {wanted}")


def heal(
    number: Annotated[
        int | None, typer.Argument(metavar="[FAULT]", help="Its number; by default, all.")
    ] = None,
    lab: LabName = None,
    as_json: Json = False,
) -> None:
    """End every fault, or one."""
    from pecmp_lab.doctor import require_root
    from pecmp_lab.lab import Lab

    require_root()
    healed = run_interruptibly(Lab.attach(lab).heal(number))
    if as_json:
        print_json({"healed": [one.as_json() for one in healed]})
    else:
        print_note("\n".join(f"healed: {one}" for one in healed) or "there is no fault")
