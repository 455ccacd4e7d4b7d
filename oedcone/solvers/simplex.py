"""The simplex algorithm for c-optimality, SAC (Harman and Jurík, 2008).

By Elfving's theorem, a c-optimal design for the regressors fᵢ solves the linear programme

    minimise ‖y‖₁    subject to    Σ yᵢfᵢ = c.

The variance is ‖y‖₁², and the weights are |yᵢ|/‖y‖₁. In the paper these are h⁻² and α.

With n parameters, a *basis* is n candidates, each with a sign, such that c is a non-negative
combination of their signed regressors. The hyperplane through those has a normal u, scaled so
that ±fᵢᵀu = 1 on the basis. We call fᵢᵀu the *height* of candidate i. If no height exceeds 1 in
size, the hyperplane supports the Elfving set, which is the convex hull of all ±fᵢ, and the basis
is optimal. Otherwise a *pivot* exchanges a member of the basis for a candidate that lies beyond.
"""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from scipy.linalg import lapack

from oedcone.core.arguments import check_choice, check_count
from oedcone.core.highs import linear_programme
from oedcone.core.linalg import Array
from oedcone.core.program import Program, Witness
from oedcone.core.solution import CONVERGED, ITERATIONS, STALLED, Solution
from oedcone.errors import SolverError
from oedcone.solvers.base import Control, Solver
from oedcone.solvers.conic.scope import elfving_refusal
from oedcone.tracebacks import public_class

PivotRule = Literal["largest", "bland"]

HEIGHT_ROUNDING = 1e-12
"""A height may always exceed 1 by this much, which rounding can explain."""

NORM_ROUNDING = 1e-13
"""A smaller relative fall of ‖y‖₁ is put down to rounding, and does not end a cycle."""

MAX_REPEATS = 50
"""Bland's rule cannot cycle in exact arithmetic. After this many repeated bases, it has stalled."""

MIN_RELATIVE_PIVOT = 1e-10
"""A smaller pivot, relative to its column, would leave a nearly singular basis."""

TIE_TOLERANCE = 1e-14
"""In the ratio test, coefficients tie if they reach zero to within this share of ‖y‖₁."""

# Finding the possible support.

FACET_TOLERANCE = 1e-10
"""A candidate lies on the optimal facet if its height is within this rounding error of 1."""

MAX_HEIGHT_EXCESS = 1e-8
"""If a height exceeds 1 by more, the simplex algorithm has not found the optimal facet."""

SCALE_PER_CANDIDATE = 1e3
SCALE_EXTRA_CANDIDATES = 100
"""These cap the factor by which a design is scaled, to keep the linear programme well scaled."""

MIN_SCALED_WEIGHT = 1e-3
MIN_BASIS_WEIGHT = 1e-12
"""Smaller weights, in the scaled design and in the final basis, are taken for rounding errors."""

RANK_TOLERANCE = 1e-12
"""Singular values below this share of the largest count as zero in the test for uniqueness."""


@public_class
@dataclass(frozen=True)
class Simplex(Solver):
    """Find a c-optimal approximate design by the simplex algorithm of Harman and Jurík (2008).

    By Elfving's theorem, a c-optimal design solves a linear programme. The algorithm holds as many
    candidates as there are parameters, and exchanges one of them at each step, called a pivot. It
    finds singular designs as easily as any other.

    The method takes only the c criterion, for one model with one response, and without constraints
    or existing runs. Its name is "simplex".

    Parameters
    ----------
    rule : {"largest", "bland"}, default "largest"
        Which candidate enters at a pivot. "largest" takes the one that most violates the condition
        for optimality. "bland" takes the first that violates it, which is Bland's rule: slower,
        but safe from cycling. If "largest" does cycle, Bland's rule is used until the design
        improves again.
    max_iterations : int, default 100000
        The largest number of pivots.

    Raises
    ------
    SpecificationError
        If `rule` is unknown, or `max_iterations` is not a whole number of at least 0.

    Examples
    --------
    The slope of a quadratic at 0 is best estimated from the two ends alone:

    >>> import oedcone as oed
    >>> space = oed.Space.grid(x=[-1, -0.5, 0, 0.5, 1])
    >>> problem = oed.Problem(space, oed.Linear.quadratic(), oed.c("x"))
    >>> problem.solve(oed.solvers.Simplex(rule="bland")).weights.round(3).tolist()
    [0.5, 0.0, 0.0, 0.0, 0.5]
    """

    summary = "a few cheap pivots to an exact vertex, singular or not"

    rule: PivotRule = "largest"
    max_iterations: int = 100_000

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, get_args(PivotRule))
        check_count("max_iterations", self.max_iterations)

    @property
    def name(self) -> str:
        return "simplex"

    def _refusal(self, program: Program) -> str | None:
        return elfving_refusal(program)

    def run(self, program: Program, control: Control) -> Solution:
        candidates, criterion = program.terms[0]
        basis = _Basis(candidates.dense[:, 0], criterion.span[:, 0], candidates.spanning)
        cycles = _CycleDetector()
        # The gap is twice the log of the largest height, so an excess of tol/4 would do. We ask for
        # tol², since pivots are cheap and the exact vertex has the cleanest support.
        allowed_height = 1 + max(min(control.tol**2, control.tol / 4), HEIGHT_ROUNDING)
        # The largest height need not fall at a pivot, so the best witness may be an earlier normal.
        best_normal = basis.normal
        least_height = math.inf
        for count in range(self.max_iterations + 1):
            heights = basis.rows @ basis.normal
            sizes = np.abs(heights)
            largest_height = float(sizes.max())
            if largest_height < least_height:
                best_normal, least_height = basis.normal, largest_height
            log_value = criterion.log_scale - 2 * math.log(basis.norm)
            control.record(log_value, log_value + 2 * math.log(largest_height))
            cycles.visit(basis)

            sizes[basis.members] = 0.0
            reason: str | None
            if sizes.max() <= allowed_height:
                reason = CONVERGED
            elif cycles.repeats > MAX_REPEATS:
                reason = STALLED
            else:
                reason = control.halted()
            if reason or count == self.max_iterations:
                break

            bland = self.rule == "bland" or cycles.repeats > 0
            entering = int((sizes > allowed_height).argmax() if bland else sizes.argmax())
            basis.pivot(entering, math.copysign(1.0, heights[entering]), bland)
        witness = Witness.single(best_normal[:, None])
        return Solution(basis.members, basis.y / basis.norm, witness, reason or ITERATIONS)


