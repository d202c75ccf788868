"""Compiling and verifying a large fabric.

The fabric is topology 12 of "Unlocking ECMP Programmability for Precise Traffic Control" (NSDI
2025): dual-homed hosts, 8 leaves per pod and 64 spines per [plane](glossary.md#plane). It has 16
pods and 4 hosts per rack, and is compiled with offset and hop rows. Each sample is a fresh process.
The time is CPU time from the built topology to the verifier's report, and the memory is the peak
resident size.
"""

import resource
import subprocess
import sys
import time

from benchmarks.harness import Figure

RACKS_PER_POD = 32
ROUNDS = 2


def measure(racks_per_pod: int) -> None:
    from pecmp.builder import build_topology
    from pecmp.clos import Clos, Homing
    from pecmp.compiler import compile_fabric
    from pecmp.selectors import SelectorField
    from pecmp.topology import Policy, SelectorSpec
    from pecmp.verify import Guarantee, verify

    topology = build_topology(
        "12",
        *Clos(16, racks_per_pod, 4, 8, 64, Homing.PLANES).parts(),
        policy=Policy(hop=True),
        selector=SelectorSpec(SelectorField.FLOW_LABEL),
    )
    start = time.process_time()
    assert verify(compile_fabric(topology)).guarantee is Guarantee.FIRST_RTO
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(time.process_time() - start, peak * 1024 / 1e6)


def sample(racks_per_pod: int) -> list[float]:
    output = subprocess.check_output([sys.executable, "-m", __name__, str(racks_per_pod)])
    return [float(value) for value in output.split()]


def run() -> list[Figure]:
    rounds = [(sample(10 * RACKS_PER_POD), sample(RACKS_PER_POD)) for _ in range(ROUNDS)]
    return [
        Figure(
            f"{what}, {10 * RACKS_PER_POD} racks per pod",
            f"{RACKS_PER_POD} racks per pod",
            unit,
            [large[index] for large, _ in rounds],
            [small[index] for _, small in rounds],
            at_most=12,
        )
        for index, (what, unit) in enumerate([("time", "s"), ("memory", "MB")])
    ]


if __name__ == "__main__":
    measure(int(sys.argv[1]))
