"""Starting a lab.

`pecmp lab up` starts a Clos of 101 nodes and one of 10, with agents. The time is that of the whole
command, which returns once traffic flows. The memory is the proportional set size of the lab's
daemons. What the kernel spends on namespaces and BPF maps is not counted.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.harness import Figure, alternate

ROUNDS = 3
FABRICS = {
    "large": "pods: 4, racks_per_pod: 4, hosts_per_rack: 4, leaves_per_pod: 3, spines_per_plane: 3",
    "small": "pods: 1, racks_per_pod: 2, hosts_per_rack: 2, leaves_per_pod: 4",
}


def lab(*arguments: object) -> str:
    command = [sys.executable, "-m", "pecmp_cli", "lab", *map(str, arguments)]
    command += ["--lab", f"bench-{os.getpid()}", "--json"]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def mebibytes(pid: int) -> float:
    summary = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return int(re.findall(r"^Pss: +(\d+) kB", summary, re.MULTILINE)[0]) / 1024


def run() -> list[Figure]:
    memory: dict[str, list[float]] = {size: [] for size in FABRICS}

    def start(size: str) -> float:
        with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
            print("clos: {", FABRICS[size], "}", file=file, flush=True)
            began = time.perf_counter()
            try:
                daemons = json.loads(lab("up", file.name))["daemons"]
                elapsed = time.perf_counter() - began
                memory[size].append(sum(mebibytes(daemon["pid"]) for daemon in daemons.values()))
            finally:
                lab("down")
        return elapsed

    seconds = alternate({size: partial(start, size) for size in FABRICS}, ROUNDS)
    return [
        Figure("start, 101 nodes", "10 nodes", "s", seconds["large"], seconds["small"], at_most=10),
        Figure(
            "memory, 101 nodes", "10 nodes", "MiB", memory["large"], memory["small"], at_most=10
        ),
    ]
