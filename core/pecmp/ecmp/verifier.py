"""Runs every check over one pair from each class of equivalent pairs.

A failed proof is turned into a flow that anyone can trace.
"""

from collections.abc import Iterator
from itertools import islice

from pecmp.analysis.classes import HostClasses
from pecmp.analysis.escape import EscapeSearch, Overlap
from pecmp.analysis.findings import (
    Check,
    Counterexample,
    Finding,
    Guarantee,
    PlanReport,
    borrowed_code_points,
    resource_failures,
)
from pecmp.analysis.graph import DeadEndError, PathGraph, RepathRows, Vertex, path_graphs
from pecmp.analysis.lanes import LaneProof, Meeting
from pecmp.analysis.symmetry import Symmetry
from pecmp.ecmp import advice, checks
from pecmp.forwarding import Outcome, follow
from pecmp.hashing import flow_hash
from pecmp.packet import Packet
from pecmp.plan import Plan
from pecmp.selectors import SelectorField
from pecmp.topology import WeightPolicy

MAX_FINDINGS_PER_CHECK = 5

_PORTS = range(1024, 65536)
_TRACES_TRIED = 4096
_LANE_TRACES_TRIED = 256


def verify_ecmp(plan: Plan, single_points: bool) -> PlanReport:
    return _Proof(plan, single_points).run()


