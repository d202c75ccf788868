"""One stream over every path: round-robin on hop rows beside a random path for each packet.

A packet's delay beyond the least seen is time spent in a queue, which gives that queue's depth.
"""

import asyncio
import random
import socket
import struct
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from statistics import fmean

from pecmp.clos import Clos
from pecmp.errors import InputError
from pecmp.packet import UDP
from pecmp.paths import HopPath
from pecmp.selectors import SelectorField
from pecmp.topology import Topology
from pecmp.units import format_rate
from pecmp_agent.client import AgentClient
from pecmp_agent.library import AsyncAgent
from pecmp_lab.experiments.comparison import fabric, percentile, require_bpf, with_hop_rows
from pecmp_lab.experiments.result import Bars, Cdf, Headline, Options, Result, Table
from pecmp_lab.lab import Lab, running_lab

RANDOM, PECMP = "random spraying", "P-ECMP"
LOAD = 0.9
PAYLOAD = 1400
FRAME = PAYLOAD + 42
_FABRIC = Clos(leaves_per_pod=4, leaf_speed=5_000_000)
_MAX_PACKETS_PER_SECOND = 20_000
_SO_RCVBUFFORCE, _SO_TIMESTAMPNS_NEW = 33, 64
_SENT, _TIMESPEC = struct.Struct("q"), struct.Struct("qq")


@dataclass(frozen=True)
class _Trial:
    counts: list[int]  # by path
    depths: list[float]  # in packets, for each that arrived

    @property
    def spread(self) -> int:
        return max(self.counts) - min(self.counts)


async def run(options: Options) -> Result:
    require_bpf(options)
    plan, paths = with_hop_rows(fabric(options, "leaf-spine", _FABRIC))
    speed = _path_speed(plan.topology, paths)
    gap = 8 * FRAME / (LOAD * speed * len(paths))
    count = round((1 if options.quick else 6) / gap)
    async with running_lab(plan, min_rto=0.2) as lab:
        async with lab.operator() as operator:
            codes = plan.selectors.codes[(await operator.status()).bank]
        draw = random.Random(options.seed)
        by_chance = [codes[draw.choice(paths).selector] for _ in range(count)]
        trials = {}
        for scheme, marks in (RANDOM, by_chance), (PECMP, [0] * count):
            options.progress(f"{scheme}: {count} packets")
            trials[scheme] = await _trial(lab, paths, marks, gap, speed)
    setup = {
        "fabric": f"{plan.topology.name}, {len(paths)} paths of {format_rate(speed)}bit/s",
        "traffic": f"{count} evenly paced datagrams of {PAYLOAD} bytes, at {LOAD:.0%} of all paths",
    }
    return _report(trials, paths, count, setup)


def _path_speed(topology: Topology, paths: Sequence[HopPath]) -> int:
    """Of the slowest link, shared out among the paths that cross it."""
    links = Counter(
        port.link
        for path in paths
        for node, name in zip(path.nodes, path.ports, strict=False)
        for port in topology.ports[node]
        if port.name == name
    )
    speed = min((link.speed // users for link, users in links.items() if link.speed), default=0)
    too_fast = speed * len(paths) > 8 * FRAME * _MAX_PACKETS_PER_SECOND
    if not speed or too_fast or topology.selector.field is not SelectorField.DSCP:
        remedy = "use DSCP selectors, and paths whose speeds add up to 200M or less"
        raise InputError.of(f"the paths of {topology.name} cannot be filled", remedy)
    return speed


async def _trial(
    lab: Lab, paths: Sequence[HopPath], marks: Sequence[int], gap: float, speed: int
) -> _Trial:
    """Where `marks` are all 0, the agent does the spraying."""
    source, target = lab.hosts[0], lab.hosts[-1]
    with source.socket(type=socket.SOCK_DGRAM) as sender:
        receiver = target.socket(type=socket.SOCK_DGRAM)
        receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 4 * FRAME * len(marks))
        receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS_NEW, 1)
        receiver.bind((target.ipv4, 0))
        sender.connect(receiver.getsockname())
        if not any(marks):
            await AsyncAgent(source.netns).spray(sender)
        else:
            AgentClient(source.netns).call("exempt", sender)
        with receiver, lab.record_paths() as seen:
            await asyncio.to_thread(_send, sender, marks, gap)
            delays = await asyncio.to_thread(_delays, receiver)
    sent: Counter[tuple[str, ...]] = Counter()
    for journey in (one for ways in seen.journeys().values() for one in ways):
        sent[journey.ports] += journey.sent if journey.packet.protocol == UDP else 0
    least = min(delays)
    depths = [(delay - least) * speed / (8 * FRAME) for delay in delays]
    return _Trial([sent[path.ports] for path in paths], depths)


def _send(sender: socket.socket, marks: Sequence[int], gap: float) -> None:
    due = time.monotonic()
    for code in marks:
        time.sleep(max(0, due - time.monotonic()))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, code << 2)
        sender.send(_SENT.pack(time.time_ns()).ljust(PAYLOAD))
        due = max(due, time.monotonic() - 2 * gap) + gap  # a late wake-up must not make a burst


def _delays(receiver: socket.socket) -> list[float]:
    """By the kernel's time of arrival, so it does not matter when they are read."""
    delays = []
    receiver.settimeout(0.3)
    with suppress(TimeoutError):
        while True:
            data, ((*_, stamp),), *_ = receiver.recvmsg(PAYLOAD, socket.CMSG_SPACE(_TIMESPEC.size))
            seconds, nanoseconds = _TIMESPEC.unpack(stamp)
            delays.append((seconds * 10**9 + nanoseconds - _SENT.unpack_from(data)[0]) / 1e9)
    return delays


def _report(
    trials: dict[str, _Trial], paths: Sequence[HopPath], count: int, setup: dict[str, str]
) -> Result:
    rows = {
        scheme: (
            trial.spread,
            round(fmean(trial.depths), 2),
            round(percentile(trial.depths, 0.99) or 0, 2),
            count - len(trial.depths),
        )
        for scheme, trial in trials.items()
    }
    columns = ["scheme", "most minus fewest packets", "mean queue", "p99 queue", "lost"]
    names = [" ".join(path.nodes[2:-2] or path.ports) for path in paths]
    return Result(
        title="Packet spraying: each path in turn",
        summary=(
            f"With P-ECMP the paths' packet counts differed by {rows[PECMP][0]}, and a packet "
            f"found {rows[PECMP][1]} others queued on average. At random they differed by "
            f"{rows[RANDOM][0]}, and it found {rows[RANDOM][1]}."
        ),
        headlines=[Headline("p99 queue", rows[PECMP][2], "packets", f"random: {rows[RANDOM][2]}")],
        sections=[
            Table("Queues, in packets", columns, [[name, *row] for name, row in rows.items()]),
            Bars(
                "Packets on each path", names, {s: t.counts for s, t in trials.items()}, "Packets"
            ),
            Cdf("Queue found", {s: t.depths for s, t in trials.items()}, "Depth", "packets"),
        ],
        setup=setup,
        ok=min(trials[PECMP].counts) > 0 and trials[PECMP].spread <= 1 < trials[RANDOM].spread,
    )
