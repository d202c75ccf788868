"""Runs every check over one pair from each class of equivalent pairs."""

from pecmp.analysis.classes import HostClasses
from pecmp.analysis.escape import EscapeSearch, Gap
from pecmp.analysis.graph import DeadEndError, Stop, Toward
from pecmp.analysis.rows import OffsetRows
from pecmp.analysis.symmetry import Symmetry
from pecmp.plan import Plan
from pecmp.topology import WeightPolicy
from pecmp.verify import examples
from pecmp.verify.distances import Distances
from pecmp.verify.hops import HopCheck
from pecmp.verify.report import Check, Finding, Guarantee, PlanReport
from pecmp.verify.resources import resource_failures
from pecmp.verify.single_points import SinglePoints
from pecmp.verify.stops import PolarisationCheck, ShareCheck, membership_problem

MAX_FINDINGS_PER_CHECK = 5


def verify(plan: Plan) -> PlanReport:
    """Proves the plan's guarantees for all hash values, or finds counterexamples."""
    if plan.rotor:
        return _verify_rotor(plan)
    return _Proof(plan).run()


def _verify_rotor(plan: Plan) -> PlanReport:
    from pecmp.ucmp.feasibility import check_rotor

    result = check_rotor(plan)
    late = (Finding(Check.TIMING, problem) for problem in result.problems)
    return PlanReport(
        checks=(Check.TIMING, Check.SELECTORS),
        failures=(*late, *resource_failures(plan)),
        warnings=tuple(Finding(Check.TIMING, warning) for warning in result.warnings),
    )


