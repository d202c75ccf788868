"""Traffic engineering: from a demand matrix to splits over paths, and on to a plan.

Importing this package is cheap; the solvers, and NumPy with them, load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pecmp.te.spec import Demand, Objective, PathKind, Settings, Solver, TeSpec, TrafficModel

if TYPE_CHECKING:
    from pecmp.te.demands import read_demands
    from pecmp.te.implementation import Implementation, implement
    from pecmp.te.loads import CableUse
    from pecmp.te.runner import Runner
    from pecmp.te.solution import LinkLoad, PathFlow, Solution
    from pecmp.te.solver import solve
    from pecmp.te.traffic import generate_demands

__all__ = [
    "CableUse",
    "Demand",
    "Implementation",
    "LinkLoad",
    "Objective",
    "PathFlow",
    "PathKind",
    "Runner",
    "Settings",
    "Solution",
    "Solver",
    "TeSpec",
    "TrafficModel",
    "generate_demands",
    "implement",
    "read_demands",
    "solve",
]

_HOMES = {
    "CableUse": "loads",
    "Implementation": "implementation",
    "LinkLoad": "solution",
    "PathFlow": "solution",
    "Runner": "runner",
    "Solution": "solution",
    "generate_demands": "traffic",
    "implement": "implementation",
    "read_demands": "demands",
    "solve": "solver",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
