"""Proves a plan's guarantees, for every hash value, or gives a counterexample."""

from pecmp.verify.proof import verify
from pecmp.verify.report import (
    Check,
    Counterexample,
    Fault,
    Finding,
    Guarantee,
    PlanReport,
    Report,
    RolloutReport,
)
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
