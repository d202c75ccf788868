"""What a verifier answers, and the checks of tables and code points that every plan gets."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum

from pecmp.cost import overflows
from pecmp.packet import Packet
from pecmp.plan import Plan
from pecmp.prefixes import clashes
from pecmp.selectors import COMMON_DSCP, SelectorField

_FLOW_LABELS = range(1, 2**20)


class Check(StrEnum):
    REACH = "reach"
    ESCAPE = "escape"
    SYMMETRY = "symmetry"
    SHARES = "shares"
    HOPS = "hops"
    TABLES = "tables"
    SELECTORS = "selectors"
    POLARISATION = "polarisation"
    TIMING = "timing"
    ROLLOUT = "rollout"


CLAIMS = {
    Check.REACH: "every row reaches every destination without a loop",
    Check.ESCAPE: "every allowed re-path escapes every single link and switch fault",
    Check.SYMMETRY: "hosts follow their peer's row only where both directions go the same way",
    Check.SHARES: "offset rows keep the shares of ordinary traffic",
    Check.HOPS: "hop selectors name only shortest paths, and each of them at least once",
    Check.TABLES: "both banks fit every switch's table",
    Check.SELECTORS: "code points are granted, and each has one meaning",
    Check.POLARISATION: "successive choices hash independently",
    Check.TIMING: "every path is feasible in time",
    Check.ROLLOUT: "no packet is lost while the plans change over",
}


class Guarantee(StrEnum):
    """When a connection is off a single silent fault that has a way round."""

    FIRST_RTO = "first-rto"
    THREE_RTOS = "within-three-rtos"  # the two directions may take different paths
    PARTIAL = "partial"  # a re-path changes the next hop, but may meet the fault again further on
    NONE = "none"


@dataclass(frozen=True, slots=True)
class Fault:
    nodes: tuple[str, ...]  # a switch, or the two ends of a link

    @property
    def kind(self) -> str:
        return "switch" if len(self.nodes) == 1 else "link"

    def __str__(self) -> str:
        return f"{self.kind} {' – '.join(self.nodes)}"


@dataclass(frozen=True, slots=True)
class Counterexample:
    """A flow, and its path under each of `selectors`. `pecmp trace` gives the same paths."""

    flow: Packet
    selectors: tuple[int, ...]
    paths: tuple[tuple[str, ...], ...]
    fault: Fault | None = None

    def __str__(self) -> str:
        flow = self.flow
        lines = [f"flow: TCP {flow.src} port {flow.src_port} to {flow.dst} port {flow.dst_port}"]
        lines += [f"fault: {self.fault}"] if self.fault else []
        rows = zip(self.selectors, self.paths, strict=True)
        return "\n".join(lines + [f"selector {s}: {' > '.join(path)}" for s, path in rows])


@dataclass(frozen=True, slots=True)
class Finding:
    check: Check
    message: str
    example: Counterexample | None = None

    def __str__(self) -> str:
        details = str(self.example).splitlines() if self.example else []
        return "\n  ".join([self.message, *details])


@dataclass(frozen=True, kw_only=True)
class Report:
    checks: tuple[Check, ...]
    failures: tuple[Finding, ...] = ()
    warnings: tuple[Finding, ...] = ()

    @property
    def ok(self) -> bool:
        return not self.failures


@dataclass(frozen=True, kw_only=True)
class PlanReport(Report):
    guarantee: Guarantee = Guarantee.NONE
    single_points: tuple[Fault, ...] = ()  # faults that some pair has no way round
    pairs_examined: int = 0  # one for each class of equivalent pairs


@dataclass(frozen=True, kw_only=True)
class RolloutReport(Report):
    # The order in which switches move unmarked traffic; those of one wave may do so in any order.
    waves: tuple[tuple[str, ...], ...] = ()


def resource_failures(plan: Plan) -> Iterator[Finding]:
    yield from (Finding(Check.TABLES, sentence) for sentence in overflows(plan))
    yield from (Finding(Check.SELECTORS, sentence) for sentence in _selector_problems(plan))
    yield from (Finding(Check.REACH, str(one)) for one in clashes(plan.topology.nodes.values()))


def borrowed_code_points(plan: Plan) -> Iterator[Finding]:
    """Those that ordinary traffic is likely to carry, unless the file grants them by number."""
    if plan.selectors.field is SelectorField.DSCP and plan.topology.selector.granted is None:
        for code in sorted(COMMON_DSCP.keys() & {c for bank in plan.selectors.codes for c in bank}):
            yield Finding(
                Check.SELECTORS,
                f"code point {code} is also used by {COMMON_DSCP[code]}, whose packets would pass"
                " for marked ones; compile the fabric afresh, or list it in selector.reserved",
            )


def _selector_problems(plan: Plan) -> Iterator[str]:
    spec, selectors = plan.topology.selector, plan.selectors
    dscp = set(range(1, 64) if spec.granted is None else spec.granted) - {0, *spec.reserved}
    granted = dscp if selectors.field is SelectorField.DSCP else _FLOW_LABELS
    if any(bank[0] for bank in selectors.codes):
        yield "selector 0 has a code point, but it stands for unmarked packets"
    for code, uses in Counter(code for bank in selectors.codes for code in bank[1:]).items():
        if code not in granted:
            yield f"code point {code} is reserved or not granted"
        if uses > 1:
            yield f"code point {code} has {uses} meanings"
    if selectors.field is SelectorField.FLOW_LABEL:
        for node in plan.topology.nodes.values():
            if node.hash.flow_label:
                yield f"{node.name} hashes the flow label, which carries the selector"
