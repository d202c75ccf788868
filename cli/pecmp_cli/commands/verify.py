"""`pecmp verify`: proves the guarantees or prints a counterexample."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pecmp_cli import plans
from pecmp_cli.options import ANALYSE, Json
from pecmp_cli.output import print_json

if TYPE_CHECKING:
    from pecmp.verify import PlanReport, Report

_SINGLE_POINTS_SHOWN = 12
_ESCAPE_REMEDY = (
    "Add links until these paths can stay apart, or accept the gaps with policy.best_effort: true."
)
_GUARANTEES = {
    "first-rto": "a single silent fault that has a way round is escaped at the first RTO",
    "within-three-rtos": "a single silent fault that has a way round is escaped within three RTOs"
    " (the two directions of a flow may take different paths)",
    "partial": "a re-path changes the next hop, but some flows meet the same fault further on",
    "none": "none (one takes a choice of paths, offset rows, a flow label that is not hashed,"
    " and no failed check)",
}


def register(app: typer.Typer) -> None:
    app.command("verify", rich_help_panel=ANALYSE)(verify_command)


def verify_command(
    file: plans.PlanFile,
    running: Annotated[
        Path | None,
        typer.Option("--from", metavar="FILE", help="Also prove the rollout from this one."),
    ] = None,
    json: Json = False,
) -> None:
    """Prove that failover works on a fabric, or print a flow for which it does not."""
    from pecmp.verify import verify, verify_rollout

    old = plans.load(running) if running else None
    plan = plans.load(file, old)
    report = verify(plan)
    rollout = verify_rollout(old, plan) if old else None
    reports: list[Report] = [report, rollout] if rollout else [report]
    ok = all(own.ok for own in reports)
    if json:
        waves = {"waves": rollout.waves} if rollout else {}
        print_json({"ok": ok, "digest": plan.digest, **_document(report, reports), **waves})
    else:
        _print(report, reports)
    raise typer.Exit(0 if ok else 1)


def _document(report: "PlanReport", reports: list["Report"]) -> dict[str, Any]:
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


def _print(report: "PlanReport", reports: list["Report"]) -> None:
    from textwrap import indent

    from pecmp.analysis.findings import CLAIMS, Check

    for own in reports:
        for check in own.checks:
            failures = [finding for finding in own.failures if finding.check is check]
            warnings = [finding for finding in own.warnings if finding.check is check]
            verdict = "FAILED" if failures else "warning" if warnings else "proved"
            print(f"{verdict:8}{CLAIMS[check]}")
            for finding in failures + warnings:
                print(indent(str(finding), " " * 10))
    if {finding.check for finding in report.failures} == {Check.ESCAPE}:
        print(f"\n{_ESCAPE_REMEDY}")
    if Check.REACH in report.checks:  # a rotor network has no re-paths
        print(f"\nfailover guarantee: {_GUARANTEES[report.guarantee]}")
    if points := report.single_points:
        shown = ", ".join(map(str, points[:_SINGLE_POINTS_SHOWN]))
        more = ", ... (--json lists all)" if len(points) > _SINGLE_POINTS_SHOWN else ""
        print(f"single points of failure ({len(points)}): {shown}{more}")
