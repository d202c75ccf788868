"""`pecmp lab fault` and `pecmp lab heal`."""

from dataclasses import fields
from enum import StrEnum
from typing import Annotated, Any

from pecmp.errors import InputError
from pecmp_cli.commands.lab.lifecycle import attach_as_root
from pecmp_cli.interrupts import run_interruptibly
from pecmp_cli.options import Json, LabName, NodeName, argument, example, option, parsed
from pecmp_cli.output import print_json, print_note


class Kind(StrEnum):
    BLACKHOLE = "blackhole"
    LOSS = "loss"
    DOWN = "down"
    FLAP = "flap"
    RATE = "rate"


@example("sudo pecmp lab fault loss leaf1 --toward tor2 --probability 10%")
def fault(
    kind: Annotated[Kind, argument("KIND", "What goes wrong.")],
    node: NodeName,
    toward: Annotated[str | None, option("--toward PEER", "Only what NODE sends to PEER.")] = None,
    both_ways: Annotated[bool, option("--both-ways", "Also what PEER sends to NODE.")] = False,
    link: Annotated[int | None, option("--link N", "Only the Nth parallel link to PEER.")] = None,
    share: Annotated[
        str | None, option("--share SHARE", "blackhole: only this share of flows, as in 25%.")
    ] = None,
    port: Annotated[int | None, option("--port N", "blackhole: only this TCP or UDP port.")] = None,
    probability: Annotated[
        str | None, option("--probability SHARE", "loss: of each packet; 5% by default.")
    ] = None,
    period: Annotated[
        str | None, option("--period TIME", "flap: down and up again; 1s by default.")
    ] = None,
    speed: Annotated[str | None, option("--speed SPEED", "rate: in bit/s, as in 10M.")] = None,
    lab: LabName = None,
    as_json: Json = False,
) -> None:
    """Break a node or a link, until `heal`.

    blackhole drops every packet and loss drops some, both with the carrier up. down and flap take
    the carrier away, and rate slows a link.
    """
    from pecmp.units import parse_duration, parse_rate, parse_share
    from pecmp_lab.faults.kinds import KINDS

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
    active = run_interruptibly(attach_as_root(lab).inject(wanted))
    if as_json:
        print_json({"number": active.number, **wanted.as_json()})
    else:
        print_note(f"fault {active.number}: {wanted}")


@example("sudo pecmp lab heal")
def heal(
    number: Annotated[int | None, argument("FAULT", "Its number; by default, all.")] = None,
    lab: LabName = None,
    as_json: Json = False,
) -> None:
    """End every fault, or one."""
    healed = run_interruptibly(attach_as_root(lab).heal(number))
    if as_json:
        print_json({"healed": [one.as_json() for one in healed]})
    else:
        print_note("\n".join(f"healed: {one}" for one in healed) or "there is no fault")
