"""Two TCP ends under the policy, joined by a network that drops by row and reorders at will.

`explore` visits every interleaving of sends, deliveries, timeouts and the fault's onset. A timeout
is genuine if neither the oldest segment nor an ACK for it is in flight; any other is spurious and
draws on a budget.
"""

from dataclasses import dataclass, field
from itertools import combinations, product
from typing import NamedTuple

from pecmp_agent.bpf import policy
from pecmp_agent.bpf.policy import Choices, End, Segment, Window


@dataclass(frozen=True)
class Scenario:
    choices: Choices
    dead: tuple[frozenset, frozenset]  # by sender: the rows that drop what it sends
    sizes: tuple[int, int]  # segments that each end has to send
    replies: bool = False  # the second end sends only in answer to the first
    lockstep: bool = False  # and the first waits for each answer
    agents: tuple[bool, bool] = (True, True)
    start: tuple[End, End] = (End.on(0), End.on(0))
    spurious: int = 0
    prompt: bool = False  # no packet is as slow as a timer, though both timers may fire at once


class Host(NamedTuple):
    end: End
    window: Window = Window(0, 0, 0)
    clock: int = 1  # ticks at each change of row, as a millisecond clock would
    timeouts: int = 0  # in a row, without progress
    all_timeouts: int = 0
    changes: int = 0
    recent: int = 0  # the timestamp to echo
    held: frozenset = frozenset()  # the segments received, in order or not
    lost: int = 0  # data before this number counts as lost, and is sent again as ACKs arrive


class State(NamedTuple):
    hosts: tuple[Host, Host]
    wire: frozenset  # of (sender, segment)
    broken: bool
    spurious: int


@dataclass
class Outcome:
    states: int = 0
    timeouts: int = 0  # the most that any end suffered in a row
    all_timeouts: int = 0  # and in all
    changes: int = 0  # the most rows that any end went through
    stuck: bool = False
    finals: set = field(default_factory=set)  # the pairs of ends with which runs finish
    steps: set = field(default_factory=set)  # every call of the policy, with its result


GIVE_UP = 12


def explore(scenario, rules=policy):
    outcome = Outcome()
    hosts = Host(scenario.start[0]), Host(scenario.start[1])
    first = State(hosts, frozenset(), False, scenario.spurious)
    seen, frontier = {first}, [first]
    while frontier:
        state = frontier.pop()
        outcome.timeouts = max(outcome.timeouts, *(h.timeouts for h in state.hosts))
        outcome.all_timeouts = max(outcome.all_timeouts, *(h.all_timeouts for h in state.hosts))
        outcome.changes = max(outcome.changes, *(h.changes for h in state.hosts))
        if max(outcome.timeouts, outcome.changes) >= GIVE_UP:
            outcome.stuck = True
            break
        following = set(_Run(scenario, rules, outcome.steps).successors(state))
        if not following:
            assert tuple(h.window.snd_una for h in state.hosts) == scenario.sizes
            outcome.finals.add(tuple(_at_rest(host.end) for host in state.hosts))
        frontier += following - seen
        seen |= following
    outcome.states = len(seen)
    return outcome


