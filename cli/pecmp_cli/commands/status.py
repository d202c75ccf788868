"""pecmp status"""

import json
import sys
from collections import Counter
from contextlib import suppress
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pecmp_cli import operating
from pecmp_cli.daemon_options import Insecure, Tls
from pecmp_cli.operating import ControllerAddress, some
from pecmp_cli.options import OPERATE, Json, LabName
from pecmp_cli.output import console, print_json, print_note, print_table

if TYPE_CHECKING:
    from pecmp_runtime.operator import Operator

_NODES_SHOWN = 40
_LISTS = {
    "drained": "drained",
    "auto_drained": "drained automatically",
    "links_down": "routed around, without carrier",
    "strangers": "connected, but not in the fabric",
}


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=OPERATE)(status)


def status(
    watch: Annotated[
        bool, typer.Option("--watch", help="Follow changes; with --json, a document per line.")
    ] = False,
    lab: LabName = None,
    controller: ControllerAddress = None,
    tls: Tls = None,
    insecure: Insecure = False,
    as_json: Json = False,
) -> None:
    """Show the live version, the rollout's phase, and which nodes lag."""
    from pecmp_proto.documents import to_plain

    endpoint = operating.find_controller(lab, controller, tls, insecure)
    if watch:
        with suppress(KeyboardInterrupt):
            operating.ask(endpoint, lambda op: _watch(op, as_json))
    else:
        show = print_json if as_json else _print_status
        show(to_plain(operating.ask(endpoint, lambda op: op.status())))


async def _watch(operator: "Operator", as_json: bool) -> None:
    from pecmp_proto.documents import to_plain

    await operator.status()  # a wrong address is an error, not an outage to sit out
    async for update in operator.follow():
        if update is None:
            print_note("the controller does not answer; trying again")
        elif as_json:
            print(json.dumps(to_plain(update)))
        else:
            if sys.stdout.isatty():
                console().clear()
            print(f"{datetime.now():%H:%M:%S}", end=" ")
            _print_status(to_plain(update))
        sys.stdout.flush()


def _print_status(status: dict[str, Any]) -> None:
    print(_headline(status))
    if status["lagging"]:
        print(f"lagging: {some(status['lagging'])} (bring the agent back, or `pecmp evict`)")
    elif status["waiting_for"]:
        print(f"waiting for: {some(status['waiting_for'])}")
    for key, title in _LISTS.items():
        if status[key]:
            print(f"{title}: {some(status[key])}")
    for problem in status["problems"]:
        print(f"problem: {problem}")
    nodes = status["nodes"]
    if len(nodes) > _NODES_SHOWN:
        counts = Counter(map(_condition, nodes))
        print("nodes:", ", ".join(f"{count} {condition}" for condition, count in counts.items()))
        nodes = [n for n in nodes if _remarks(n) or (n["expected"] and not n["in_sync"])]
    if nodes:
        rows = (
            (node["name"], node["kind"], node["version"] or "", _condition(node), _remarks(node))
            for node in nodes[:_NODES_SHOWN]
        )
        print_table(("node", "kind", "version", "state", ""), rows)


def _headline(status: dict[str, Any]) -> str:
    live = f"{status['fabric']}: version {status['version']} in bank {status['bank']}"
    live = live if status["version"] else "No plan has been applied"
    if status["staging_version"]:
        return f"{live}; staging version {status['staging_version']}"
    if status["phase"] != "idle":
        return f"{live}; {status['phase'].replace('_', ' ')}"
    return f"{live}; converged" if status["converged"] else live


def _condition(node: dict[str, Any]) -> str:
    if node["connected"]:
        return "in sync" if node["in_sync"] else "failing" if node["error"] else "behind"
    has_daemon = node["kind"] == "switch" or node["expected"] or node["evicted"]
    return "disconnected" if has_daemon else "no agent"


def _remarks(node: dict[str, Any]) -> str:
    remarks = [flag for flag in ("drained", "evicted") if node[flag]]
    if node["ports_down"]:
        remarks.append(f"no carrier on {some(node['ports_down'])}")
    return "; ".join(filter(None, (*remarks, node["error"])))
