"""The commands that work on a plan, with no fabric running: compile, verify and trace."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pecmp.wording import counted, listing
from pecmp_cli.inputs import load_plan, protect
from pecmp_cli.options import Json, PlanFile, RoleOptions, argument, example, option
from pecmp_cli.output import print_json, print_note, print_table

if TYPE_CHECKING:
    from pecmp.packet import Packet
    from pecmp.plan import Plan
    from pecmp.table import Group, NodeTable
    from pecmp.verify import PlanReport, Report

_SLOTS_SHOWN = 16
_SINGLE_POINTS_SHOWN = 12
_ESCAPE_REMEDY = (
    "Compile with policy.offsets: lanes, add links until these paths can stay apart, or accept the"
    " gaps with policy.best_effort: true."
)
_GUARANTEES = {
    "first-rto": "a single silent fault that has a way round is escaped at the first RTO",
    "within-three-rtos": "a single silent fault that has a way round is escaped within three RTOs"
    " (the two directions of a flow may take different paths)",
    "partial": "a re-path changes the next hop, but some flows meet the same fault further on",
    "none": "none (one takes a choice of paths, offset rows, a flow label that is not hashed,"
    " and no failed check)",
}


class Protocol(StrEnum):
    TCP = "tcp"
    UDP = "udp"
    ICMP = "icmp"


@example("pecmp compile examples/fabrics/leaf-spine.yaml --show tor1")
def compile_(
    file: PlanFile,
    roles: RoleOptions,
    output: Annotated[Path | None, option("--output -o PLAN", "Write the plan here.")] = None,
    show: Annotated[str | None, option("--show NODE", "Print this node's matrices too.")] = None,
    as_json: Json = False,
) -> None:
    """Compile a fabric into a plan, and report the table space that it takes.

    A plan gives each node a matrix of ports for each destination. The selector in a packet, its
    DSCP or flow label, picks the row, and the flow hash picks the column.
    """
    from pecmp import planfile
    from pecmp.summary import summarise
    from pecmp.text import write_text

    protect(file, output)
    plan = load_plan(file, roles=roles)
    matrices = list(_matrices(plan.table(show))) if show else []
    if output:
        write_text(output, planfile.dumps(plan))
        print_note(f"wrote {output}")
    summary = summarise(plan)
    if as_json:
        print_json(summary | ({"matrices": matrices} if show else {}))
        return
    _print_summary(summary)
    for matrix in matrices:
        rows = [(listing(row["selectors"]), _slots(row["ports"])) for row in matrix["rows"]]
        origin = f" from {listing(matrix['sources'])}" if matrix["sources"] else ""
        print_table(
            ("selectors", "slots"), rows, f"{show}{origin} to {listing(matrix['prefixes'])}"
        )


def _print_summary(summary: dict[str, Any]) -> None:
    counts, selectors = summary["topology"], summary["selectors"]
    sizes = map(counted, counts.values(), ("host", "switch", "link"))
    print(f"{summary['name']}: {', '.join(sizes)}")
    print(f"plan {summary['digest'][:12]}")
    kinds = ", ".join(f"{selectors[k]} {k}" for k in ("offset", "hop", "bucket") if selectors[k])
    kinds = kinds.replace("offset", "lanes") if selectors["lanes"] else kinds
    bits = f"{selectors['bits']} bits for both banks"
    print(f"selectors: {kinds or 'none'}, in {selectors['field']} ({bits})")
    for bank, codes in enumerate(selectors["banks"]):
        print(f"  bank {bank}: {listing(codes) or 'no code points'}")
    alike: dict[tuple[Any, ...], list[str]] = {}
    for name, own in summary["switches"].items():
        used = (_of(own[what], own["limits"][what]) for what in ("groups", "members"))
        row = own["tier"], own["routes"], *used, f"{own['oversubscription']:.3f}"
        alike.setdefault(row, []).append(name)
    headers = "switches", "tier", "routes", "groups", "members", "oversubscription"
    rows = [(listing(alike[row], 4), *row) for row in sorted(alike, key=lambda row: row[0])]
    print_table(headers, rows)
    print("Groups and members count both banks.")
    for note in summary["notes"]:
        print(f"note: {note}")


def _matrices(table: "NodeTable") -> Iterator[dict[str, Any]]:
    def names(row: "Group") -> list[str]:
        return [table.ports[port].name for port in row]

    by_source = ((own.prefixes, route) for own in table.by_source for route in own.routes)
    for sources, route in (*(((), route) for route in table.routes), *by_source):
        selectors: list[list[int]] = [[] for _ in route.matrix.rows]
        for selector in range(table.selectors.count):
            selectors[route.matrix.row_index(selector)].append(selector)
        rows = zip(selectors, route.matrix.rows, strict=True)
        yield {
            "sources": sources,
            "prefixes": route.prefixes,
            "rows": [{"selectors": own, "ports": names(row)} for own, row in rows],
        }


def _slots(ports: Sequence[str]) -> str:
    if len(ports) <= _SLOTS_SHOWN:
        return " ".join(ports)
    return listing([f"{port}×{count}" for port, count in Counter(ports).items()])


def _of(used: int, limit: int | None) -> str:
    return str(used) if limit is None else f"{used} of {limit}"


@example("pecmp verify examples/fabrics/three-tier.yaml")
def verify(
    file: PlanFile,
    roles: RoleOptions,
    running: Annotated[
        Path | None, option("--from FILE", "Also prove the rollout from this fabric or plan.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Prove that failover works on a fabric, or print a flow for which it does not and exit 1."""
    from pecmp.verify import verify, verify_rollout

    old = load_plan(running) if running else None
    of_the_file: list[str] = []
    plan = load_plan(file, old, roles, of_the_file)
    report = verify(plan)
    rollout = verify_rollout(old, plan) if old else None
    reports: list[Report] = [report, rollout] if rollout else [report]
    ok = all(own.ok for own in reports)
    if as_json:
        waves = {"waves": rollout.waves} if rollout else {}
        proof = _proof_document(report, reports)
        proof["warnings"] += ({"check": "file", "message": m, "example": None} for m in of_the_file)
        print_json({"ok": ok, "digest": plan.digest, **proof, **waves})
    else:
        _print_proof(report, reports)
    raise typer.Exit(0 if ok else 1)


