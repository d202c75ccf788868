"""Proves the guarantees of a plan, by its kind's verifier, and of the `rollout` between two."""

from pecmp.analysis import findings as report  # noqa: F401  # its released name
from pecmp.analysis.findings import (
    Check,
    Counterexample,
    Fault,
    Finding,
    Guarantee,
    PlanReport,
    Report,
    RolloutReport,
)
from pecmp.heap import fewer_collections
from pecmp.kinds import kind_of
from pecmp.plan import Plan
from pecmp.verify.rollout import verify_rollout

__all__ = [
    "Check",
    "Counterexample",
    "Fault",
    "Finding",
    "Guarantee",
    "PlanReport",
    "Report",
    "RolloutReport",
    "verify",
    "verify_rollout",
]


def verify(plan: Plan, *, single_points: bool = True) -> PlanReport:
    """Proves the plan's guarantees for all hash values, or finds counterexamples.

    Without `single_points`, the report does not list the single points of failure.
    """
    with fewer_collections():
        return kind_of(plan).verify(plan, single_points)
