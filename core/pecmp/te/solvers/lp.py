"""The path formulation as one linear program, for HiGHS."""

import math
import time
from collections.abc import Mapping

import highspy
import numpy as np
from scipy import sparse

from pecmp.errors import PecmpError
from pecmp.te.network import Floats
from pecmp.te.solvers.problem import Answer, FlowProblem, feasible, fitting

INTERIOR_POINT_FROM = 2_000  # non-zeros; below this, simplex is faster
WORTH_A_WORKER = 150_000  # non-zeros; from here a solve is long enough to need Ctrl-C

Options = Mapping[str, str | float]
"""For HiGHS, in place of ours."""


def solve_lp(
    problem: FlowProblem, deadline: float = math.inf, options: Options | None = None
) -> Answer:
    """The optimum or, at the deadline, whatever HiGHS has, made feasible."""
    paths, edges, demands = len(problem.paths), len(problem.capacity), len(problem.demand)
    unit = float(problem.demand.mean())  # HiGHS's tolerances are absolute
    demand = problem.demand / unit
    ownership = (np.ones(paths), problem.paths.owner, np.arange(paths + 1))
    matrix = sparse.hstack([problem.incidence, sparse.csr_array(ownership, (paths, demands))]).T
    upper = problem.limit / unit if problem.spread else np.full(paths, np.inf)
    if problem.carry_all:
        # One more variable: the highest utilisation, in a unit that keeps it near 1. Where it is
        # in the thousands, the interior-point method takes the problem for infeasible.
        even = problem.value(problem.demand[problem.paths.owner] * problem.even_share)
        likely = math.sqrt(even * problem.bound(1 / problem.capacity))
        column = np.append(-problem.capacity * likely / unit, np.zeros(demands))
        flow, duals = minimise(
            np.append(np.zeros(paths), 1),
            sparse.hstack([matrix, sparse.csc_array(column[:, None])]),
            (np.append(np.full(edges, -np.inf), demand), np.append(np.zeros(edges), demand)),
            np.append(upper, np.inf),
            deadline,
            options,
        )
    else:
        room = np.append(problem.capacity / unit, demand)
        flow, duals = minimise(-np.ones(paths), matrix, (None, room), upper, deadline, options)
    return Answer(feasible(problem, flow[:paths] * unit), -duals[:edges])


def pack(matrix: sparse.csc_array, room: Floats, deadline: float) -> Floats:
    """Maximises the sum of x with `matrix @ x <= room`, for a matrix of zeros and ones."""
    width = matrix.shape[1]
    if not matrix.nnz or not room.any():
        return np.zeros(width)
    unit = float(np.median(room[room > 0]))
    x, _ = minimise(-np.ones(width), matrix, (None, room / unit), np.full(width, np.inf), deadline)
    x = np.maximum(np.nan_to_num(x), 0) * unit
    shares = fitting(room, matrix @ x)
    return np.asarray(x * np.minimum.reduceat(shares[matrix.indices], matrix.indptr[:-1]))


def minimise(
    cost: Floats,
    matrix: sparse.sparray,
    rows: tuple[Floats | None, Floats],
    upper: Floats,
    deadline: float,
    options: Options | None = None,
) -> tuple[Floats, Floats]:
    """Returns x, from 0 to `upper`, with `matrix @ x` between the `rows`, and the rows' duals."""
    matrix = sparse.csc_array(matrix)
    height, width = matrix.shape
    highs = highspy.Highs()
    defaults = {
        "output_flag": False,
        "threads": 1,
        "solver": "ipx" if matrix.nnz >= INTERIOR_POINT_FROM else "simplex",
        "time_limit": max(deadline - time.time(), 1e-3),
    }
    for name, value in {**defaults, **(options or {})}.items():
        highs.setOptionValue(name, value)
    highs.passModel(
        width,
        height,
        matrix.nnz,
        highspy.MatrixFormat.kColwise,
        highspy.ObjSense.kMinimize,
        0.0,
        cost,
        np.zeros(width),
        upper,
        np.full(height, -np.inf) if rows[0] is None else rows[0],
        rows[1],
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        np.zeros(width, np.int32),  # no variable is an integer
    )
    highs.run()
    if highs.getModelStatus() == highspy.HighsModelStatus.kNotset:
        # The first use of HiGHS in a process sizes its thread pool; 0 takes the pool as it is.
        highs.setOptionValue("threads", 0)
        highs.run()
    status, solution = highs.getModelStatus(), highs.getSolution()
    if status not in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit):
        cause = f"HiGHS gave up ({highs.modelStatusToString(status)})"
        remedy = "check for speeds or demands in the wrong unit, or try another solver"
        raise PecmpError(cause, remedy=remedy)
    return (
        np.array(solution.col_value) if solution.value_valid else np.zeros(width),
        np.nan_to_num(solution.row_dual) if solution.dual_valid else np.zeros(height),
    )