def _proof_document(report: "PlanReport", reports: list["Report"]) -> dict[str, Any]:
    return {
        "guarantee": report.guarantee,
        "checks": [check for own in reports for check in own.checks],
        "failures": [asdict(finding) for own in reports for finding in own.failures],
        "warnings": [asdict(finding) for own in reports for finding in own.warnings],
        "single_points_of_failure": [
            {"kind": fault.kind, "nodes": fault.nodes} for fault in report.single_points
        ],
        "pairs_examined": report.pairs_examined,
    }


def _print_proof(report: "PlanReport", reports: list["Report"]) -> None:
    from textwrap import indent

    from pecmp.analysis.findings import CLAIMS, Check

    for own in reports:
        for check in own.checks:
            failures = [finding for finding in own.failures if finding.check is check]
            warnings = [finding for finding in own.warnings if finding.check is check]
            if failures:
                print(f"FAILED  to prove that {CLAIMS[check]}")
            elif not warnings:  # a warning says how far the claim holds, so it takes its place
                print(f"proved  {CLAIMS[check]}")
            for finding in failures:
                print(indent(str(finding), " " * 10))
            for finding in warnings:
                print(f"warning {indent(str(finding), ' ' * 8).lstrip()}")
    if {finding.check for finding in report.failures} == {Check.ESCAPE}:
        print(f"\n{_ESCAPE_REMEDY}")
    if Check.REACH in report.checks:  # a rotor network has no re-paths
        print(f"\nfailover guarantee: {_GUARANTEES[report.guarantee]}")
    if points := report.single_points:
        shown = ", ".join(map(str, points[:_SINGLE_POINTS_SHOWN]))
        more = ", ... (--json lists all)" if len(points) > _SINGLE_POINTS_SHOWN else ""
        print(f"single points of failure ({len(points)}): {shown}{more}")