class _Proof:
    def __init__(self, plan: Plan, single_points: bool) -> None:
        self._plan, self._topology = plan, plan.topology
        self._has_lanes = bool(plan.selectors.lanes)
        self._rows, self._classes = RepathRows(plan), plan.once(HostClasses)
        self._escape, self._symmetry = EscapeSearch(self._rows), Symmetry(plan, self._rows)
        self._shares = checks.ShareCheck(self._rows)
        self._single_points = checks.SinglePoints(plan, self._classes)
        self._lists_single_points = single_points
        self._in_service = self._cabled = checks.Distances(plan.topology, use_drained=False)
        if plan.selectors.hops and plan.topology.has_drains:
            self._cabled = checks.Distances(plan.topology, use_drained=True)
        self._hops = checks.HopCheck(plan, self._cabled)
        self._failures: dict[str, Finding] = {}
        self._warnings: dict[Check, Finding] = {}
        self._overlaps: list[tuple[str, str, Overlap]] = []
        self._pairs = 0
        self._has_peer_links = plan.topology.regardless_of_drains(advice.has_peer_links)
        self._unrelated: tuple[str, str] | None = None  # a pair whose ends do not follow each other
        self._has_choices = self._has_gaps = self._not_a_tree = False

    def run(self) -> PlanReport:
        for finding in resource_failures(self._plan):
            self._fail(finding.check, finding.message)
        for finding in borrowed_code_points(self._plan):
            self._warn(finding.check, finding.message)
        for graph, sources in path_graphs(self._plan, self._rows, self._classes):
            self._examine_destination(graph, sources)
        self._judge_escape()
        self._judge_following()
        return PlanReport(
            checks=self._checks(),
            failures=tuple(self._failures.values()),
            warnings=tuple(self._warnings.values()),
            guarantee=self._guarantee(),
            single_points=self._single_points.faults(),
            pairs_examined=self._pairs,
        )

    def _examine_destination(self, graph: PathGraph, sources: Iterator[str]) -> None:
        destination = graph.destination
        for distances in {self._in_service, self._cabled}:
            distances.aim_at(destination)
        self._hops.aim_at(graph)
        for source in sources:
            if not self._in_service.next_ports(source):
                self._warn(Check.REACH, f"no path joins {source} and {destination}")
                continue
            self._pairs += 1
            try:
                self._examine_pair(graph, graph.add(source))
            except DeadEndError as error:
                self._fail_to_reach(error, destination)
        for vertex in graph.vertices[1:]:
            self._examine_vertex(vertex, destination)
        if Check.POLARISATION not in self._warnings:
            self._look_for_polarisation(graph)

    def _examine_pair(self, graph: PathGraph, source: Vertex) -> None:
        destination = graph.destination
        if self._lists_single_points:
            self._single_points.add(source, destination)
        for fork in graph.new_forks(source):
            self._has_choices = True
            if not self._has_lanes:
                self._examine_fork(fork, source.name, destination)
        if self._has_peer_links and Check.REACH not in self._warnings:
            self._warn(Check.REACH, advice.peer_link_problem(self._topology, source, destination))
        if not self._follows(source.name, destination):
            self._unrelated = self._unrelated or (source.name, destination)
        elif self._has_lanes:
            back = self._plan.route(destination, source.name)
            if back and not back.symmetric:
                cause = f"{source.name} follows {destination}'s lane, but not the reverse"
                self._fail(Check.SYMMETRY, cause)
        elif not self._symmetry.holds(source.name, destination):
            cause = f"{source.name} follows {destination}'s row, but their paths can differ"
            self._fail(Check.SYMMETRY, cause)
        if self._plan.selectors.hops and (problem := self._hops.problem(source.name)):
            self._fail(Check.HOPS, problem)

    def _follows(self, source: str, destination: str) -> bool:
        route = self._plan.route(source, destination)
        return bool(route and route.symmetric)

    def _examine_fork(self, fork: Vertex, source: str, destination: str) -> None:
        if overlap := self._escape.overlap_at_fork(fork):
            if self._has_room(Check.ESCAPE):
                finding = self._overlap_finding(source, destination, overlap, None)
                self._failures[finding.message] = finding
        elif len(self._overlaps) < MAX_FINDINGS_PER_CHECK and (
            overlap := self._escape.overlap_beyond_fork(fork)
        ):
            self._overlaps.append((source, destination, overlap))

    def _examine_vertex(self, vertex: Vertex, destination: str) -> None:
        if problem := checks.membership_problem(self._plan, vertex, self._in_service):
            self._fail(Check.REACH, f"toward {destination}, {problem}")
        self._not_a_tree = self._not_a_tree or self._leaves_the_tree(vertex)
        # Lanes keep the shares only together, and the compiler notes how well.
        if self._has_lanes or (selector := self._shares.unequal_selector(vertex)) is None:
            return
        where = f"at {vertex.name} toward {destination}, selector {selector} changes the shares"
        if self._plan.selectors.start != (0,):
            self._warn(Check.SHARES, f"{where}: these rows match them only on average")
        elif self._plan.kept_paths:
            self._warn(Check.SHARES, f"{where}, so that running flows keep their paths")
        elif heavy := self._shares.dominant_neighbour(vertex):
            self._warn(Check.SHARES, f"{where}: {heavy} has over half, and escape comes first")
        else:
            self._fail(Check.SHARES, where)

    def _leaves_the_tree(self, vertex: Vertex) -> bool:
        """In a tree-like fabric every path climbs the tiers and then descends them."""
        nodes = self._topology.nodes
        for after in vertex.next.values():
            step = nodes[after.name].tier - nodes[vertex.name].tier
            if step == 0 or (step < 0 and after.height != nodes[after.name].tier):
                return True
        return False

    def _look_for_polarisation(self, graph: PathGraph) -> None:
        for first, later in checks.polarised_pairs(self._plan, graph.vertices):
            same = first.hash == later.hash
            why = "one hash" if same else f"{first.hash.function}, whatever the seeds"
            self._warn(
                Check.POLARISATION,
                f"{first.name} and then {later.name} choose by {why}, so flows toward"
                f" {graph.destination} use only some of the paths; give them different hashes",
            )
            return

    def _judge_escape(self) -> None:
        if self._topology.policy.offset and self._has_choices:
            for selector in self._rows.reachable:
                if not self._plan.selectors.successors[selector]:
                    self._fail(Check.ESCAPE, f"a flow on selector {selector} has nowhere to go")
        if self._has_lanes:
            self._judge_lanes()
            return
        self._has_gaps = bool(self._overlaps)
        reason = self._reason_to_accept_overlaps()
        for source, destination, overlap in self._overlaps[: 1 if reason else None]:
            finding = self._overlap_finding(source, destination, overlap, reason)
            if reason:
                self._warnings[Check.ESCAPE] = finding
            else:
                self._failures[finding.message] = finding
        if self._hashes_flow_label():
            self._warn(Check.ESCAPE, "the flow label is hashed, so IPv6 flows re-path at random")

    def _judge_lanes(self) -> None:
        """Lanes that meet fail the plan where its hosts count on their staying apart."""
        if any(finding.check is Check.REACH for finding in self._failures.values()):
            return
        if self._plan.by_source:
            self._fail(Check.SELECTORS, "lanes cannot be proved where routes go by source")
        if set(self._plan.selectors.lanes) != set(self._rows.reachable):
            self._fail(Check.SELECTORS, "the lanes are not the rows that connections start on")
        for meeting in LaneProof(self._plan, self._rows).meetings(self._classes):
            ends = meeting.source, meeting.destination
            if self._follows(*ends) or self._follows(*reversed(ends)):
                if self._has_room(Check.ESCAPE):
                    finding = self._meeting_finding(meeting, "")
                    self._failures[finding.message] = finding
            elif not meeting.crosswise and not self._has_gaps:
                self._has_gaps = True
                remedy = self._remedy(*ends, *meeting.fault.nodes)
                self._warnings[Check.ESCAPE] = self._meeting_finding(meeting, f": {remedy}")

    def _meeting_finding(self, meeting: Meeting, remedy: str) -> Finding:
        ends = f"from {meeting.source} to {meeting.destination}"
        move = f"a re-path between lanes {meeting.move[0]} and {meeting.move[1]}"
        way = ", which the replies can cross" if meeting.crosswise else ""
        message = f"{ends}, {move} does not escape {meeting.fault}{way}{remedy}"
        return Finding(Check.ESCAPE, message, _flow_across(self._plan, meeting))

    def _judge_following(self) -> None:
        if self._unrelated and self._topology.hosts and self._guarantee() is Guarantee.THREE_RTOS:
            source, destination = self._unrelated
            self._warn(
                Check.SYMMETRY,
                f"between {source} and {destination} the two directions can take different paths,"
                f" so escaping a fault can take three timeouts: {self._remedy(*self._unrelated)}",
            )

    def _remedy(self, *ends: str) -> str:
        return advice.remedy_for_gap(self._topology, ends, self._has_lanes)

    def _reason_to_accept_overlaps(self) -> str | None:
        """Where no table can promise more, a re-path need only change the next hop."""
        policy = self._topology.policy
        reasons = {
            "policy.best_effort is set": policy.best_effort,
            "engineered paths cross": policy.weights is WeightPolicy.TE,
            "the fabric is not tree-like": self._not_a_tree,
            "part of the fabric is drained": self._topology.has_drains,
        }
        return next((reason for reason, applies in reasons.items() if applies), None)

    def _overlap_finding(self, src: str, dst: str, overlap: Overlap, reason: str | None) -> Finding:
        move = f"a re-path between selectors {overlap.move[0]} and {overlap.move[1]}"
        message = f"from {src} to {dst}, {move} does not escape {overlap.fault}"
        message += f" (accepted because {reason}): {self._remedy(src, dst)}" if reason else ""
        return Finding(Check.ESCAPE, message, _flow_with(self._plan, src, dst, overlap))

    def _fail_to_reach(self, error: DeadEndError, destination: str) -> None:
        if self._has_room(Check.REACH):
            fate = "can loop" if error.loops else "can be lost"
            message = f"packets to {destination} {fate}: {' > '.join(error.nodes)}"
            example = _undelivered_flow(self._plan, error.nodes[0], destination)
            self._failures[message] = Finding(Check.REACH, message, example)

    def _hashes_flow_label(self) -> bool:
        """To lanes that is all the same."""
        nodes = self._topology.nodes.values()
        return not self._has_lanes and any(node.hash.flow_label for node in nodes)

    def _guarantee(self) -> Guarantee:
        if self._failures or not self._rows.moves or self._hashes_flow_label():
            return Guarantee.NONE
        if self._has_gaps:
            return Guarantee.PARTIAL
        return Guarantee.THREE_RTOS if self._unrelated else Guarantee.FIRST_RTO

    def _checks(self) -> tuple[Check, ...]:
        skipped = {Check.TIMING, Check.ROLLOUT}
        skipped |= set() if self._plan.selectors.hops else {Check.HOPS}
        skipped |= set() if self._topology.policy.offset else {Check.ESCAPE, Check.SHARES}
        skipped |= {Check.SHARES} if self._has_lanes else set()
        return tuple(check for check in Check if check not in skipped)

    def _has_room(self, check: Check) -> bool:
        return sum(f.check is check for f in self._failures.values()) < MAX_FINDINGS_PER_CHECK

    def _fail(self, check: Check, message: str) -> None:
        if self._has_room(check):
            self._failures[message] = Finding(check, message)

    def _warn(self, check: Check, message: str | None) -> None:
        if message:
            self._warnings.setdefault(check, Finding(check, message))


