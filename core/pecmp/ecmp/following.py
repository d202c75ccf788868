"""Tells each host toward which peers it may follow the peer's row.

That is safe where both directions share a path, or keep to lanes that stay apart.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

from pecmp import spans
from pecmp.analysis.classes import HostClass, HostClasses
from pecmp.analysis.graph import RepathRows
from pecmp.analysis.lanes import LaneProof
from pecmp.analysis.symmetry import Symmetry
from pecmp.memo import by_identity
from pecmp.plan import Plan, Route
from pecmp.spans import Spans

Pair = tuple[HostClass, HostClass]


def unrelated_pairs(plan: Plan) -> Iterator[Pair]:
    """The classes of hosts between which neither end may follow the other."""
    classes, rows = plan.once(HostClasses), RepathRows(plan)
    if plan.selectors.lanes:
        for meeting in LaneProof(plan, rows).meetings(classes):
            yield classes.class_of[meeting.source], classes.class_of[meeting.destination]
        return
    symmetry = Symmetry(plan, rows)
    for own in classes.classes:
        for source in classes.sources(own.hosts[0]):
            if not symmetry.holds(source, own.hosts[0]):
                yield own, classes.class_of[source]


def with_following(plan: Plan, unrelated: Iterable[Pair] | None = None) -> Plan:
    """Clears `Route.symmetric` where it must be. Pass the `unrelated` pairs if they are known."""
    topology = plan.topology
    if not topology.hosts:
        return plan
    apart: dict[HostClass, set[HostClass]] = defaultdict(set)
    for one, other in unrelated_pairs(plan) if unrelated is None else unrelated:
        # Both ends of a connection must choose the same policy.
        apart[one].add(other)
        apart[other].add(one)
    if not apart:
        return plan
    members = {own: spans.of(topology.destination_index[h] for h in own.hosts) for own in apart}
    routes = dict(plan.routes)
    for own, others in apart.items():
        peers = spans.merge(span for other in others for span in members[other])
        split = by_identity(partial(_split, unrelated=peers))
        routes |= {host: split(routes[host]) for host in own.hosts}
    return replace(plan, routes=routes)


def _split(routes: tuple[Route, ...], unrelated: Spans) -> tuple[Route, ...]:
    pieces = spans.overlay([(r.destinations, r.matrix) for r in routes], [(unrelated, True)])
    return tuple(Route(own, matrix, not apart) for own, matrix, apart in pieces if matrix)
