"""The linear algebra of one Newton step: (H + D)dx + Aᵀdy = r, A dx − diag(c)dy = t."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from oedcone.core.expansion import Expansion
from oedcone.core.linalg import Array, largest
from oedcone.core.program import Program

Solve = Callable[[Array], Array]

MAX_ROWS = 3000
MAX_ENTRIES = 2e8


def curvature_rank(program: Program) -> int:
    """About how many columns `Expansion.features` has."""
    columns = len(program.objectives.offsets)
    for candidates, criterion in program.terms:
        k = criterion.span.shape[1]
        columns += k * candidates.rank - k * (k - 3) // 2 + len(getattr(criterion, "labels", ()))
    return columns


def curvature_kinks(program: Program) -> int:
    """How many log barriers smooth the objective: eigenvalues, prediction points and aims."""
    rough = (criterion for _, criterion in program.terms if not criterion.smooth)
    most = max((len(getattr(c, "labels", c.span.T)) for c in rough), default=0)
    return most + len(program.objectives.offsets)


def size_refusal(program: Program, size: int) -> str | None:
    """Why Newton steps on `size` candidates would not fit in memory."""
    rows = len(program.polytope.rhs)
    if rows > MAX_ROWS:
        return f"its Newton steps take at most {MAX_ROWS:,} linear constraints, not {rows:,}"
    entries = size * (rows + min(size, curvature_rank(program)))
    if entries > MAX_ENTRIES:
        return f"its Newton system would have {entries:.0e} entries, above {MAX_ENTRIES:.0e}"
    return None


def cholesky(matrix: Array, diagonal: Array | float) -> Solve:
    """A solver for matrix + diag(diagonal). The diagonal grows a little if rounding needs it."""
    entries = matrix.diagonal() + diagonal
    for jitter in (1e-15, 1e-13, 1e-11, 1e-8, 1e-4):
        np.fill_diagonal(matrix, entries * (1 + jitter) + 1e-200)
        root, failed = lapack.dpotrf(matrix.T, lower=1, clean=0)
        if not failed:
            return lambda right: np.asarray(lapack.dpotrs(root, right, lower=1)[0])
    raise np.linalg.LinAlgError("the Newton system is not positive definite")


def low_rank(features: Array, diagonal: Array) -> Solve:
    """A solver for ΦΦᵀ + diag(d) by Sherman–Morrison–Woodbury, linear in the number of rows.

    The identity divides by d, which tends to zero on the support. Those few rows are eliminated
    last, as a dense block, which keeps the step accurate down to tiny barrier parameters.
    """
    ratio = np.einsum("ij,ij->i", features, features) / diagonal
    core = largest(ratio, min(int(np.count_nonzero(ratio > 1e4)), 2 * features.shape[1] + 200))
    inverse = 1 / diagonal
    inverse[core] = 0.0
    scaled = features * np.sqrt(inverse)[:, None]
    small = cholesky(scaled.T @ scaled, 1.0)
    top = features[core]
    coupled = small(top.T) if len(core) else top.T
    dense = cholesky(top @ coupled, diagonal[core]) if len(core) else lambda right: right

    def solve(right: Array) -> Array:
        moments = small(features.T @ (inverse * right.T).T)
        head = dense(right[core] - top @ moments)
        solution = (inverse * (right - features @ (moments + coupled @ head)).T).T
        solution[core] = head
        return np.asarray(solution)

    return solve


class NewtonSystem:
    """Factorised once per step, and solved for the predictor and for the corrector."""

    def __init__(self, point: Expansion, diagonal: Array, rows: Array, give: Array) -> None:
        if len(diagonal) > 100 + 2 * curvature_rank(point.program):
            self._solve = low_rank(point.features(), diagonal)
        else:
            self._solve = cholesky(point.hessian(), diagonal)
        self._rows, self._give = rows, give
        self._reach = self._solve(rows.T)
        self._schur = cholesky(rows @ self._reach, give)

    def solve(self, dual: Array, primal: Array) -> tuple[Array, Array]:
        """(dx, dy) for these right-hand sides."""
        dx = self._solve(dual)
        dy = self._schur(self._rows @ dx - primal)
        dx -= self._reach @ dy
        if len(primal) > 1:  # One refinement: dependent rows make the first solve inexact.
            more = self._schur(self._rows @ dx - self._give * dy - primal)
            dx, dy = dx - self._reach @ more, dy + more
        return dx, dy