@example("pecmp trace examples/fabrics/leaf-spine.yaml h1 h2 --sport 40000 --dport 80")
def trace(
    file: PlanFile,
    roles: RoleOptions,
    src: Annotated[str, argument("SRC", "The sending host, or one of its addresses.")],
    dst: Annotated[str, argument("DST", "The receiving host, or one of its addresses.")],
    sport: Annotated[int, option("--sport N", "The source port.", min=0, max=65535)] = 40000,
    dport: Annotated[int, option("--dport N", "The destination port.", min=0, max=65535)] = 80,
    protocol: Annotated[
        Protocol, option("--protocol", "ICMP has no ports to hash.", case_sensitive=False)
    ] = Protocol.TCP,
    ipv6: Annotated[bool, option("--ipv6 -6", "Use the IPv6 addresses.")] = False,
    selector: Annotated[
        int | None, option("--selector N", "Mark the flow for this row; 0 is plain ECMP.", min=0)
    ] = None,
    dscp: Annotated[
        int | None, option("--dscp N", "Give the flow this DSCP value instead.", min=0, max=63)
    ] = None,
    as_json: Json = False,
) -> None:
    """Show the path that a flow takes, and where a re-path after a timeout would move it."""
    from pecmp.paths import flow, marked

    plan = load_plan(file, roles=roles)
    ipv6 = flow(plan.topology, src, dst, 0, 0, ipv6=ipv6).src.version == 6
    number = {Protocol.TCP: 6, Protocol.UDP: 17, Protocol.ICMP: 58 if ipv6 else 1}[protocol]
    ports = (0, 0) if protocol is Protocol.ICMP else (sport, dport)
    plain = flow(plan.topology, src, dst, *ports, protocol=number, ipv6=ipv6)
    packet = marked(plan, plain, selector=selector, dscp=dscp)
    if plan.selectors.lanes and selector is None and dscp is None:
        lanes = listing(plan.selectors.lanes)
        print_note(
            f"note: this flow is unmarked; an agent starts it on one of the selectors {lanes}"
        )
    document = _path(plan, packet)
    document["repaths"] = [_path(plan, moved) for moved in _repaths(plan, packet)]
    if as_json:
        print_json({"src": packet.src, "dst": packet.dst, **document})
    else:
        print(f"{protocol} {packet.src} port {ports[0]} to {packet.dst} port {ports[1]}")
        _print_trace(document)
    raise typer.Exit(0 if document["outcome"] == "delivered" else 1)


def _repaths(plan: "Plan", packet: "Packet") -> list["Packet"]:
    from pecmp.paths import can_carry_selector

    selectors = plan.selectors
    _, current = selectors.decode(packet) or (0, 0)
    if current not in selectors.offsets or not can_carry_selector(plan, packet):
        return []
    return [selectors.mark(packet, successor) for successor in selectors.successors[current]]


def _path(plan: "Plan", packet: "Packet") -> dict[str, Any]:
    from pecmp.paths import trace

    path = trace(plan, packet)
    _, selector = plan.selectors.decode(packet) or (0, 0)
    return {
        "selector": selector,
        "code_points": [bank[selector] for bank in plan.selectors.codes],
        "outcome": path.outcome,
        "path": path.nodes,
        "hops": [
            {
                "node": node,
                "port": decision.port.name,
                "next": decision.port.peer,
                "address": decision.port.peer_ipv6
                if packet.src.version == 6
                else decision.port.peer_ipv4,
                "row": decision.row,
                "column": decision.column,
            }
            for node, decision in zip(path.nodes, path.decisions, strict=False)
        ],
    }


def _print_trace(document: dict[str, Any]) -> None:
    headers = "node", "row", "column", "port", "next", "address"
    print_table(headers, [[hop[key] for key in headers] for hop in document["hops"]])
    for label, own in (("path", document), *(("re-path", own) for own in document["repaths"])):
        outcome = "" if own["outcome"] == "delivered" else f" ({own['outcome']})"
        print(f"{label:8}selector {own['selector']}: {' > '.join(own['path'])}{outcome}")
