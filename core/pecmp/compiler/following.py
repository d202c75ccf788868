"""Tells each host toward which peers both directions share a path."""

from collections import defaultdict
from dataclasses import replace

from pecmp import spans
from pecmp.analysis.classes import HostClass, HostClasses
from pecmp.analysis.rows import OffsetRows
from pecmp.analysis.symmetry import Symmetry
from pecmp.plan import Plan, Route
from pecmp.spans import Spans


def with_symmetric_routes(plan: Plan) -> Plan:
    if not plan.topology.hosts:
        return plan
    classes, symmetry = HostClasses(plan), Symmetry(plan, OffsetRows(plan))
    apart: dict[HostClass, set[HostClass]] = defaultdict(set)
    for own in classes.classes:
        for source in classes.sources(own.hosts[0]):
            if not symmetry.holds(source, own.hosts[0]):
                # Both ends of a connection must choose the same policy.
                apart[own].add(classes.class_of[source])
                apart[classes.class_of[source]].add(own)
    index = plan.topology.destination_index
    members = {own: spans.of(index[host] for host in own.hosts) for own in classes.classes}
    routes = dict(plan.routes)
    for own in classes.classes:
        asymmetric = spans.merge(span for other in apart[own] for span in members[other])
        routes |= {host: _split(plan.routes[host], asymmetric) for host in own.hosts}
    return replace(plan, routes=routes)


def _split(routes: tuple[Route, ...], asymmetric: Spans) -> tuple[Route, ...]:
    pieces = spans.overlay([(r.destinations, r.matrix) for r in routes], [(asymmetric, True)])
    return tuple(Route(own, matrix, not apart) for own, matrix, apart in pieces if matrix)
