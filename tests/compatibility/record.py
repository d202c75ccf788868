"""Records what a release promises: `sudo .venv/bin/python -m tests.compatibility.record COMMIT`.

Put the Python names that its manual mentions into COMMIT/names.txt first, and add it to RELEASES.
"""

import json
import os
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.compatibility.releases import HERE, install, recorded

MESH = (
    "hosts: [a, b]\nswitches: [s, t, u, v]\nlinks: [[a, s], [s, t], [s, u], [t, v], [u, v], [v, b]]"
)
PLANS = {
    "rotated": "clos: {pods: 2, leaves_per_pod: 2, spines_per_plane: 2}\npolicy: {hop: true}",
    "flow-label": "clos: {leaves_per_pod: 3}\nselector: {field: flow_label}\npolicy: {hop: true}",
    "ranked": "clos: {leaves_per_pod: 3}\npolicy: {offsets: ranked}",
    "subsets": "clos: {leaves_per_pod: 4}\npolicy: {offsets: subsets}",
    "listed": MESH,
    "dual-homed": Path("examples/fabrics/dual-homed.yaml"),
    "weighted": Path("examples/fabrics/uneven.yaml"),
    "te": Path("examples/te/mesh.yaml"),
    "rotor": "schedule: {generator: round-robin, tors: 4, uplinks: 2, slice: 20ms, speed: 10M}",
}


def write_record(release, source):
    """Runs in the release's own interpreter."""
    from tests.compatibility import interfaces, python_api
    from tests.compatibility.meaning import meaning
    from tests.compatibility.session import Session

    folder = HERE / release

    def write(name, lines):
        (folder / f"{name}.txt").write_text("".join(f"{line}\n" for line in dict.fromkeys(lines)))

    names = [*python_api.package_exports(), *recorded(release, "names")]
    write("python", python_api.describe(python_api.with_their_types(names)))
    write("commands", interfaces.commands())
    write("grpc", interfaces.grpc_api())
    write("metrics", interfaces.metrics(source))
    with TemporaryDirectory() as scratch:
        session = Session(Path(scratch), source / "examples")
        session.offline()
        write("offline-json", session.keys())
        session.documents.clear()
        session.in_labs()
        write("lab-json", session.keys())
        shutil.copy(session.folder / "controller.db", folder)
        shutil.copy(session.folder / "pecmp-reports/demo.json", folder / "report.json")
        (folder / "history.json").write_text(json.dumps(session.documents["history --lab kept"]))
        (folder / "plans").mkdir(exist_ok=True)
        for name, fabric in PLANS.items():
            if isinstance(fabric, str):
                (session.folder / f"{name}.yaml").write_text(fabric)
            file = fabric if isinstance(fabric, Path) else f"{name}.yaml"
            assert session.run(f"compile {file} --output {name}.json").get("ok", True), name
            shutil.copy(session.folder / f"{name}.json", folder / "plans")
    write("plans", (f"{plan.name} {meaning(plan)}" for plan in sorted(folder.glob("plans/*"))))


if __name__ == "__main__":
    source = install(sys.argv[1])
    if not Path(sys.prefix).is_relative_to(source):
        python = source / ".venv/bin/python"
        os.execv(python, [python, "-m", __spec__.name, sys.argv[1]])
    write_record(sys.argv[1], source)