def _flow_with(plan: Plan, src: str, dst: str, overlap: Overlap) -> Counterexample | None:
    """None if no flow hashes as the overlap needs, which correlated hashes can bring about."""
    for packet in _flows(plan, src, dst):
        if all(flow_hash(spec, packet) % m == r for spec, (m, r) in overlap.residues.items()):
            paths = (follow(plan, plan.selectors.mark(packet, s)).nodes for s in overlap.move)
            return Counterexample(packet, overlap.move, tuple(paths), overlap.fault)
    return None


def _flow_across(plan: Plan, meeting: Meeting) -> Counterexample | None:
    """None if no flow that is tried shows it under the plan's own hashes."""
    flows = () if meeting.crosswise else _flows(plan, meeting.source, meeting.destination)
    for packet in islice(flows, _LANE_TRACES_TRIED):
        paths = tuple(follow(plan, plan.selectors.mark(packet, s)).nodes for s in meeting.move)
        if all(set(meeting.fault.nodes) <= set(path) for path in paths):
            return Counterexample(packet, meeting.move, paths, meeting.fault)
    return None


def _undelivered_flow(plan: Plan, source: str, destination: str) -> Counterexample | None:
    offsets = plan.selectors.offsets
    for number, packet in enumerate(islice(_flows(plan, source, destination), _TRACES_TRIED)):
        selector = number % len(offsets)
        path = follow(plan, plan.selectors.mark(packet, selector))
        if path.outcome is not Outcome.DELIVERED:
            return Counterexample(packet, (selector,), (path.nodes,))
    return None


def _flows(plan: Plan, source: str, destination: str) -> Iterator[Packet]:
    a, b = plan.topology.nodes[source], plan.topology.nodes[destination]
    ipv6 = plan.selectors.field is SelectorField.FLOW_LABEL
    src, dst = (a.ipv6, b.ipv6) if ipv6 else (a.ipv4, b.ipv4)
    return (Packet(src, dst, src_port=port, dst_port=80) for port in _PORTS)
