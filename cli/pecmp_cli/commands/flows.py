"""`pecmp flows`."""

import time
from dataclasses import asdict, astuple
from typing import TYPE_CHECKING, Annotated

from pecmp.errors import InputError, PecmpError
from pecmp_cli.clients import ControllerOptions
from pecmp_cli.options import Json, Texts, example, option
from pecmp_cli.output import print_json, print_notes, print_table

if TYPE_CHECKING:
    from pecmp.plan import Plan
    from pecmp_agent.events import Event
    from pecmp_agent.listing import Line

_WHICH = "Which connections"


@example("sudo pecmp flows --port 6379 --events 10")
def flows(
    *,
    node: Annotated[str | None, option("--node HOST", "A host of a lab, not this one.")] = None,
    netns: Annotated[str | None, option("--netns PATH", "Another network namespace.")] = None,
    prefixes: Annotated[
        Texts, option("--prefix PREFIX", "Only to this address or prefix.", _WHICH)
    ] = None,
    ports: Annotated[
        Texts, option("--port N[-M]", "Only with this port at an end.", _WHICH)
    ] = None,
    unprotected: Annotated[
        bool, option("--unprotected", "Only those that cannot fail over.", _WHICH)
    ] = False,
    moved: Annotated[bool, option("--moved", "Only those that have changed row.", _WHICH)] = False,
    events: Annotated[int, option("--events N", "Also show the last N events.", min=0)] = 0,
    paths: Annotated[
        bool, option("--paths/--no-paths", "Predict paths from the controller's plan.")
    ] = True,
    controller: ControllerOptions,
    as_json: Json = False,
) -> None:
    """List a host's TCP connections: protected or why not, row, path and re-paths. Needs root."""
    from pecmp_agent import listing
    from pecmp_agent.settings import parse_ports, parse_prefix

    selection = listing.Selection(
        tuple(map(parse_prefix, prefixes or ())), tuple(map(parse_ports, ports or ()))
    )
    namespace = _namespace(node, netns, controller.lab)
    census = listing.take_census(namespace)
    found = [f for f in census.flows() if selection.holds(f) and (f.reason or not unprotected)]
    lanes = [lane for lane in census.bad_lanes() if selection.has_peer(lane.peer)]
    lanes.sort(key=lambda one: (one.peer, one.lane))
    notes: list[str] = []
    log = [event for event in _events(namespace, notes) if selection.holds(event)]
    lines = listing.describe(found, log, _plan(controller, notes) if paths else None)
    lines = [line for line in lines if line.has_moved or not moved]
    now = time.monotonic()
    recent = [(now - event.time, event) for event in log[max(len(log) - events, 0) :]]
    print_notes(notes)
    if as_json:
        told = [asdict(event) | {"time": time.time() - age} for age, event in recent]
        tables = {"flows": list(map(asdict, lines)), "lanes": list(map(asdict, lanes))}
        print_json(tables | {"events": told, "notes": notes})
        return
    headers = "state", "local", "peer", "protected", "row", "path", "moves"
    print_table(headers, map(_flow_cells, lines))
    if lanes:
        print_table(("peer", "lane avoided", "cause"), map(astuple, lanes))
    if events:
        rows = (_event_cells(age, event) for age, event in recent)
        print_table(("ago", "event", "local", "peer", "rows", "cause"), rows)


def _namespace(node: str | None, netns: str | None, lab: str | None) -> str | None:
    if node is None:
        if lab is not None and netns is None:
            raise InputError.of("a lab has several hosts", "name one with --node")
        return netns
    if netns is not None:
        raise InputError.of("--node and --netns both name a host", "give only one")
    from pecmp_lab.registry import find_lab

    record = find_lab(lab)
    return str(record.netns(record.first_plan().topology.node(node).name))


def _events(namespace: str | None, notes: list[str]) -> "list[Event]":
    from pecmp_agent.client import AgentClient

    try:
        return AgentClient(namespace).events().events
    except PecmpError as error:
        notes.append(f"no events, and nothing watches the programs: {error}")
        return []


def _plan(controller: ControllerOptions, notes: list[str]) -> "Plan | None":
    try:
        return controller.ask(lambda operator: operator.plan())
    except InputError:
        raise
    except PecmpError as error:
        notes.append(f"no paths: {error}")
        return None


def _ends(one: "Line | Event") -> tuple[object, object]:
    from pecmp_runtime.addresses import HostPort

    return HostPort(one.local, one.local_port), HostPort(one.remote, one.remote_port)


def _flow_cells(line: "Line") -> tuple[object, ...]:
    causes = ", ".join(f"{count} {cause}" for cause, count in line.causes.items())
    moves = line.repaths + line.follows
    row = line.row if line.detour_from is None else f"{line.row} (for {line.detour_from})"
    return (
        line.state,
        *_ends(line),
        "yes" if line.protected else f"no: {line.reason}",
        row if row is not None else line.marking if line.protected else "-",
        " ".join(line.path[1:-1]) if line.path else "-",
        causes if causes and sum(line.causes.values()) == moves else moves,
    )


def _event_cells(age: float, event: "Event") -> tuple[object, ...]:
    rows = f"{'hop' if event.old_row is None else event.old_row} to {event.new_row}"
    if event.kind == "recovery":
        rows = f"{event.new_row} after {event.seconds * 1e3:.1f} ms"
    elif event.kind == "lane_in":
        rows = f"{event.new_row} after {event.seconds:.1f} s"
    return f"{age:.1f} s", event.kind, *_ends(event), rows, event.cause