class _Run(NamedTuple):
    scenario: Scenario
    rules: object
    steps: set

    def successors(self, state):
        if not state.broken:
            yield state._replace(broken=True)
        for packet in state.wire:
            yield self.deliver(state._replace(wire=state.wire - {packet}), *packet)
        for side, host in enumerate(state.hosts):
            una, nxt, received = host.window
            asked = received if self.scenario.replies and side else self.scenario.sizes[side]
            if self.scenario.lockstep and not side:
                asked = received + 1
            if nxt < min(asked, self.scenario.sizes[side]):
                sent = host._replace(window=Window(una, nxt + 1, received))
                yield self.send(state, side, sent, nxt, 1)
            if not (self.scenario.prompt and state.wire):
                yield from self.time_out(state, side)
        if self.scenario.prompt and not state.wire:
            yield from (both for one in self.time_out(state, 0) for both in self.time_out(one, 1))

    def time_out(self, state, side):
        host = state.hosts[side]
        una = host.window.snd_una
        early = any(
            segment.length and segment.seq == una if sender == side else segment.ack > una
            for sender, segment in state.wire
        )
        if una < host.window.snd_nxt and early <= state.spurious:
            host = self.apply(side, host, "on_timeout", host.window)
            host = host._replace(lost=host.window.snd_nxt, all_timeouts=host.all_timeouts + 1)
            host = host._replace(timeouts=host.timeouts + 1)
            yield self.send(state._replace(spurious=state.spurious - early), side, host, una, 1)

    def deliver(self, state, sender, segment):
        side = 1 - sender
        host = self.apply(side, state.hosts[side], "on_segment", state.hosts[side].window, segment)
        una, nxt, received = host.window
        ack, expected = segment.ack, received
        held = host.held | {segment.seq} if segment.length else host.held
        while received in held:
            received += 1
        host = host._replace(
            window=Window(max(una, ack), nxt, received),
            held=held,
            recent=max(host.recent, segment.tsval) if segment.seq <= expected else host.recent,
            timeouts=0 if ack > una else host.timeouts,
        )
        if una < ack < host.lost:
            return self.send(state, side, host, ack, 1)
        if segment.length:
            return self.send(state, side, host, nxt, 0)
        return state._replace(hosts=_with(state.hosts, side, host))

    def apply(self, side, host, name, *arguments):
        if not self.scenario.agents[side]:
            return host
        end = getattr(self.rules, name)(host.end, self.scenario.choices, *arguments)
        self.steps.add((host.end, self.scenario.choices, arguments, end))
        changed = end.row != host.end.row
        return host._replace(end=end, clock=host.clock + changed, changes=host.changes + changed)

    def send(self, state, side, host, seq, length):
        wire = state.wire
        if host.end.row != state.hosts[side].end.row:
            wire = frozenset(
                (by, s._replace(predates_move=s.predates_move or by != side)) for by, s in wire
            )
        if not (state.broken and host.end.row in self.scenario.dead[side]):
            fields = host.clock, seq, length, host.window.rcv_nxt, host.recent
            wire |= {(side, Segment(host.end.row, *fields))}
        host = host._replace(end=policy.on_send(host.end, host.clock))
        return state._replace(hosts=_with(state.hosts, side, host), wire=wire)


def _with(hosts, side, host):
    return (hosts[0], host) if side else (host, hosts[1])


def _at_rest(end):
    """Without what refers to this run's sequence numbers and clock."""
    end = end._replace(old_data_until=None, duplicate_seq=0, duplicates_until=0)
    return end._replace(peer_tsval=0, first_tsval=0, previous_first_tsval=0)


def rotations(count):
    """Successors at one tier of `count` paths: any other row."""
    return tuple(tuple(row for row in range(count) if row != own) for own in range(count))


# Four rows over tiers of two and four paths: a row two further on shares the narrow tier's hop.
TWO_TIERS = ((1, 3), (0, 2), (1, 3), (0, 2))
# What uneven weights leave: two rows that each avoid row 0, and neither the other.
STAR = ((1, 2), (0,), (0,))


def single_faults(successors):
    """Every set of rows that one fault can hit: none of them succeeds another."""
    rows = range(len(successors))
    sets = (set(some) for size in range(len(rows)) for some in combinations(rows, size))
    return [frozenset(one) for one in sets if not any(one & set(successors[row]) for row in one)]


def faults(choices):
    """Which rows drop, by direction."""
    sets, none = single_faults(choices.successors), frozenset()
    if not choices.symmetric:
        return list(product(sets, sets))
    return list({pair for one in sets for pair in ((one, none), (none, one), (one, one))})
