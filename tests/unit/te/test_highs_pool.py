import time

import highspy
import numpy as np
from scipy import sparse

from pecmp.te.solvers.lp import minimise


def test_a_solve_works_after_another_user_of_highs_has_sized_its_thread_pool():
    highspy.Highs.resetGlobalScheduler(True)
    other = highspy.Highs()
    other.silent()
    other.setOptionValue("threads", 2)
    other.addVar(0, 1)
    other.run()
    try:
        rows = None, np.array([3.0])
        x, _ = minimise(-np.ones(1), sparse.eye_array(1), rows, np.array([9.0]), time.time() + 60)
    finally:
        highspy.Highs.resetGlobalScheduler(True)
    assert x.tolist() == [3]
