"""Checks that a plan stays within its tables and its granted code points."""

from collections import Counter
from collections.abc import Iterator

from pecmp.cost import overflows
from pecmp.plan import Plan
from pecmp.selectors import SelectorField
from pecmp.verify.report import Check, Finding

_FLOW_LABELS = range(1, 2**20)


def resource_failures(plan: Plan) -> Iterator[Finding]:
    yield from (Finding(Check.TABLES, sentence) for sentence in overflows(plan))
    yield from (Finding(Check.SELECTORS, sentence) for sentence in _selector_problems(plan))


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
