"""ToRs and circuit switches joined in memory, on a clock that the test moves.

Packets are any bytes that start with "E", as IPv4 does.
"""

import heapq
from bisect import bisect_right
from collections import Counter
from dataclasses import replace
from itertools import count, permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pecmp.compiler import compile_fabric
from pecmp.formats import parse_fabric
from pecmp.packet import Packet
from pecmp.rotor import MAX_HOPS, SOURCE_ROUTE_BYTES, Hop
from pecmp_switchemu.rotor import encapsulation
from pecmp_switchemu.rotor.health import SILENT_CYCLES
from pecmp_switchemu.rotor.tor import MAX_REROUTES, Counters, Drop, Reroute, Tor, far_end, slice_of
from tests.unit.ucmp.reference import brute_force_groups

SLICE = 20 * 10**6
FULL_SLICE = b"E" * 25_000
PAIRS = list(permutations(range(8), 2))


def plan_of(settings=""):
    return compile_fabric(parse_fabric(f"schedule: {{tors: 8, uplinks: 2, {settings}}}").topology)


class Network:
    def __init__(self, plan, lag=0):
        self.plan, self.optics, self.now = plan, plan.topology.rotor.optics, 0
        self.counters = [Counters() for _ in self.optics.tors]
        self.tors = []
        for name, counters in zip(self.optics.tors, self.counters, strict=True):
            self.tors.append(Tor(name, self.optics, counters, 0))
            self.tors[-1].install((plan.table(name), None), 0)
        self.broken = lambda source, uplink, destination: False
        self.arrivals = []  # ToR, data, hops, slice
        self._lag, self._in_flight, self._serial = lag, [], count()

    def send(self, source, destination, bucket=0, data=b"E", port=0):
        hosts, code = self.plan.topology.hosts, self.plan.selectors.codes[0][bucket]
        packet = Packet(hosts[source].ipv4, hosts[destination].ipv4, src_port=port, dscp=code)
        assert self.tors[source].send(data, packet, self.now)

    def run(self, slices):
        """Returns what arrived."""
        end, self.arrivals = self.now + int(slices * SLICE), []
        while True:
            times = [tor.next_due for tor in self.tors] + [f[0] for f in self._in_flight[:1]]
            self.now = min(*times, end)
            if self.now == end:
                return self.arrivals
            for source, tor in enumerate(self.tors):
                for uplink, frame in tor.due(self.now):
                    there = far_end(self.optics, uplink, source, frame)
                    if not self.broken(source, uplink, there):
                        entry = self.now + self._lag, next(self._serial), there, uplink, frame
                        heapq.heappush(self._in_flight, entry)
            while self._in_flight and self._in_flight[0][0] <= self.now:
                self._arrive(*heapq.heappop(self._in_flight)[2:])

    def _arrive(self, tor, uplink, frame):
        if data := self.tors[tor].receive(uplink, frame, self.now):
            _, time, body = encapsulation.unframe(frame)
            self.arrivals.append(
                (tor, data, encapsulation.unpack(body).hops + 1, slice_of(self.optics, time))
            )

    def total(self, name):
        values = [getattr(counters, name) for counters in self.counters]
        return sum(values, type(values[0])())

    def reach(self, pairs, bucket=0):
        """The pairs between which a packet arrives."""
        for pair in pairs:
            self.send(*pair, bucket, b"E" + bytes(pair))
        return {tuple(data[1:]) for tor, data, *_ in self.run(12) if tor == data[2]}


@pytest.fixture(scope="module")
def plan():
    return plan_of()


