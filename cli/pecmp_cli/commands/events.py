"""`pecmp events`."""

import json
from dataclasses import asdict, replace
from datetime import datetime
from typing import TYPE_CHECKING, Annotated

from pecmp.errors import InputError, PecmpError
from pecmp_cli.clients import MqttOptions
from pecmp_cli.interrupts import run_interruptibly, while_lab_runs
from pecmp_cli.options import LabName, Texts, example, option, seconds
from pecmp_cli.output import print_note

if TYPE_CHECKING:
    from pecmp_lab.registry import LabRecord
    from pecmp_runtime.events import Broker, Event


@example("pecmp events --mqtt mqtt://broker.example.net --node h1")
def events(
    *,
    nodes: Annotated[Texts, option("--node HOST", "Only this host's events.")] = None,
    count: Annotated[int | None, option("--count N", "Stop after this many.", min=1)] = None,
    duration: Annotated[str | None, option("--duration TIME", "Stop after this long.")] = None,
    lab: LabName = None,
    mqtt: MqttOptions,
    as_json: Annotated[bool, option("--json", "Print a JSON object per line.")] = False,
) -> None:
    """Follow the agents' re-paths, each a connection moved to another path, and the recoveries."""
    limit = seconds("--duration", duration) if duration else None
    if lab is not None and mqtt.url:
        raise InputError.of("--lab and --mqtt both name a broker", "give only one")
    record = None if mqtt.url else _lab_with_broker(lab)
    broker = replace(mqtt, url=record.broker if record else mqtt.url).broker()
    assert broker is not None
    following = _follow(broker, set(nodes or ()), count, limit, as_json)
    run_interruptibly(while_lab_runs(record, following))


def _lab_with_broker(name: str | None) -> "LabRecord":
    from pecmp_lab.registry import find_lab, lab_names

    if name is None and not lab_names():
        raise InputError.of("no lab runs, and no broker is named", "give --mqtt URL")
    record = find_lab(name)
    if not record.broker_socket.exists():
        remedy = "start it with agents and events on"
        raise PecmpError(f"lab {record.name} has no broker", remedy=remedy)
    return record


async def _follow(
    broker: "Broker", nodes: set[str], count: int | None, limit: float | None, as_json: bool
) -> None:
    import asyncio
    import logging
    from contextlib import suppress

    from pecmp_runtime.events.client import Subscriber

    shown = 0

    def show(batch: "list[Event]") -> None:
        nonlocal shown
        for event in batch:
            if shown != count and (not nodes or event.node in nodes):
                print(json.dumps(asdict(event)) if as_json else _describe(event), flush=True)
                shown += 1
        if shown == count and not deadline.expired():
            deadline.reschedule(0)

    logging.disable(logging.INFO)
    subscriber = Subscriber(broker, show)
    subscriber.on_change = lambda up: print_note(f"following {broker}" if up else "trying again")
    try:
        with suppress(TimeoutError):
            async with asyncio.timeout(limit) as deadline:
                await subscriber.run(fail_at_first=True)
    finally:
        if subscriber.malformed or subscriber.dropped:
            print_note(f"messages: {subscriber.malformed} malformed, {subscriber.dropped} dropped")


def _describe(event: "Event") -> str:
    from pecmp_runtime.addresses import HostPort

    time = datetime.fromtimestamp(event.time).time().isoformat(timespec="milliseconds")
    ends = HostPort(event.local, event.local_port), HostPort(event.remote, event.remote_port)
    left = "a hop row" if event.old_row is None else f"row {event.old_row}"
    what = f"{left} to row {event.new_row}"
    if event.kind == "recovery":
        what = f"on row {event.new_row} after {event.seconds * 1e3:.1f} ms"
    start = f"{time}  {event.node}  {event.kind:8}  "
    if event.kind in ("lane_out", "lane_in"):
        why = f"({event.cause})" if event.kind == "lane_out" else f"after {event.seconds:.1f} s"
        return f"{start}{event.local} -> {event.remote}  lane {event.old_row} {why}"
    return f"{start}{ends[0]} -> {ends[1]}  {what} ({event.cause})"
