"""`pecmp doctor`: can a lab run here?"""

from dataclasses import asdict

import typer

from pecmp_cli.options import TESTBED, Json
from pecmp_cli.output import print_json, print_table


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=TESTBED)(doctor)


def doctor(as_json: Json = False) -> None:
    """Check that this machine can run a lab, and say how to get what is missing."""
    from pecmp_lab.doctor import Verdict, examine

    findings = examine()
    ok = all(finding.verdict is Verdict.OK for finding in findings)
    if as_json:
        print_json({"ok": ok, "checks": list(map(asdict, findings))})
    else:
        print_table(("check", "", ""), ((f.name, f.verdict, f.detail) for f in findings))
        for finding in findings:
            if finding.remedy:
                print(f"{finding.name}: {finding.remedy}")
    raise typer.Exit(0 if ok else 1)
