"""Traffic engineering: from a demand matrix to splits over paths, and on to a plan.

Importing this package is cheap; the solvers, and NumPy with them, load on first use.
"""

from pecmp.te.spec import Demand, Objective, PathKind, Settings, Solver, TeSpec

__all__ = ["Demand", "Objective", "PathKind", "Settings", "Solver", "TeSpec"]