@pytest.mark.parametrize("lag", [0, 3 * SLICE // 2])
@pytest.mark.parametrize("start", [0, 3])
def test_every_packet_takes_a_cheapest_path_however_late_the_emulator(plan, start, lag):
    network, expected = Network(plan, lag), {}
    network.run(start)
    edges = (0, *plan.rotor.boundaries, 100)
    for source in range(8):
        for to, group in brute_force_groups(network.optics.schedule, start, source).items():
            for bucket in range(plan.selectors.count):
                weight = (edges[bucket] + edges[bucket + 1]) / 2
                tors, latency = min(group, key=lambda path, w=weight: path[1] + len(path[0]) * w)
                data = b"E" + bytes([source, to, bucket])
                expected[data] = (to, len(tors) - 1, start + latency - 1)
                network.send(source, to, bucket, data)
    assert {data: (tor, *rest) for tor, data, *rest in network.run(12)} == expected
    assert network.total("waited").total() == sum(last - start for *_, last in expected.values())
    assert not network.total("reroutes")


def test_a_packet_is_held_until_its_slice():
    network = Network(plan_of("routing: direct"))
    destination = network.optics.schedule.peer(2, 0, 0)
    network.send(0, destination)
    assert network.run(2) == []
    assert network.run(1) == [(destination, b"E", 1, 2)]


def test_a_packet_too_late_for_its_slice_is_rerouted(plan):
    network = Network(plan)
    destination = network.optics.schedule.peer(0, 0, 0)
    network.run(0.99)
    network.send(0, destination, data=b"E" * 1500)
    [(tor, _, hops, slice_)] = network.run(8)
    assert (tor, slice_) == (destination, 1)
    assert hops > 1
    assert network.total("reroutes") == {Reroute.MISSED: 1}


def test_a_packet_is_rerouted_from_the_tor_where_it_missed_its_slice(plan):
    network = Network(plan)
    via = network.optics.schedule.peer(0, 0, 0)
    destination = network.optics.schedule.peer(0, via, 1)
    network.send(0, destination, data=b"E" * 15_000)  # one hop fits the slice, and two do not
    assert [tor for tor, *_ in network.run(12)] == [destination]
    assert network.counters[via].reroutes == {Reroute.MISSED: 1}
    assert not network.counters[0].reroutes


def test_a_packet_is_dropped_after_five_reroutes():
    network = Network(plan_of("routing: direct"))
    destination = network.optics.schedule.peer(2, 0, 0)
    for _ in range(MAX_REROUTES + 2):
        network.send(0, destination, data=FULL_SLICE)
    assert [slice_ for *_, slice_ in network.run(32)] == [2, 6, 10, 14, 18, 22]
    assert network.total("reroutes") == {Reroute.MISSED: 1 + 2 + 3 + 4 + 5 + 5}
    assert network.total("drops") == {Drop.REROUTE_LIMIT: 1}


def test_a_circuit_carries_nothing_while_it_reconfigures():
    network = Network(plan_of("routing: direct, reconfiguration: 10ms"))
    for _ in range(10):
        network.send(0, network.optics.schedule.peer(1, 0, 0), data=b"E" * 2500)
    assert network.run(1.5) == []
    assert len(network.run(2)) == 5


@pytest.mark.parametrize(("routing", "lengths"), [("vlb", {1, 2}), ("ucmp", {1})])
def test_only_vlb_sprays_the_packets_of_a_flow(routing, lengths):
    network = Network(plan_of(f"routing: {routing}"))
    for _ in range(40):
        network.send(0, network.optics.schedule.peer(0, 0, 0))
    assert {hops for *_, hops, _ in network.run(8)} == lengths


def test_flows_share_tied_paths(plan):
    destination = next(
        d for d, g in enumerate(plan.rotor.groups[0][0]) if d and len(g.choices[0].paths) > 1
    )
    network, uplinks = Network(plan), Counter()
    for port in range(40):
        network.send(0, destination, port=port)
    uplinks.update(
        u for u, frame in network.tors[0].due(SLICE - 1) if frame[0] == encapsulation.Kind.PARCEL
    )
    assert uplinks.keys() == {0, 1}


@pytest.mark.parametrize(("relax", "lengths"), [(0, {1}), (3, {1, 2})])
def test_latency_relaxation_spreads_long_flows(relax, lengths):
    network = Network(plan_of(f"relax: {relax}"))
    for port in range(40):
        network.send(0, 5, bisect_right(network.plan.rotor.boundaries, 100), port=port)
    assert {hops for *_, hops, _ in network.run(12)} == lengths


FAILURES = {
    "ToR": lambda source, uplink, destination: 3 in (source, destination),
    "link": lambda source, uplink, destination: uplink == 0 and 2 in (source, destination),
    "link, one way": lambda source, uplink, destination: (source, uplink) == (2, 1),
    "circuit switch": lambda source, uplink, destination: uplink == 1,
}


@pytest.mark.parametrize("bucket", [0, -1])
@pytest.mark.parametrize("failure", FAILURES)
def test_backup_paths_lead_round_a_failure(plan, failure, bucket):
    network = Network(plan)
    pairs = {pair for pair in PAIRS if failure != "ToR" or 3 not in pair}
    network.broken = FAILURES[failure]
    # Until the ToRs have noticed, some packets are lost. Long flows cross no other ToR.
    assert (network.reach(pairs, bucket) < pairs) == ((failure, bucket) != ("ToR", -1))
    network.run(4 * SILENT_CYCLES)
    for _ in range(network.optics.schedule.slices):
        assert network.reach(pairs, bucket) == pairs
        network.run(1)
    assert not network.total("drops")

    network.broken = lambda *_: False
    network.run(12)
    backups = network.total("backups")
    assert network.reach(PAIRS, bucket) == set(PAIRS)
    assert (network.total("backups"), network.total("failed_circuits")) == (backups, 0)


def test_packets_for_a_failed_tor_are_dropped_at_the_source(plan):
    network = Network(plan)
    network.broken = FAILURES["ToR"]
    network.run(24)
    assert network.reach([(0, 3)]) == set()
    assert network.counters[0].drops == {Drop.NO_PATH: 1}


def test_each_bank_routes_its_own_code_points(plan):
    network, direct = Network(plan), plan_of("routing: direct")
    for name, tor in zip(network.optics.tors, network.tors, strict=True):
        tor.install((plan.table(name), direct.table(name)), 1)
    destination = next(
        d for d, g in enumerate(plan.rotor.groups[0][0]) if d and g.choices[-1].first_bucket > 1
    )
    network.send(0, destination, 1, b"E old")
    network.send(0, destination, 0, b"E unmarked")
    assert {data: hops > 1 for _, data, hops, _ in network.run(8)} == {
        b"E old": True,
        b"E unmarked": False,
    }


def test_an_address_outside_the_other_racks_is_left_to_the_switch(plan):
    tor, own = Network(plan).tors[0], plan.topology.hosts[0].ipv4
    assert not tor.send(b"E", Packet(own, own + 1), 0)
    assert not tor.send(b"E", Packet(own, own + 2**24), 0)


PARCEL = encapsulation.Parcel(b"E", 0, 7, 5, 0, 1, route=(Hop(0, 0, 0), Hop(1, 1, 5)))


def test_the_longest_source_route_fits_the_links():
    parcel = replace(PARCEL, route=(Hop(2**20, 63, 1023),) * MAX_HOPS)
    frame = encapsulation.frame(encapsulation.Kind.PARCEL, 2**63, encapsulation.pack(parcel))
    assert len(frame) - len(parcel.packet) <= SOURCE_ROUTE_BYTES
    assert encapsulation.unpack(encapsulation.unframe(frame)[2]) == parcel


@given(st.integers(0, 45), st.binary(max_size=4), st.integers(0, 50))
def test_a_damaged_frame_is_forwarded_or_counted(plan, at, patch, length):
    frame = encapsulation.frame(encapsulation.Kind.PARCEL, 1, encapsulation.pack(PARCEL))
    frame = (frame[:at] + patch + frame[at + len(patch) :])[:length]
    network = Network(plan)
    delivered = network.tors[0].receive(0, frame, 1)
    held = sum(f[0] == encapsulation.Kind.PARCEL for _, f in network.tors[0].due(2**62))
    assert (
        bool(delivered) + held + network.total("drops").total() == 1
        or frame[0] == encapsulation.Kind.BEACON
    )
