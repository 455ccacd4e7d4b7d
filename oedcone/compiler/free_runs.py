"""With runs="free" the constraints decide the number of runs: find the most that they allow."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from oedcone.compiler.constraint_rows import ConstraintRows
from oedcone.compiler.specification import MAX_RUNS
from oedcone.core.linalg import as_dense
from oedcone.core.linear_programmes import linear_programme
from oedcone.display.wording import listing
from oedcone.errors import InfeasibleError, SpecificationError

NO_RUNS = 1e-12
"""A total below this is zero, within the rounding of the linear programme."""

ONE_RUN = 1 - 1e-9
"""A total of at least this is one run, within that rounding."""

ROUNDING = 1e-7
"""Added before rounding down, so that a computed 23.99999999 allows 24 runs."""


def in_counts(rows: ConstraintRows) -> ConstraintRows:
    """A constraint as one on the counts n. One on the weights, a·w ≤ b, is (a − b)·n ≤ 0."""
    if "weights" not in rows.constraint.difference._units:
        return rows
    finite = np.isfinite(rows.rhs)
    matrix = as_dense(rows.matrix) - np.where(finite, rows.rhs, 0.0)[:, None]
    return replace(rows, matrix=matrix, rhs=np.where(finite, 0.0, np.inf))


def most_runs(constraints: Sequence[ConstraintRows], *, is_exact: bool) -> float:
    """An upper bound on the number of runs; an error if there can be none, or any number."""
    most = _largest_total(constraints)
    if most is None or most <= NO_RUNS or (is_exact and most < ONE_RUN):
        names = listing(rows.name for rows in constraints)
        raise InfeasibleError(f"Not even one run meets these constraints: {names}.")
    if most > MAX_RUNS:
        raise SpecificationError(
            "With runs='free', the constraints must limit the number of runs at every"
            " candidate, as a budget like oed.total('cost') <= 5000 does with positive costs."
        )
    return float(math.floor(most + ROUNDING)) if is_exact else most


def _largest_total(constraints: Sequence[ConstraintRows]) -> float | None:
    """Maximise the sum of the counts by a linear programme; None if it is infeasible."""
    from scipy import sparse

    if not constraints:
        return math.inf
    matrix = sparse.vstack([sparse.csr_array(rows.matrix) for rows in constraints], format="csr")
    rhs = np.concatenate([rows.rhs for rows in constraints])
    equal = np.concatenate([np.full(len(rows.rhs), rows.equal) for rows in constraints])
    finite = np.flatnonzero(np.isfinite(rhs))
    scale = np.maximum(abs(matrix).max(axis=1).toarray().ravel(), 1e-300)[finite]
    scaled = matrix[finite].multiply(1 / scale[:, None]).tocsr()
    ceiling = np.full(matrix.shape[1], 2.0 * MAX_RUNS)  # Keeps the programme bounded.
    cost = -np.ones(len(ceiling))
    found = linear_programme(cost, scaled, rhs[finite] / scale, equal[finite], ceiling)
    return None if found is None else float(found[0].sum())
