"""The simplex algorithm for c-optimality, SAC (Harman and Jurík 2008).

Elfving's theorem makes the problem min ‖y‖₁ with Σ yᵢfᵢ = c. The variance is ‖y‖₁² and the weights
are |y|/‖y‖₁. A basis is n signed candidates; the normal u of their facet is the dual vector, and
the basis is optimal once |fᵢᵀu| ≤ 1 everywhere.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from oedcone.core.arguments import check_choice, check_count
from oedcone.core.linalg import Array
from oedcone.core.linear_programmes import linear_programme
from oedcone.core.program import Program, Witness
from oedcone.core.solution import CONVERGED, ITERATIONS, STALLED, Solution
from oedcone.errors import SolverError
from oedcone.solvers.base import Control, Solver
from oedcone.solvers.conic.scope import elfving_refusal
from oedcone.tracebacks import public_class


@public_class
@dataclass(frozen=True)
class Simplex(Solver):
    """Exchange one support point at a time along the facets of the Elfving set.

    `rule="largest"` lets the largest coefficient enter, and turns to Bland's rule if a basis comes
    back, until the value rises again. `rule="bland"` uses Bland's rule throughout.
    """

    merit = "a few cheap pivots to an exact vertex, singular or not"

    rule: str = "largest"
    max_iterations: int = 100_000

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, ("largest", "bland"))
        check_count("max_iterations", self.max_iterations)

    @property
    def name(self) -> str:
        return "simplex"

    def _refusal(self, program: Program) -> str | None:
        return elfving_refusal(program)

    def run(self, program: Program, control: Control) -> Solution:
        candidates, criterion = program.terms[0]
        rows, c = candidates.dense[:, 0], criterion.span[:, 0]
        basis = candidates.spanning.copy()
        signs = np.where(np.linalg.solve(rows[basis].T, c) < 0, -1.0, 1.0)
        # Pivots are cheap, and the exact vertex has the cleanest support.
        goal, ones = 1 + max(min(control.tol**2, control.tol / 4), 1e-12), np.ones(len(c))
        seen: set[bytes] = set()
        least, best, repeats = math.inf, None, 0
        for count in range(self.max_iterations + 1):
            factors, order, _ = lapack.dgetrf((rows[basis] * signs[:, None]).T)
            y = np.maximum(lapack.dgetrs(factors, order, c)[0], 0.0)
            normal = lapack.dgetrs(factors, order, ones, trans=1)[0]
            heights, norm = rows @ normal, float(y.sum())
            sizes = np.abs(heights)
            top = float(sizes.max())
            if best is None or top < best[0]:
                best = top, normal
            value = criterion.log_scale - 2 * math.log(norm)
            control.record(value, value + 2 * math.log(top))
            if norm < least * (1 - 1e-13):
                least, repeats = norm, 0
                seen.clear()
            key = np.sort((basis + 1) * signs).tobytes()
            repeats += key in seen
            seen.add(key)
            sizes[basis] = 0.0
            reason = (
                CONVERGED if sizes.max() <= goal else STALLED if repeats > 50 else control.halted()
            )
            if reason or count == self.max_iterations:
                break
            bland = self.rule == "bland" or repeats > 0
            entering = int((sizes > goal).argmax() if bland else sizes.argmax())
            sign = math.copysign(1.0, heights[entering])
            column = lapack.dgetrs(factors, order, sign * rows[entering])[0]
            leaving = _leaving(y, column, basis if bland else None)
            basis[leaving], signs[leaving] = entering, sign
        assert best is not None
        return Solution(basis, y / norm, Witness.single(best[1][:, None]), reason or ITERATIONS)


def _leaving(y: Array, column: Array, labels: Array | None) -> int:
    """The ratio test. Ties go to the lowest label for Bland's rule, else to the largest pivot."""
    able = np.flatnonzero(column > 1e-10 * np.abs(column).max())
    if len(able) == 0:
        raise np.linalg.LinAlgError("the basis is singular")
    reach = ((y[able] + 1e-14 * y.sum()) / column[able]).min()
    tied = able[y[able] <= reach * column[able]]
    return int(tied[column[tied].argmax() if labels is None else labels[tied].argmin()])


def possible_support(program: Program) -> tuple[Array, bool]:
    """The candidates that support some c-optimal design, and whether there is only one design.

    By Theorem 4 of the paper they lie on the final facet. One linear programme then finds those
    that can carry weight: the cone of solutions has a point with all of them positive at once.
    """
    from scipy import sparse

    solution = Simplex().run(program, Control(1e-12))
    candidates, criterion = program.terms[0]
    heights = candidates.dense[:, 0] @ solution.witness.factors[0][:, 0]
    tight = np.flatnonzero(np.abs(heights) >= 1 - 1e-10)
    columns = (candidates.dense[tight, 0] * np.sign(heights[tight])[:, None]).T
    (n, size), c = (
        columns.shape,
        criterion.span / float(solution.witness.factors[0][:, 0] @ criterion.span[:, 0]),
    )
    # Each weight is a part capped at 1 plus a free part; the last variable scales the design.
    rows = sparse.csr_array(np.hstack([columns, columns, -c]))
    upper = np.concatenate([np.ones(size), np.full(size, np.inf), [1e3 * (size + 100)]])
    cost = np.concatenate([-np.ones(size), np.zeros(size + 1)])
    found = linear_programme(cost, rows, np.zeros(n), np.ones(n, dtype=bool), upper)
    if found is None or np.abs(heights).max() > 1 + 1e-8:
        raise SolverError("The optimal face cannot be resolved in double precision.")
    used = (found[0][:size] > 1e-3) | np.isin(tight, solution.index[solution.weights > 1e-12])
    return tight[used], bool(np.linalg.matrix_rank(columns[:, used], rtol=1e-12) == used.sum())
