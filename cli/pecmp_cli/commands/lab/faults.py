"""`pecmp lab fault` and `pecmp lab heal`."""

from dataclasses import fields, replace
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
    PARTITION = "partition"
    DOWN = "down"
    FLAP = "flap"
    RATE = "rate"
    DELAY = "delay"
    REMARK = "remark"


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
    delay: Annotated[str | None, option("--delay TIME", "delay: of each frame, as in 5ms.")] = None,
    jitter: Annotated[
        str | None, option("--jitter TIME", "delay: how much longer or shorter it may be.")
    ] = None,
    reorder: Annotated[bool, option("--reorder", "delay: let jitter reorder frames.")] = False,
    value: Annotated[int | None, option("--value N", "remark: to this; 0 by default.")] = None,
    duration: Annotated[
        str | None, option("--duration TIME", "Heal after this long; the command does not wait.")
    ] = None,
    lab: LabName = None,
    as_json: Json = False,
) -> None:
    """Break a node or a link, until `heal` or for a `--duration`.

    blackhole drops every packet and loss drops some, both with the carrier up. down and flap take
    the carrier away. rate slows a link, and delay lengthens it. partition cuts hosts off from
    all others or, with `--toward`, from some; NODE and PEER may then be lists, as in h1,h2.
    remark overwrites the DSCP field or, where that carries the selectors, the flow label.
    """
    from pecmp.units import parse_duration, parse_rate, parse_share
    from pecmp_lab.faults.kinds import KINDS

    given: dict[str, Any] = {"port": port} if port is not None else {}
    given |= {"value": value} if value is not None else {}
    given |= {"reorder": True} if reorder else {}
    for name, parse, text in (
        ("share", parse_share, share),
        ("probability", parse_share, probability),
        ("period", parse_duration, period),
        ("speed", parse_rate, speed),
        ("delay", parse_duration, delay),
        ("jitter", parse_duration, jitter),
        ("duration", parse_duration, duration),
    ):
        if text is not None:
            given[name] = parsed(f"--{name}", parse, text)
    for name in given.keys() - {field.name for field in fields(KINDS[kind])}:
        raise InputError.of(f"--{name} does not apply to {kind}", "see `pecmp lab fault --help`")
    if kind is Kind.RATE and speed is None:
        raise InputError.of("rate needs a speed", "add one, as in --speed 10M")
    if kind is Kind.DELAY and delay is None:
        raise InputError.of("delay needs a time", "add one, as in --delay 5ms")
    wanted = KINDS[kind](node, toward, both_ways=both_ways, link=link, **given)
    running = attach_as_root(lab)
    if kind is Kind.PARTITION:  # a comma may also be part of a name
        sides = {"node": node, "toward": toward}
        lists: dict[str, Any] = {
            key: text.split(",")
            for key, text in sides.items()
            if text and text not in running.nodes
        }
        wanted = replace(wanted, **lists)
    active = run_interruptibly(running.inject(wanted))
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
