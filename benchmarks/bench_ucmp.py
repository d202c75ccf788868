"""Computing UCMP paths.

This times the search for [UCMP's paths](ucmp.md#groups), on one core. The baseline is algorithm 1
of "Uniform-Cost Multi-Path Routing for Reconfigurable Data Center Networks" (SIGCOMM 2024) in plain
Python, which finds one path for each hop count. It is timed on one starting slice of the schedule,
and that time is multiplied by the number of slices.

"One path per hop count" does the same work as the baseline. "Everything" adds all equally fast
paths, backups, flow-size buckets and statistics, which the baseline lacks.

The 108-ToR schedule is that paper's own, from the [public data](#public-data); without the file, a
random one is used. The 324-ToR schedule is random and has 12 uplinks, and there "everything" is the
whole command `pecmp ucmp paths`.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import TARGET, Figure, alternate, seconds
from pecmp.formats.schedules import ScheduleFile, format_schedule, random_schedule, read_schedule
from pecmp.rotor import PathPolicy, Schedule
from pecmp.ucmp.circuits import Circuits
from pecmp.ucmp.groups import Search
from pecmp.ucmp.study import summarise

AUTHORS = Path(__file__).parents[2] / "shared/data/schedule/ucmp-108tor-6uplink.txt"


def algorithm_1(schedule: Schedule, start: int, most_hops: int = 5) -> None:
    tors = range(schedule.tors)
    direct: list[dict[int, int]] = [{} for _ in tors]
    for offset in range(schedule.slices):
        for tor in tors:
            for peer in set(schedule.peers[(start + offset) % schedule.slices][tor]) - {tor}:
                direct[tor].setdefault(peer, offset)  # so each is in order of latency
    for source in tors:
        best = {tor: (offset, [source, tor]) for tor, offset in direct[source].items()}
        for _ in range(most_hops - 1):
            longer = {}
            for tor in best:
                for last, offset in direct[tor].items():
                    if last in best and best[last][0] <= offset:
                        longer[tor] = offset, [*best[last][1], tor]
                        break
            best = longer


def one_path_per_hop_count(schedule: Schedule) -> None:
    circuits = Circuits.of(schedule)
    for start in range(schedule.slices):
        search = Search(circuits, start)
        for hops in range(1, search.most_hops + 1):
            search.paths(hops, max_ties=1)


def whole_command(schedule: Schedule) -> tuple[float, float]:
    """Seconds, and the peak resident memory in MB."""
    with tempfile.NamedTemporaryFile("w") as file:
        file.write(format_schedule(ScheduleFile(schedule, 1, 0, 0)))
        file.flush()
        started = time.perf_counter()
        command = [sys.executable, "-m", "pecmp_cli", "ucmp", "paths", file.name, "--json"]
        child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = status
    if status:
        raise subprocess.CalledProcessError(status, command)
    return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e6


def run() -> list[Figure]:
    small = read_schedule(AUTHORS).schedule if AUTHORS.exists() else random_schedule(108, 6)
    large = random_schedule(324, 12)
    times = alternate(
        {
            "one": lambda: seconds(lambda: one_path_per_hop_count(small)),
            "all": lambda: seconds(lambda: summarise(Circuits.of(small), PathPolicy())),
            "plain": lambda: seconds(lambda: algorithm_1(small, 0)) * small.slices,
        },
        rounds=3,
    )
    one = seconds(lambda: one_path_per_hop_count(large))
    everything, memory = whole_command(large)
    plain = seconds(lambda: algorithm_1(large, 0, most_hops=4)) * large.slices
    rows = (
        ("108 ToRs, 18 slices, one path per hop count", times["one"], times["plain"]),
        ("108 ToRs, 18 slices, everything", times["all"], times["plain"]),
        ("324 ToRs, 27 slices, one path per hop count", [one], [plain]),
        ("324 ToRs, 27 slices, everything", [everything], [plain]),
    )
    return [
        *(Figure(what, "algorithm 1", "s", ours, theirs) for what, ours, theirs in rows),
        Figure("324 ToRs, peak memory", TARGET, "MB", [memory], [4000], at_most=1),
    ]