class _Proof:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._topology = plan, plan.topology
        self._rows, self._classes = OffsetRows(plan), HostClasses(plan)
        self._escape, self._symmetry = EscapeSearch(self._rows), Symmetry(plan, self._rows)
        self._shares, self._polarisation = ShareCheck(plan, self._rows), PolarisationCheck(plan)
        self._single_points = SinglePoints(plan.topology, self._classes)
        self._live = self._cabled = Distances(plan.topology, use_drained=False)
        if plan.selectors.hops and plan.topology.has_drains:
            self._cabled = Distances(plan.topology, use_drained=True)
        self._hops = HopCheck(plan, self._cabled)
        self._failures: dict[str, Finding] = {}
        self._warnings: dict[Check, Finding] = {}
        self._gaps: list[tuple[str, str, Gap]] = []
        self._pairs = 0
        self._has_choices = self._asymmetric = self._not_a_tree = False

    def run(self) -> PlanReport:
        for finding in resource_failures(self._plan):
            self._fail(finding.check, finding.message)
        for own in self._classes.classes:
            self._examine_destination(own.hosts[0])
        self._judge_escape()
        return PlanReport(
            checks=self._checks(),
            failures=tuple(self._failures.values()),
            warnings=tuple(self._warnings.values()),
            guarantee=self._guarantee(),
            single_points=self._single_points.faults(),
            pairs_examined=self._pairs,
        )

    def _examine_destination(self, destination: str) -> None:
        for distances in {self._live, self._cabled}:
            distances.aim_at(destination)
        self._hops.aim_at(destination)
        graph = Toward(self._plan, self._rows, destination)
        searched: set[Stop] = set()
        for source in self._classes.sources(destination):
            if not self._live.next_ports(source):
                self._warn(Check.REACH, f"no path joins {source} and {destination}")
                continue
            self._pairs += 1
            try:
                self._examine_pair(graph.add(source), destination, searched)
            except DeadEndError as error:
                self._fail_to_reach(error, destination)
        for stop in graph.stops[1:]:
            self._examine_stop(stop, destination)
        if Check.POLARISATION not in self._warnings:
            self._look_for_polarisation(graph)

    def _examine_pair(self, source: Stop, destination: str, searched: set[Stop]) -> None:
        self._single_points.add(source, destination)
        for fork in source.gates():
            if fork in searched:
                break
            searched.add(fork)
            if fork.branches:
                self._examine_fork(fork, source.name, destination)
        route = self._plan.route(source.name, destination)
        if not (route and route.symmetric):
            self._asymmetric = True
        elif not self._symmetry.holds(source.name, destination):
            cause = f"{source.name} follows {destination}'s row, but their paths can differ"
            self._fail(Check.SYMMETRY, cause)
        if self._plan.selectors.hops and (problem := self._hops.problem(source.name)):
            self._fail(Check.HOPS, problem)

    def _examine_fork(self, fork: Stop, source: str, destination: str) -> None:
        self._has_choices = True
        if gap := self._escape.gap_at_fork(fork):
            if self._has_room(Check.ESCAPE):
                finding = self._gap_finding(source, destination, gap)
                self._failures[finding.message] = finding
        elif len(self._gaps) < MAX_FINDINGS_PER_CHECK and (
            gap := self._escape.gap_beyond_fork(fork)
        ):
            self._gaps.append((source, destination, gap))

    def _examine_stop(self, stop: Stop, destination: str) -> None:
        if problem := membership_problem(self._plan, stop, self._live):
            self._fail(Check.REACH, f"toward {destination}, {problem}")
        self._not_a_tree = self._not_a_tree or self._leaves_the_tree(stop)
        if (selector := self._shares.unequal_selector(stop)) is None:
            return
        where = f"at {stop.name} toward {destination}, selector {selector} changes the shares"
        if self._plan.selectors.start != (0,):
            self._warn(Check.SHARES, f"{where}: ranked and subset rows match them only on average")
        elif self._plan.kept_paths:
            self._warn(Check.SHARES, f"{where}, so that running flows keep their paths")
        elif heavy := self._shares.dominant_neighbour(stop):
            self._warn(Check.SHARES, f"{where}: {heavy} has over half, and escape comes first")
        else:
            self._fail(Check.SHARES, where)

    def _leaves_the_tree(self, stop: Stop) -> bool:
        """In a tree-like fabric every path climbs the tiers and then descends them."""
        nodes = self._topology.nodes
        for after in stop.next.values():
            step = nodes[after.name].tier - nodes[stop.name].tier
            if step == 0 or (step < 0 and after.height != nodes[after.name].tier):
                return True
        return False

    def _look_for_polarisation(self, graph: Toward) -> None:
        for first, later in self._polarisation.pairs(graph.stops):
            why = (
                "one hash"
                if first.hash == later.hash
                else f"{first.hash.function}, whatever the seeds"
            )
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
        excuse = self._excuse_for_gaps()
        for source, destination, gap in self._gaps[: 1 if excuse else None]:
            finding = self._gap_finding(source, destination, gap, excuse)
            if excuse:
                self._warnings[Check.ESCAPE] = finding
            else:
                self._failures[finding.message] = finding
        if self._hashes_flow_label():
            self._warn(Check.ESCAPE, "the flow label is hashed, so IPv6 flows re-path at random")

    def _excuse_for_gaps(self) -> str | None:
        """Where no table can promise more, a re-path need only change the next hop."""
        policy = self._topology.policy
        excuses = {
            "policy.best_effort is set": policy.best_effort,
            "engineered paths cross": policy.weights is WeightPolicy.TE,
            "the fabric is not tree-like": self._not_a_tree,
            "part of the fabric is drained": self._topology.has_drains,
        }
        return next((excuse for excuse, applies in excuses.items() if applies), None)

    def _gap_finding(self, src: str, dst: str, gap: Gap, excuse: str | None = None) -> Finding:
        message = (
            f"from {src} to {dst}, a re-path between selectors {gap.move[0]} and {gap.move[1]} does"
            f" not escape {examples.fault_of(gap)}"
        )
        message += f" (accepted because {excuse})" if excuse else ""
        return Finding(Check.ESCAPE, message, examples.for_gap(self._plan, src, dst, gap))

    def _fail_to_reach(self, error: DeadEndError, destination: str) -> None:
        if self._has_room(Check.REACH):
            fate = "can loop" if error.loops else "can be lost"
            message = f"packets to {destination} {fate}: {' > '.join(error.nodes)}"
            example = examples.undelivered(self._plan, error.nodes[0], destination)
            self._failures[message] = Finding(Check.REACH, message, example)

    def _hashes_flow_label(self) -> bool:
        return any(node.hash.flow_label for node in self._topology.nodes.values())

    def _guarantee(self) -> Guarantee:
        if self._failures or not self._rows.moves or self._hashes_flow_label():
            return Guarantee.NONE
        if self._gaps:
            return Guarantee.PARTIAL
        return Guarantee.THREE_RTOS if self._asymmetric else Guarantee.FIRST_RTO

    def _checks(self) -> tuple[Check, ...]:
        skipped = {Check.TIMING, Check.ROLLOUT}
        skipped |= set() if self._plan.selectors.hops else {Check.HOPS}
        skipped |= set() if self._topology.policy.offset else {Check.ESCAPE, Check.SHARES}
        return tuple(check for check in Check if check not in skipped)

    def _has_room(self, check: Check) -> bool:
        return sum(f.check is check for f in self._failures.values()) < MAX_FINDINGS_PER_CHECK

    def _fail(self, check: Check, message: str) -> None:
        if self._has_room(check):
            self._failures[message] = Finding(check, message)

    def _warn(self, check: Check, message: str) -> None:
        self._warnings.setdefault(check, Finding(check, message))
