"""`pecmp doctor`: can pecmp run here?"""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

import typer

from pecmp.errors import InputError
from pecmp_cli.options import Json, example, option
from pecmp_cli.output import print_json, print_table


@example("sudo pecmp doctor --for agent")
def doctor(
    purpose: Annotated[
        Literal["lab", "agent", "switch"] | None,
        option("--for", "What is to run here; by default all that is installed."),
    ] = None,
    cgroup: Annotated[
        Path | None, option("--cgroup FOLDER", "The cgroup that the agent is to protect.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Check that pecmp can run on this machine, and say how to get what is missing."""
    from pecmp_lab.doctor import Purpose, Verdict, default_purpose, examine

    if cgroup and purpose == "switch":
        raise InputError.of("a switch has no cgroup", "leave --cgroup out")
    findings = examine(purpose=Purpose(purpose or default_purpose()), cgroup=cgroup)
    ok = all(finding.verdict is Verdict.OK or finding.optional for finding in findings)
    if as_json:
        print_json({"ok": ok, "checks": list(map(asdict, findings))})
    else:
        print_table(("check", "", ""), ((f.name, f.verdict, f.detail) for f in findings))
        for finding in findings:
            if finding.remedy:
                print(f"{finding.name}: {finding.remedy}")
    raise typer.Exit(0 if ok else 1)