class _Basis:
    """The candidates `members` with their `signs`, and the solution that they determine.

    `y` holds the coefficients of the signed regressors, `norm` is their sum, and `normal` is u.
    """

    def __init__(self, rows: Array, c: Array, independent: Array) -> None:
        """Start from n independent candidates, with the signs of the paper's equation (8)."""
        self.rows = rows
        self.members = independent.copy()
        self.signs = np.where(np.linalg.solve(rows[self.members].T, c) < 0, -1.0, 1.0)
        self._c = c
        self._ones = np.ones(len(c))
        self._solve()

    def _solve(self) -> None:
        signed_regressors = (self.rows[self.members] * self.signs[:, None]).T
        self._lu, self._row_order, _ = lapack.dgetrf(signed_regressors)
        self.y = np.maximum(lapack.dgetrs(self._lu, self._row_order, self._c)[0], 0.0)
        self.norm = float(self.y.sum())
        self.normal = lapack.dgetrs(self._lu, self._row_order, self._ones, trans=1)[0]

    def pivot(self, entering: int, sign: float, bland: bool) -> None:
        """Bring a signed candidate in, for the member whose coefficient reaches zero first.

        Ties go to the lowest candidate under Bland's rule, and otherwise to the largest pivot.
        """
        y = self.y
        column = lapack.dgetrs(self._lu, self._row_order, sign * self.rows[entering])[0]
        falling = np.flatnonzero(column > MIN_RELATIVE_PIVOT * np.abs(column).max())
        if len(falling) == 0:
            raise np.linalg.LinAlgError("the basis is singular")
        length = ((y[falling] + TIE_TOLERANCE * self.norm) / column[falling]).min()
        tied = falling[y[falling] <= length * column[falling]]
        leaving = tied[self.members[tied].argmin() if bland else column[tied].argmax()]
        self.members[leaving] = entering
        self.signs[leaving] = sign
        self._solve()


class _CycleDetector:
    """Counts how often a basis has come back since ‖y‖₁ last fell."""

    def __init__(self) -> None:
        self.repeats = 0
        self._least_norm = math.inf
        self._seen: set[bytes] = set()

    def visit(self, basis: _Basis) -> None:
        if basis.norm < self._least_norm * (1 - NORM_ROUNDING):
            self._least_norm = basis.norm
            self.repeats = 0
            self._seen.clear()
        # Candidates are numbered from 1 here, so that the first can carry a sign too.
        key = np.sort((basis.members + 1) * basis.signs).tobytes()
        if key in self._seen:
            self.repeats += 1
        self._seen.add(key)


def possible_support(program: Program) -> tuple[Array, bool]:
    """The candidates that support some c-optimal design, and whether there is only one design.

    By Theorem 4 of the paper they lie on the optimal facet of the Elfving set. The design is unique
    if their regressors are linearly independent.
    """
    solution = Simplex().run(program, Control(tol=HEIGHT_ROUNDING))
    candidates, criterion = program.terms[0]
    normal = solution.witness.factors[0][:, 0]
    heights = candidates.dense[:, 0] @ normal
    on_facet = np.flatnonzero(np.abs(heights) >= 1 - FACET_TOLERANCE)
    vertices = (candidates.dense[on_facet, 0] * np.sign(heights[on_facet])[:, None]).T
    c_on_facet = criterion.span / float(normal @ criterion.span[:, 0])

    can_carry = _can_carry_weight(vertices, c_on_facet)
    if can_carry is None or np.abs(heights).max() > 1 + MAX_HEIGHT_EXCESS:
        raise SolverError("The optimal face cannot be resolved in double precision.")
    used = can_carry | np.isin(on_facet, solution.index[solution.weights > MIN_BASIS_WEIGHT])
    rank = np.linalg.matrix_rank(vertices[:, used], rtol=RANK_TOLERANCE)
    return on_facet[used], bool(rank == used.sum())


def _can_carry_weight(vertices: Array, point: Array) -> Array | None:
    """Which columns of `vertices` have weight in some mixture that gives the column `point`.

    The paper solves a linear programme for each candidate, but one is enough. The multiples of the
    mixtures form a cone, so in one of them every weight that can be positive is at least 1. It is
    found by maximising Σ min(weight, 1). Returns None if HiGHS finds no solution.
    """
    from scipy import sparse

    n, count = vertices.shape
    # The variables are each weight's part up to 1, each weight's remainder, and the multiple.
    rows = sparse.csr_array(np.hstack([vertices, vertices, -point]))
    largest_multiple = SCALE_PER_CANDIDATE * (count + SCALE_EXTRA_CANDIDATES)
    upper = np.concatenate([np.ones(count), np.full(count, np.inf), [largest_multiple]])
    cost = np.concatenate([-np.ones(count), np.zeros(count + 1)])
    found = linear_programme(cost, rows, np.zeros(n), np.ones(n, dtype=bool), upper)
    return None if found is None else found.x[:count] > MIN_SCALED_WEIGHT
