"""Has agents send the probes that traces want, until nothing more is to be learnt."""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from ipaddress import ip_address

from pecmp_controller.healing.coverage import Pair
from pecmp_controller.healing.exchange import POLL, PROBES_PER_STEP, STEP_SECONDS, Crew
from pecmp_controller.healing.traces import ALL_THE_WAY, Answer, Atlas, Probe, Trace
from pecmp_proto.v1 import probe_pb2 as pb

SILENCE = 2.5  # seconds; Linux answers each host once a second
# Each costs a router's CPU an ICMP error.
_EXPIRIES_PER_HOST, _EXPIRIES_PER_STEP = 64, 1024
_LEAST_STEPS = 4  # whatever the time, since each asks what the one before has raised
OUTDATED = "its agent is of an earlier release, which cannot trace"


class Tracer:
    def __init__(self, crew: Crew, atlas: Atlas, traces: Sequence[Trace], rate: float) -> None:
        self.sent = 0
        self.cut_short = False
        self.unroutable: set[Pair] = set()  # their sources cannot send
        self._crew, self._atlas, self._traces, self._rate = crew, atlas, traces, rate
        self._switches = {
            address.packed: switch.name
            for switch in atlas.topology.switches
            for address in (switch.ipv4, switch.ipv6)
        }
        self._news_at = 0.0

    async def run(self, seconds: float) -> None:
        await self._open()
        deadline, self._news_at = time.monotonic() + seconds, time.monotonic()
        steps = 0
        while probes := await asyncio.to_thread(self._next_step):
            steps += 1
            stale = all(probe.tries and probe.ttl != ALL_THE_WAY for probe in probes)
            if stale and time.monotonic() - self._news_at > SILENCE:
                return
            if time.monotonic() > deadline and steps > _LEAST_STEPS:
                self.cut_short = True
                return
            await self._step(probes, least=STEP_SECONDS if stale else 0)

    async def _open(self) -> None:
        crew = self._crew
        expected: dict[str, dict[int, int]] = {h: {} for t in self._traces for h in t.ends}
        for number, trace in enumerate(self._traces):
            expected[trace.ends[1]][number] = trace.code
        await crew.listen(expected)
        crew.absent |= dict.fromkeys(crew.outdated, OUTDATED)

    def _next_step(self) -> list[Probe]:
        present = self._crew.ports.keys() - self._crew.absent.keys()
        room = max(int(self._rate * STEP_SECONDS), 1)
        load: Counter[object] = Counter()
        chosen = []
        for probe in self._atlas.wanted(self._traces):
            source, target = ends = self._traces[probe.number].ends
            if ends in self.unroutable or not present.issuperset(ends):
                continue
            limits: dict[object, int] = {"all": room}
            if probe.ttl == ALL_THE_WAY:
                limits |= {("from", source): PROBES_PER_STEP, ("to", target): PROBES_PER_STEP}
            else:
                limits |= {("expiries", source): _EXPIRIES_PER_HOST, "expiries": _EXPIRIES_PER_STEP}
            if all(load[key] < limit for key, limit in limits.items()):
                load.update(limits.keys())
                chosen.append(probe)
        return chosen

    async def _step(self, probes: Sequence[Probe], least: float) -> None:
        started = time.monotonic()
        probes = await self._send(probes)
        flight, quiet_since = self._crew.flight(len(probes), self._rate), time.monotonic()
        while True:
            asked = time.monotonic()
            for host, answer in (await self._crew.count()).items():
                self._note(host, answer)
            if all(map(self._is_answered, probes)):
                break
            if asked > max(quiet_since, self._news_at) + flight:
                await asyncio.sleep(started + least - time.monotonic())
                break
            await asyncio.sleep(POLL)
        for probe in probes:
            # What a failed agent did not report is not lost.
            trace = self._traces[probe.number]
            trace.tries[probe.ttl] += self._crew.absent.keys().isdisjoint(trace.ends)
        await asyncio.sleep(started + len(probes) / self._rate - time.monotonic())

    async def _send(self, probes: Sequence[Probe]) -> list[Probe]:
        """Returns those that left."""
        targets = defaultdict(list)
        for *_, number, ttl in probes:
            trace = self._traces[number]
            target = self._crew.target(number, trace.ends[1], trace.code, trace.flow, ttl)
            targets[trace.ends[0]].append(target)
        answers = await self._crew.send(targets)
        sent, failed = [], set()
        for probe in probes:
            ends = self._traces[probe.number].ends
            if ends[0] in answers and answers[ends[0]].counts.get(probe.number):
                sent.append(probe)
            elif ends[0] in answers:
                failed.add(ends)
        self.unroutable |= failed - {self._traces[probe.number].ends for probe in sent}
        self.sent += len(sent)
        return sent

    def _note(self, host: str, answer: pb.ProbeAnswer) -> None:
        """A host's word counts only for its own traces."""
        for number, count in answer.counts.items():
            if count and (trace := self._trace(number, host, 1)):
                if trace.arrived is None:
                    self._news_at = time.monotonic()
                trace.arrived = answer.changed.get(number, trace.code)
        for expiry in answer.expiries:
            trace = self._trace(expiry.path, host, 0)
            if trace and expiry.ttl and len(expiry.address) in (4, 16):
                self._news_at = time.monotonic()
                hop = self._switches.get(expiry.address) or str(ip_address(expiry.address))
                trace.answers.setdefault(expiry.ttl, Answer(hop, expiry.code))

    def _trace(self, number: int, host: str, end: int) -> Trace | None:
        known = number < len(self._traces) and self._traces[number].ends[end] == host
        return self._traces[number] if known else None

    def _is_answered(self, probe: Probe) -> bool:
        trace = self._traces[probe.number]
        return trace.arrived is not None if probe.ttl == ALL_THE_WAY else probe.ttl in trace.answers
