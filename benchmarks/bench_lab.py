"""Starting a lab.

`pecmp lab up` starts a Clos of 101 nodes and one of 10, with agents. It then starts one of 1,000
nodes, once, under `ulimit -n 1024`. The time is that of the whole command, which returns once
traffic flows. The memory is the proportional set size of the lab's daemons. What the kernel spends
on namespaces and BPF maps is not counted.
"""

import json
import os
import re
import resource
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
LARGEST = "pods: 8, racks_per_pod: 8, hosts_per_rack: 14, leaves_per_pod: 4, spines_per_plane: 2"


def usual_limit() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))


def lab(*arguments: object, **options) -> str:
    command = [sys.executable, "-m", "pecmp_cli", "lab", *map(str, arguments)]
    command += ["--lab", f"bench-{os.getpid()}", "--json"]
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def mebibytes(pid: int) -> float:
    summary = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return int(re.findall(r"^Pss: +(\d+) kB", summary, re.MULTILINE)[0]) / 1024


def run() -> list[Figure]:
    memory: dict[str, list[float]] = {size: [] for size in (*FABRICS, "largest")}

    def start(size: str, **options) -> float:
        with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
            print("clos: {", FABRICS.get(size, LARGEST), "}", file=file, flush=True)
            began = time.perf_counter()
            try:
                daemons = json.loads(lab("up", file.name, **options))["daemons"]
                elapsed = time.perf_counter() - began
                memory[size].append(sum(mebibytes(daemon["pid"]) for daemon in daemons.values()))
            finally:
                lab("down")
        return elapsed

    seconds = alternate({size: partial(start, size) for size in FABRICS}, ROUNDS)
    largest = [start("largest", preexec_fn=usual_limit)]
    return [
        Figure("start, 101 nodes", "10 nodes", "s", seconds["large"], seconds["small"], at_most=10),
        Figure(
            "memory, 101 nodes", "10 nodes", "MiB", memory["large"], memory["small"], at_most=10
        ),
        Figure("start, 1,000 nodes", "101 nodes", "s", largest, seconds["large"], at_most=30),
        Figure("memory, 1,000 nodes", "101 nodes", "MiB", memory["largest"], memory["large"]),
    ]
