"""Runs every command that takes `--json`, with whichever pecmp the interpreter has."""

import json
import os
import shlex
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

FILES = {
    "fabric.yaml": "name: kept\nclos: {leaves_per_pod: 4}\npolicy: {hop: true, auto_drain: true}\n",
    "more.yaml": "name: kept\nclos: {leaves_per_pod: 4}\npolicy: {hop: true, auto_drain: true}\n"
    "selector: {reserved: [46]}\n",
    "groups.json": "[[2, 2, 3, 5], [1, 7]]",
    "bad.yaml": "hosts: 3\n",
}
OFFLINE = [
    "compile examples/fabrics/uneven.yaml --output plan.json",
    "compile fabric.yaml --show tor1",
    "compile bad.yaml",
    "verify examples/fabrics/three-tier.yaml",
    "verify more.yaml --from fabric.yaml",
    "trace fabric.yaml h1 h2",
    "graph fabric.yaml --flow h1 h2 --output fabric.svg",
    "export fabric.yaml --format linux --output linux",
    "export examples/fabrics/leaf-spine.yaml --format sonic --output sonic",
    "reduce groups.json --table-size 12",
    "te solve examples/te/mesh.yaml --plan",
    "ucmp paths examples/rotor.yaml",
    "ucmp paths examples/rotor.yaml --from 0 --to 3",
    "certs certs --fabric fabric.yaml",
    "experiment",
]


class Session:
    """Its folder has the examples, and no other lab is in sight."""

    def __init__(self, folder, examples):
        self.folder = folder
        self.documents = {}
        self._environment = os.environ | {"PECMP_LAB_DIR": str(folder / "labs")}
        (folder / "examples").symlink_to(examples)
        for name, text in FILES.items():
            (folder / name).write_text(text)

    def start(self, line):
        command = [sys.executable, "-P", "-m", "pecmp_cli", *shlex.split(line)]
        return subprocess.Popen(
            command, cwd=self.folder, env=self._environment, stdout=subprocess.PIPE
        )

    def run(self, line):
        self.documents[line] = json.loads(self.start(f"{line} --json").communicate()[0])
        return self.documents[line]

    def offline(self):
        for line in OFFLINE:
            self.run(line)

    def in_labs(self):
        """Leaves the demo's report, and a store with a drain by hand and an automatic one."""
        self.run("doctor")
        self.run("demo --quick")
        try:
            self.run("lab up fabric.yaml --lab kept --min-rto 200ms")
            self._operate("--lab kept")
            self.run("lab up examples/rotor.yaml --lab rotor")
            self.run("ucmp alpha 0.25 --lab rotor")
        finally:
            for name in ("kept", "rotor"):
                self.run(f"lab down --lab {name}")

    def keys(self):
        for line, document in self.documents.items():
            yield from (f"{line}: {path}" for path in key_paths(document))

    def _operate(self, lab):
        for line in (
            "apply more.yaml --dry-run",
            "apply more.yaml --reason 'EF is taken'",
            "drain leaf3",
            "undrain leaf3",
            "rollback 1",
            "drain tor1 --toward leaf2 --reason 'bad optic'",
            "probe",
        ):
            self.run(f"{line} {lab}")
        with self.start(f"lab traffic {lab}") as traffic:
            try:
                self._meet_a_fault(lab)
            finally:
                traffic.terminate()
        for line in ("history", "top --once", "lab inspect"):
            self.run(f"{line} {lab}")
        self.run("lab list")
        with (
            closing(sqlite3.connect(self.folder / "labs/kept/controller.db")) as store,
            closing(sqlite3.connect(self.folder / "controller.db")) as copy,
        ):
            store.backup(copy)
        self.run(f"lab heal {lab}")
        self.run(f"evict h2 {lab}")

    def _meet_a_fault(self, lab):
        line = f"events --count 1 --duration 120s {lab}"
        with self.start(f"{line} --json") as events:
            self.run(f"lab fault blackhole leaf1 {lab}")
            deadline = time.monotonic() + 120
            while "leaf1" not in (status := self.run(f"status {lab}"))["drained"] or (
                not status["converged"]
            ):
                assert time.monotonic() < deadline, status
            self.documents[line] = json.loads(events.stdout.readline())


def key_paths(document, path=""):
    """Such as `.nodes[].name`."""
    if isinstance(document, dict) and not path.endswith(".repaths"):  # by cause, as they occurred
        for key, value in document.items():
            yield f"{path}.{key}"
            yield from key_paths(value, f"{path}.{key}")
    elif isinstance(document, list):
        for item in document:
            yield from key_paths(item, f"{path}[]")
