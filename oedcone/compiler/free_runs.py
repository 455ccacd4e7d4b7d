"""With runs="free" the constraints decide the number of runs: prove the most that they allow.

A design with more runs would never be seen, so the figure is not taken from HiGHS. For constraints
Bn ≤ b on counts 0 ≤ n ≤ u, any multipliers y that are non-negative on the inequalities give

    Σnᵢ ≤ y·b + Σ uᵢ max(0, 1 − (Bᵀy)ᵢ).

HiGHS only proposes y. The limits u follow from single rows. With 0 in place of 1, a negative right
side proves that no counts are feasible.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from oedcone.compiler.constraint_rows import ConstraintRows
from oedcone.compiler.specification import MAX_RUNS
from oedcone.core.highs import Answer, linear_programme
from oedcone.core.linalg import Array, as_dense
from oedcone.core.linear_programmes import undecided
from oedcone.core.polytope import DATA_ROUNDING, FARKAS_MARGIN
from oedcone.display.wording import listing
from oedcone.errors import InfeasibleError, SpecificationError

if TYPE_CHECKING:
    from scipy import sparse

NO_RUNS = 1e-12
"""A total below this is zero, within the rounding of the linear programme."""

ONE_RUN = 1 - 1e-9
"""A total of at least this is one run, within that rounding."""

ROUNDING = 1e-7
"""Added before rounding down, so that a computed 23.99999999 allows 24 runs."""

TIGHT = 1e-9
"""The bound may exceed the true total by this share, through its allowance for rounding."""

CEILING = 2.0 * MAX_RUNS
"""This limit on every count keeps the programme bounded. The feasible counts are a convex set, so
if some are feasible below it and none comes near it, none lies beyond it."""

MAX_PASSES = 6
"""The most passes over the rows for limits, and the most programmes. Stopping early is safe."""

UNLIMITED = (
    "With runs='free', the constraints must limit the number of runs at every"
    " candidate, as a budget like oed.total('cost') <= 5000 does with positive costs."
)


def in_counts(rows: ConstraintRows) -> ConstraintRows:
    """A constraint as one on the counts n. One on the weights, a·w ≤ b, is (a − b)·n ≤ 0."""
    if "weights" not in rows.constraint.difference._units:
        return rows
    finite = np.isfinite(rows.rhs)
    limits = np.where(finite, rows.rhs, 0.0)[:, None]
    matrix = as_dense(rows.matrix) - limits
    matrix[np.abs(matrix) <= DATA_ROUNDING * np.abs(limits)] = 0.0  # As for 0.1 + 0.2 − 0.3.
    return replace(rows, matrix=matrix, rhs=np.where(finite, 0.0, np.inf))


def most_runs(constraints: Sequence[ConstraintRows], *, is_exact: bool) -> float:
    """A proven bound on the number of runs; an error if there can be none, or any number."""
    if not any(np.isfinite(rows.rhs).any() for rows in constraints):
        raise SpecificationError(UNLIMITED)
    system = _System.of(constraints)
    limits = system.implied_limits()
    most, reached = _largest_total(system, np.minimum(limits, CEILING))
    if most <= NO_RUNS or (is_exact and most < ONE_RUN):
        names = listing(rows.name for rows in constraints)
        is_capped = most < 0 and limits.max() > CEILING
        scope = f" Designs of over {MAX_RUNS:,} runs were not considered." if is_capped else ""
        raise InfeasibleError(f"Not even one run meets these constraints: {names}.{scope}")
    if most > MAX_RUNS * (1 + TIGHT):
        if reached > MAX_RUNS:
            raise SpecificationError(UNLIMITED)
        raise undecided("how many runs the constraints allow")
    return float(math.floor(most + ROUNDING)) if is_exact else most


class _System(NamedTuple):
    """The constraints on the counts n as rows·n ≤ rhs, with equality where `equal`."""

    rows: "sparse.csr_array"
    rhs: Array
    equal: Array

    @classmethod
    def of(cls, constraints: Sequence[ConstraintRows]) -> "_System":
        from scipy import sparse

        rows = sparse.vstack([sparse.csr_array(one.matrix) for one in constraints], format="csr")
        rhs = np.concatenate([one.rhs for one in constraints])
        equal = np.concatenate([np.full(len(one.rhs), one.equal) for one in constraints])
        finite = np.flatnonzero(np.isfinite(rhs))
        return cls(rows[finite], rhs[finite], equal[finite])

    def implied_limits(self) -> Array:
        """Upper bounds on the counts: no term exceeds the right side plus the negative terms."""
        from scipy import sparse

        equations = np.flatnonzero(self.equal)
        entries = sparse.vstack([self.rows, -self.rows[equations]], format="coo")
        rhs = np.append(self.rhs, -self.rhs[equations])
        row, column, value = entries.row, entries.col, entries.data
        positive = value > 0
        limits = np.full(self.rows.shape[1], np.inf)
        for _ in range(MAX_PASSES):
            terms = -value * np.where(value < 0, limits[column], 0.0)
            negative = np.bincount(row, terms, len(rhs))
            spare = np.maximum(rhs + negative + DATA_ROUNDING * (np.abs(rhs) + negative), 0.0)
            before = limits.copy()
            np.minimum.at(limits, column[positive], spare[row[positive]] / value[positive])
            if (limits >= before / 2).all():
                break
        return limits

    def solve(self, gain: float, limits: Array) -> Answer | None:
        """Ask HiGHS to maximise gain·Σn within `limits`, or for the gain 0 the least violation."""
        rows = self.rows.multiply(limits).tocsr()  # Each count is measured against its limit.
        scale = np.maximum(abs(rows).max(axis=1).toarray().ravel(), np.abs(self.rhs))
        scale[scale == 0] = 1.0
        unit = float(limits.max()) or 1.0
        found = linear_programme(
            -gain * limits / unit,
            rows.multiply(1 / scale[:, None]).tocsr(),
            self.rhs / scale,
            self.equal,
            np.ones(len(limits)),
            elastic=0 if gain else len(scale),
        )
        if found is None:
            return None
        return found._replace(x=found.x * limits, multipliers=found.multipliers * unit / scale)

    def dual_bound(self, gain: float, multipliers: Array, limits: Array, margin: float) -> float:
        """A bound on gain·Σn within `limits` from any multipliers, with a `margin` on each term."""
        y = np.where(self.equal, multipliers, np.maximum(multipliers, 0.0))
        errors = margin * np.abs(y)
        surplus = np.maximum(gain - y @ self.rows + errors @ abs(self.rows), 0.0)
        constant = float(y @ self.rhs + errors @ np.abs(self.rhs))
        bound = constant + float(surplus @ limits)
        # Alternatively, gain·Σn ≤ constant + Σn·(the largest surplus).
        net_gain = gain - float(surplus[limits > 0].max(initial=0.0))
        return min(bound, gain * constant / net_gain) if net_gain > 0 else bound


def _largest_total(system: _System, limits: Array) -> tuple[float, float]:
    """A proven bound on Σn within `limits`, and the largest total that HiGHS says it reached.

    The bound is negative if no counts are feasible. It also limits each count, and so gives better
    units for another round if it is not yet tight.
    """
    most, reached = float(limits.sum()), 0.0
    for _ in range(MAX_PASSES):
        found = system.solve(1.0, limits)
        if found is None:
            nearest = system.solve(0.0, limits)
            if nearest and system.dual_bound(0.0, nearest.multipliers, limits, FARKAS_MARGIN) < 0:
                return -math.inf, reached
            break
        reached = float(found.x.sum())
        most = min(most, system.dual_bound(1.0, found.multipliers, limits, DATA_ROUNDING))
        if most <= NO_RUNS or most >= limits.max() / 2:
            break
        limits = np.minimum(limits, most)
    return most, reached
