"""The commands that ask a controller about its fabric: status, history, probe and check."""

import json
import sys
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from itertools import groupby
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pecmp.errors import InputError, PecmpError
from pecmp.wording import counted
from pecmp_cli.clients import ControllerOptions
from pecmp_cli.interrupts import while_lab_runs
from pecmp_cli.options import Json, Texts, argument, example, option, seconds
from pecmp_cli.output import (
    ROWS_SHOWN,
    console,
    print_json,
    print_note,
    print_notes,
    print_table,
    some,
)

if TYPE_CHECKING:
    from pecmp_proto.v1.probe_pb2 import CheckResult, Findings, Violation
    from pecmp_runtime.operator import Operator

_LISTS = {
    "drained": "drained",
    "auto_drained": "drained automatically",
    "frozen": "silent, in service with older tables",
    "links_down": "routed around, without carrier",
    "strangers": "connected, but not in the fabric",
}


@example("pecmp status --controller ctl.example.net:7460 --tls certs/")
def status(
    *,
    watch: Annotated[bool, option("--watch", "Follow changes; with --json, a line each.")] = False,
    controller: ControllerOptions,
    as_json: Json = False,
) -> None:
    """Show the live version, how far its rollout has come, and which nodes lag behind.

    It exits 1 if a node has a problem that it cannot repair.
    """
    from pecmp_proto.documents import to_plain

    if watch:
        with suppress(KeyboardInterrupt):
            _, lab = controller.find()
            controller.ask(lambda op: while_lab_runs(lab, _watch(op, as_json)))
    else:
        show = print_json if as_json else _print_status
        answer = to_plain(controller.ask(lambda op: op.status()))
        show(answer)
        if _impaired(answer):
            raise typer.Exit(1)


@example("pecmp history --limit 10")
def history(
    *,
    limit: Annotated[int, option("--limit N", "How many to list.", min=1, max=1000)] = 50,
    controller: ControllerOptions,
    as_json: Json = False,
) -> None:
    """List versions and refused auto-drains, the newest first: who, why, and what came of it."""
    from pecmp_proto.documents import to_plain

    answer = controller.ask(lambda op: op.history(limit))
    if as_json:
        print_json(to_plain(answer))
        return
    entries = sorted((*answer.refusals, *answer.versions), key=lambda entry: -entry.version)
    for entry in entries[:limit]:
        number = "" if entry.state == "refused" else entry.version
        print(f"{number:>4}  {entry.time}  {entry.state:10}  {entry.action}, by {entry.author}")
        remarks = filter(None, (entry.reason, *entry.evidence, entry.error))
        for line in "\n".join(remarks).splitlines():
            print(f"{'':8}{line}")


@example("pecmp probe h1 h4 --rounds 100")
def probe(
    *,
    hosts: Annotated[
        Texts, argument("HOST", "Probe only among these; by default, among all.")
    ] = None,
    rounds: Annotated[
        int, option("--rounds N", "Probes for each path; 2 find a black hole.", min=1, max=100_000)
    ] = 500,
    duration: Annotated[str, option("--duration TIME", "Start no round after this long.")] = "10s",
    controller: ControllerOptions,
    as_json: Json = False,
) -> None:
    """Probe every path, and name the links and switches that lose packets.

    It needs `policy.hop` in the fabric file, and exits 1 if anything is suspect.
    """
    from pecmp_proto.documents import to_plain

    limit = _duration(duration)
    findings = controller.ask(lambda op: op.probe(*hosts or (), rounds=rounds, seconds=limit))
    print_notes(findings.notes)
    if findings.unprobed:
        print_note(f"note: no probe crossed {some(findings.unprobed)}")
    ok = not (findings.suspects or findings.violations or (findings.lost and findings.rounds == 1))
    if as_json:
        print_json({"ok": ok, **to_plain(findings)})
    else:
        _print_findings(findings)
    if not ok:
        raise typer.Exit(1)


@example("pecmp check h1 h4 -4")
def check(
    *,
    hosts: Annotated[
        Texts, argument("HOST", "Check only among these; by default, among all.")
    ] = None,
    ipv4: Annotated[bool, option("--ipv4 -4", "Only IPv4.")] = False,
    ipv6: Annotated[bool, option("--ipv6 -6", "Only IPv6.")] = False,
    duration: Annotated[
        str, option("--duration TIME", "Stop asking slow routers after this long.")
    ] = "20s",
    controller: ControllerOptions,
    as_json: Json = False,
) -> None:
    """Find out on the wire whether the switches keep selectors and obey them.

    It exits 1 if a hop does not, or if too few routers answer to tell.
    """
    from pecmp_proto.documents import to_plain

    limit = _duration(duration)
    families = [family for family, asked in ((4, ipv4), (6, ipv6)) if asked]
    result = controller.ask(lambda op: op.check(*hosts or (), families=families, seconds=limit))
    print_notes(result.notes)
    ok = not (result.violations or result.unconfirmed)
    if as_json:
        print_json({"ok": ok, **to_plain(result)})
    else:
        _print_check(result)
    if not ok:
        raise typer.Exit(1)


