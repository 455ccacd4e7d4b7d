"""Check a solver's claim that a cvxpy problem is infeasible, by a Farkas vector.

cvxpy writes the constraints as b − Ax ∈ K, for a cone K. Any z in the dual cone has zᵀ(b − Ax) ≥ 0
at a feasible x, so bᵀz < 0 and Aᵀz = 0 rule out every x. Clarabel proposes z, and it is checked
here. Only linear and second-order cone constraints are used, and whole numbers are not required.
A conflict that needs more than these goes unproven.
"""

from itertools import pairwise

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

LARGEST_VARIABLE = 1e8
"""Aᵀz is 0 only up to rounding, so z must rule out every x whose entries are below this. Our own
variables are weights, counts, and levels of order 1."""

RAY_ACCURACY = 1e-13
"""What Clarabel is asked for, so that its z can meet that."""


def proves_infeasible(problem: cp.Problem) -> bool:
    """Whether a Farkas vector shows, in our own arithmetic, that nothing meets the constraints."""
    form = "SCIP" if problem.is_mixed_integer() else "CLARABEL"  # Both give A, b and K alike.
    try:
        data = cp.Problem(cp.Minimize(0), problem.constraints).get_problem_data(form)[0]
    except cp.SolverError:
        return False
    sizes = data["dims"]  # The rows come in the order of these cones, before any others.
    cones = [clarabel.ZeroConeT(sizes.zero), clarabel.NonnegativeConeT(sizes.nonneg)]
    cones += [clarabel.SecondOrderConeT(size) for size in sizes.soc]
    starts = sizes.zero + np.cumsum([sizes.nonneg, *sizes.soc])
    A, b = sparse.csc_array(data["A"])[: starts[-1]], data["b"][: starts[-1]]

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_infeas_rel = RAY_ACCURACY
    n = A.shape[1]
    no_objective = sparse.csc_array((n, n)), np.zeros(n)
    z = np.array(clarabel.DefaultSolver(*no_objective, A, b, cones, settings).solve().z)

    # Move z into the dual cone. That of the equations holds everything, and the rest are self-dual.
    z[sizes.zero : starts[0]] = np.maximum(z[sizes.zero : starts[0]], 0.0)
    for start, end in pairwise(starts):
        z[start] = max(z[start], np.linalg.norm(z[start + 1 : end]))
    used = z != 0  # A limit may be infinite.
    rounding = np.finfo(float).eps * (abs(A).T @ abs(z)).sum()
    return bool(-b[used] @ z[used] > LARGEST_VARIABLE * (abs(A.T @ z).sum() + rounding))
