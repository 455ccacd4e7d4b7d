"""The feasible weights: a simplex, cut by bounds on the weights and by linear constraints.

The polytope is the set of w with

    Σ wᵢ = total,    lower ≤ w ≤ upper,    Bw ≤ b,

where some rows of B may hold with equality. The certificate needs an upper bound on a linear gain
d·w over this set. Without B, a *greedy fill* gives the maximum: start at the lower bounds, and fill
the candidates to their upper bounds in the order of dᵢ until the weight runs out. With B, weak
duality gives, for any multipliers y that are non-negative on the inequalities,

    d·w ≤ y·b + the greedy fill of the *reduced gain* d − Bᵀy.

See "The certificate" in docs/mathematics.md. The case of bounds alone is that of Theorem 3.1 in
Ahipaşaoğlu (2021), *A branch-and-bound algorithm for the exact optimal experimental design
problem*.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oedcone.core.lazy import cached_property
from oedcone.core.linalg import EPS, NO_INDEX, TINY, Array, Matrix, as_dense, largest

FEASIBILITY = 1e-9
"""A row may be missed by this share of the size of its terms, and a bound by this much."""

FILL_MARGIN = 8
"""A fill sorts only the best candidates: at first, this many more than it needs at the least."""

FILL_GROWTH = 8
"""If those cannot take all the weight, it sorts this many times as many."""

EXTRA_ROUNDINGS = 8
"""The dual bound allows one rounding error for each row, and this many for the other operations."""


class Fill(NamedTuple):
    """The result of a greedy fill.

    The candidates `index` get the weights `above_lower` on top of their lower bounds. `gain` is the
    maximum of d·w, and `threshold` is dᵢ at the last candidate to get weight.
    """

    gain: float
    threshold: float
    index: Array  # type: ignore[assignment]
    above_lower: Array


@dataclass(frozen=True, eq=False)
class Polytope:
    """The feasible weights of `size` candidates.

    `lower` and `upper` are None where there is no such bound, so that the plain simplex costs no
    memory; single entries of `upper` may be inf. `rows` is B, a dense or a CSC matrix scaled so
    that its entries are at most 1. `rhs` is b, and `equal` flags the rows that are equations.
    """

    size: int
    lower: Array | None
    upper: Array | None
    rows: Matrix
    rhs: Array
    equal: Array
    total: float = 1.0

    @classmethod
    def box(cls, size: int, lower: Array | None = None, upper: Array | None = None) -> "Polytope":
        """The weights that sum to 1 within these bounds, with no other constraint."""
        return cls(size, lower, upper, np.zeros((0, size)), np.zeros(0), np.zeros(0, dtype=bool))

    @property
    def has_rows(self) -> bool:
        return len(self.rhs) > 0

    @property
    def is_simplex(self) -> bool:
        return self.lower is None and self.upper is None and not self.has_rows

    @cached_property
    def with_lower_bound(self) -> Array:
        """The candidates that have a positive lower bound."""
        return NO_INDEX if self.lower is None else np.flatnonzero(self.lower > 0)

    @cached_property
    def free_weight(self) -> float:
        """The weight that is left to distribute once the lower bounds are met."""
        return self.total - (0.0 if self.lower is None else float(self.lower.sum()))

    @cached_property
    def remaining_rhs(self) -> Array:
        """What is left of the right-hand sides once the lower bounds are met."""
        return self.rhs if self.lower is None else np.asarray(self.rhs - self.rows @ self.lower)

    @cached_property
    def room(self) -> Array | None:
        """The distance from each lower bound to its upper bound, or None without upper bounds."""
        if self.upper is None or self.lower is None:
            return self.upper
        return np.asarray(np.maximum(self.upper - self.lower, 0.0))

    def bounds(self, index: Array) -> tuple[Array, Array]:
        """The lower and the upper bounds of some candidates."""
        return (
            np.zeros(len(index)) if self.lower is None else self.lower[index],
            np.full(len(index), np.inf) if self.upper is None else self.upper[index],
        )

    def columns(self, index: Array) -> Array:
        """The columns of B for some candidates, as a dense matrix."""
        return as_dense(self.rows[:, index])

    def restrict(self, index: Array) -> "Polytope":
        """The polytope of w − lower on `index`, with all other candidates at their lower bound."""
        room = None if self.room is None else self.room[index]
        rows = self.rows[:, index]
        return Polytope(
            len(index), None, room, rows, self.remaining_rhs, self.equal, self.free_weight
        )

    def dual_feasible(self, multipliers: Array) -> Array:
        """These multipliers, with the negative ones of inequalities raised to 0."""
        return np.where(self.equal, multipliers, np.maximum(multipliers, 0.0))

    def reduced(self, gain: Array, multipliers: Array) -> Array:
        """The reduced gain d − Bᵀy."""
        return np.asarray(gain - multipliers @ self.rows) if self.has_rows else gain

    def fill(self, gain: Array) -> Fill:
        """Maximise gain·w under the bounds and the total, ignoring the rows."""
        at_lower = 0.0 if self.lower is None else float(self.lower @ gain)
        to_place = max(self.free_weight, 0.0)
        if self.room is None:
            best = int(gain.argmax())
            top = float(gain[best])
            return Fill(at_lower + to_place * top, top, np.array([best]), np.array([to_place]))
        count = self._first_fill_count
        while True:
            index = largest(gain, count)
            index = index[np.argsort(-gain[index])]
            filled = np.cumsum(self.room[index])
            if filled[-1] >= to_place or count >= self.size:
                break
            count *= FILL_GROWTH
        last = min(int(np.searchsorted(filled, to_place)), len(index) - 1)
        index = index[: last + 1]
        above_lower = self.room[index]
        above_lower[last] = to_place - (filled[last - 1] if last else 0.0)
        maximum = at_lower + float(above_lower @ gain[index])
        return Fill(maximum, float(gain[index[-1]]), index, above_lower)

    @cached_property
    def _first_fill_count(self) -> int:
        """How many candidates a fill sorts at its first attempt."""
        assert self.room is not None
        fewest = max(self.free_weight, 0.0) / max(self.room.max(), TINY)
        return int(min(self.size, FILL_MARGIN + fewest))

    def dual_bound(self, gain: Array, multipliers: Array) -> tuple[float, Array, Fill]:
        """The dual bound on gain·w over the polytope, with the reduced gain and its fill."""
        multipliers = self.dual_feasible(multipliers)
        reduced = self.reduced(gain, multipliers)
        fill = self.fill(reduced)
        magnitude = float(np.abs(multipliers) @ (1 + np.abs(self.rhs)))
        rounding = (EXTRA_ROUNDINGS + len(self.rhs)) * EPS * magnitude
        return fill.gain + float(multipliers @ self.rhs) + rounding, reduced, fill

    def contains(self, index: Array, weights: Array, tolerance: float = FEASIBILITY) -> bool:
        """Whether the design with these weights on `index`, and none elsewhere, is feasible."""
        if not (abs(float(weights.sum()) - self.total) <= tolerance and (weights >= 0).all()):
            return False
        if self.is_simplex:
            return True
        lower, upper = self.bounds(index)
        lower_elsewhere = self.total - self.free_weight - lower.sum()
        columns = self.rows[:, index]
        excess = columns @ weights - self.rhs
        allowed = tolerance * np.maximum(abs(columns) @ weights, np.abs(self.rhs))
        return bool(
            lower_elsewhere <= tolerance
            and (weights >= lower - tolerance).all()
            and (weights <= upper + tolerance).all()
            and (np.where(self.equal, np.abs(excess), excess) <= allowed).all()
        )
