"""The feasible weights: a simplex cut by a box and by linear rows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from oedcone.core.lazy import cached_property
from oedcone.core.linalg import EPS, NO_INDEX, Array, as_dense, largest

FEASIBILITY = 1e-9
"""A row may be missed by this share of the size of its terms, and a bound by this much."""


class Fill(NamedTuple):
    """The best use of the box for a linear gain: who gets weight above the lower bound."""

    gain: float
    threshold: float
    index: Array  # type: ignore[assignment]
    extra: Array


@dataclass(frozen=True, eq=False)
class Polytope:
    """{w : Σw = total, lower ≤ w ≤ upper, rows·w ≤ rhs, with equality where `equal`}.

    `lower` and `upper` are None where there is no such bound, so that the plain simplex costs no
    memory; single entries of `upper` may be inf. `rows` is a dense or a CSC matrix, scaled so that
    its entries are at most 1.
    """

    size: int
    lower: Array | None
    upper: Array | None
    rows: Any
    rhs: Array
    equal: Array
    total: float = 1.0

    @classmethod
    def box(cls, size: int, lower: Array | None = None, upper: Array | None = None) -> "Polytope":
        return cls(size, lower, upper, np.zeros((0, size)), np.zeros(0), np.zeros(0, dtype=bool))

    @property
    def has_rows(self) -> bool:
        return len(self.rhs) > 0

    @property
    def is_simplex(self) -> bool:
        return self.lower is None and self.upper is None and not self.has_rows

    @cached_property
    def held(self) -> Array:
        """The candidates that have a positive lower bound."""
        return NO_INDEX if self.lower is None else np.flatnonzero(self.lower > 0)

    @cached_property
    def spare(self) -> float:
        """The weight left after the lower bounds."""
        return self.total - (0.0 if self.lower is None else float(self.lower.sum()))

    @cached_property
    def slack(self) -> Array:
        """The right-hand sides left after the lower bounds."""
        return self.rhs if self.lower is None else np.asarray(self.rhs - self.rows @ self.lower)

    @cached_property
    def room(self) -> Array | None:
        """upper − lower, or None without upper bounds."""
        if self.upper is None or self.lower is None:
            return self.upper
        return np.asarray(np.maximum(self.upper - self.lower, 0.0))

    def bounds(self, index: Array) -> tuple[Array, Array]:
        """Lower and upper bounds of some candidates."""
        return (
            np.zeros(len(index)) if self.lower is None else self.lower[index],
            np.full(len(index), np.inf) if self.upper is None else self.upper[index],
        )

    def columns(self, index: Array) -> Array:
        """The rows at some candidates, dense."""
        return as_dense(self.rows[:, index])

    def restrict(self, index: Array) -> "Polytope":
        """The polytope of w − lower on `index`, with all other candidates at their lower bound."""
        room = None if self.room is None else self.room[index]
        rows = self.rows[:, index]
        return Polytope(len(index), None, room, rows, self.slack, self.equal, self.spare)

    def admissible(self, multipliers: Array) -> Array:
        """Multipliers with the signs that weak duality needs."""
        return np.where(self.equal, multipliers, np.maximum(multipliers, 0.0))

    def reduced(self, gain: Array, multipliers: Array) -> Array:
        """The gain net of what each candidate uses of the rows."""
        return np.asarray(gain - multipliers @ self.rows) if self.has_rows else gain

    def fill(self, gain: Array) -> Fill:
        """Maximise gain·w over the box and the total, ignoring the rows: a greedy fill."""
        base = 0.0 if self.lower is None else float(self.lower @ gain)
        spare = max(self.spare, 0.0)
        if self.room is None:
            best = int(gain.argmax())
            top = float(gain[best])
            return Fill(base + spare * top, top, np.array([best]), np.array([spare]))
        count = self._fewest
        while True:
            index = largest(gain, count)
            index = index[np.argsort(-gain[index])]
            filled = np.cumsum(self.room[index])
            if filled[-1] >= spare or count >= self.size:
                break
            count *= 8
        last = min(int(np.searchsorted(filled, spare)), len(index) - 1)
        index = index[: last + 1]
        extra = self.room[index]
        extra[last] = spare - (filled[last - 1] if last else 0.0)
        return Fill(base + float(extra @ gain[index]), float(gain[index[-1]]), index, extra)

    @cached_property
    def _fewest(self) -> int:
        assert self.room is not None
        return int(min(self.size, 8 + max(self.spare, 0.0) / max(self.room.max(), 1e-300)))

    def ceiling(self, gain: Array, multipliers: Array) -> tuple[float, Array, Fill]:
        """An upper bound on gain·w over the polytope, with the reduced gain and its fill."""
        multipliers = self.admissible(multipliers)
        reduced = self.reduced(gain, multipliers)
        fill = self.fill(reduced)
        rounding = (8 + len(self.rhs)) * EPS * float(np.abs(multipliers) @ (1 + np.abs(self.rhs)))
        return fill.gain + float(multipliers @ self.rhs) + rounding, reduced, fill

    def contains(self, index: Array, weights: Array, tolerance: float = FEASIBILITY) -> bool:
        """Whether the design with these weights on `index`, and none elsewhere, is feasible."""
        if not (abs(float(weights.sum()) - self.total) <= tolerance and (weights >= 0).all()):
            return False
        if self.is_simplex:
            return True
        lower, upper = self.bounds(index)
        columns = self.rows[:, index]
        excess = columns @ weights - self.rhs
        allowed = tolerance * np.maximum(abs(columns) @ weights, np.abs(self.rhs))
        return bool(
            self.total - self.spare - lower.sum() <= tolerance
            and (weights >= lower - tolerance).all()
            and (weights <= upper + tolerance).all()
            and (np.where(self.equal, np.abs(excess), excess) <= allowed).all()
        )