def _duration(text: str) -> float:
    if not (limit := seconds("--duration", text)):
        raise InputError.of("--duration is zero", "give 10s or so")
    return limit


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
    impaired = _impaired(status)
    print(
        _headline(status) + (f"; problems on {counted(len(impaired), 'node')}" if impaired else "")
    )
    _print_roster(status)
    if status["lagging"]:
        print(f"lagging: {some(status['lagging'])} (the next change evicts a host after its lease)")
    elif status["waiting_for"]:
        print(f"waiting for: {some(status['waiting_for'])}")
    for key, title in _LISTS.items():
        if status[key]:
            print(f"{title}: {some(status[key])}")
    for problem in status["problems"]:
        print(f"problem: {problem}")
    for warning in status["warnings"]:
        print(f"warning: {warning}")
    for node in impaired[:ROWS_SHOWN]:
        for problem in node["problems"]:
            print(
                f"problem on {node['name']}:",
                PecmpError(problem["cause"], remedy=problem["remedy"]),
            )
    if len(impaired) > ROWS_SHOWN:
        print(f"problems on {len(impaired) - ROWS_SHOWN} more; --json lists them all")
    nodes = status["nodes"]
    if len(nodes) > ROWS_SHOWN:
        counts = Counter(map(_condition, nodes))
        print("nodes:", ", ".join(f"{count} {condition}" for condition, count in counts.items()))
        nodes = [n for n in nodes if _remarks(n) or (n["expected"] and not n["in_sync"])]
    if nodes:
        rows = (
            (node["name"], node["kind"], node["version"] or "", _condition(node), _remarks(node))
            for node in nodes[:ROWS_SHOWN]
        )
        print_table(("node", "kind", "version", "state", ""), rows)


def _print_roster(status: dict[str, Any]) -> None:
    if status["leader"]:
        standbys = some(status["standbys"]) if status["standbys"] else "none"
        print(f"leader: {status['leader']}; standing by: {standbys}")


def _impaired(status: dict[str, Any]) -> list[dict[str, Any]]:
    return [node for node in status["nodes"] if node["problems"]]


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
        if node["in_sync"]:
            return "impaired" if node["problems"] else "in sync"
        return "failing" if node["error"] else "behind"
    has_daemon = node["kind"] == "switch" or node["expected"] or node["evicted"]
    return "disconnected" if has_daemon else "no agent"


def _remarks(node: dict[str, Any]) -> str:
    remarks = [flag for flag in ("drained", "evicted") if node[flag]]
    if node["ports_down"]:
        remarks.append(f"no carrier on {some(node['ports_down'])}")
    return "; ".join(filter(None, (*remarks, node["error"])))


def _print_findings(findings: "Findings") -> None:
    if findings.paths or not findings.violations:
        print(
            f"{findings.lost} of {findings.sent} probes lost on {findings.paths} paths "
            f"of version {findings.version}."
        )
    else:
        print(f"No probe can name its path under version {findings.version}.")
    _print_violations(findings.violations)
    for _, group in groupby(findings.suspects, lambda suspect: suspect.fault):
        first, *others = group
        share = f" ({first.lost} of {first.sent} probes lost)" if first.sent else ""
        doubt = ", at one of these, which the probes cannot tell apart" if others else ""
        print(f"\n{first.symptom.capitalize()}{share}{doubt}:")
        for suspect in (first, *others):
            print(f"  {suspect.name}{' (drained)' if suspect.drained else ''}")
    if not (findings.suspects or findings.violations):
        print("That is too few to accuse anything." if findings.lost else "Nothing is suspect.")


def _print_check(result: "CheckResult") -> None:
    families = " and ".join(f"IPv{family}" for family in result.families)
    print(
        f"Checked version {result.version} between {counted(result.pairs, 'pair')} of hosts, "
        f"in {families}, with {counted(result.sent, 'probe')}."
    )
    if result.confirmed:
        print(f"Different selectors take different paths at {some(result.confirmed)}.")
    _print_violations(result.violations)
    if result.unconfirmed:
        print(
            f"\nInconclusive: too few answers show what {some(result.unconfirmed)} did with the "
            "selectors.\n  Have the next hops send ICMP time exceeded from their addresses in the "
            "fabric file, or give a longer --duration."
        )
    elif not result.violations:
        print("Selectors arrive unchanged, and the fabric obeys the plan.")


def _print_violations(violations: Iterable["Violation"]) -> None:
    for violation in violations:
        print(f"\nViolation: {violation.cause}\n  Remedy: {violation.remedy}")
