"""Slow and obvious versions of what pecmp.ucmp computes."""

from collections import defaultdict

from hypothesis import strategies as st

from pecmp.rotor import Schedule


def brute_force_groups(schedule, start, source, hops_per_slice=None, avoid_uplink=None):
    """Walks the whole time-expanded graph, then applies the UCMP paper's three properties.

    Returns, by destination, a set of (ToRs, latency).
    """
    met = {peer for peers in schedule.peers for peer in peers[source]} | {source}
    # Nothing slower than a direct circuit counts, and no hop waits for more than a cycle.
    complete = len(met) == schedule.tors and avoid_uplink is None
    horizon = schedule.slices * (1 if complete else schedule.tors)
    fastest = {}  # ToRs -> latency
    pending, seen = [((source,), 0, 0)], set()
    while pending:
        state = pending.pop()
        tors, offset, hops_in_slice = state
        if state in seen or offset == horizon:
            continue
        seen.add(state)
        pending.append((tors, offset + 1, 0))
        for uplink in range(schedule.uplinks):
            peer = schedule.peer(start + offset, tors[-1], uplink)
            if peer not in tors and hops_in_slice != hops_per_slice and uplink != avoid_uplink:
                longer = (*tors, peer)
                fastest[longer] = min(fastest.get(longer, offset + 1), offset + 1)
                pending.append((longer, offset, hops_in_slice + 1 if hops_per_slice else 0))
    best = defaultdict(dict)
    for tors, latency in fastest.items():
        own = best[tors[-1]]
        own[len(tors)] = min(own.get(len(tors), latency), latency)
    groups = defaultdict(set)
    for tors, latency in fastest.items():
        own = best[tors[-1]]
        if latency == own[len(tors)] and all(latency < own[n] for n in own if n < len(tors)):
            groups[tors[-1]].add((tors, latency))
    return groups


def listed(batches):
    """Paths in bulk as a sorted list of (ToRs, latency)."""
    return sorted(
        (tuple(tors), latency)
        for paths in batches
        for tors, latency in zip(paths.tors.tolist(), paths.latency.tolist(), strict=True)
    )


@st.composite
def ragged_schedules(draw):
    """Any matchings at all: with idle uplinks, repeated circuits and pairs that never meet."""
    tors, uplinks = draw(st.integers(2, 6)), draw(st.integers(1, 3))

    def matching():
        order, peers = draw(st.permutations(range(tors))), list(range(tors))
        for at in range(0, tors - 1 - draw(st.sampled_from([0, 0, 2])), 2):
            a, b = order[at : at + 2]
            peers[a], peers[b] = b, a
        return peers

    slices = range(draw(st.integers(1, 4)))
    return Schedule(
        tuple(tuple(zip(*(matching() for _ in range(uplinks)), strict=True)) for _ in slices)
    )
