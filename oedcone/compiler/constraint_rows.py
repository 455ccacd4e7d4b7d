"""Linear constraints as arrays: the polytope that they make, their prices and their violations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from oedcone.core.lazy import cached_property
from oedcone.core.linalg import NO_INDEX, Array, as_dense
from oedcone.core.polytope import FEASIBILITY, Polytope
from oedcone.errors import SpecificationError
from oedcone.language.constraints import Comparison, check_length


@dataclass(frozen=True, eq=False)
class ConstraintRows:
    """One constraint as matrix·w ≤ rhs, or = rhs. `sign` is −1 where the user wrote >=."""

    name: str
    constraint: Comparison
    matrix: Any
    rhs: Array
    sign: float
    labels: pd.Index | None

    @classmethod
    def of(
        cls, name: str, constraint: Comparison, table: pd.DataFrame, runs: float
    ) -> "ConstraintRows":
        affine, right = constraint.difference._affine(table, runs), constraint.right
        if isinstance(right, dict):
            affine = affine.take(affine.positions(right, str(constraint.left)))
            right = np.array(list(right.values()))
        elif not isinstance(right, np.ndarray):
            right = np.zeros(())
        sign = -1.0 if constraint.sense == ">=" else 1.0
        rhs = sign * (check_length(right, len(affine.constant), constraint.text) - affine.constant)
        if np.isneginf(rhs).any() or (constraint.sense == "==" and np.isinf(rhs).any()):
            raise SpecificationError(f"{constraint.text} asks for an infinite value.")
        matrix = affine.matrix if sign > 0 else -affine.matrix
        if not isinstance(matrix, np.ndarray):
            matrix = matrix.tocsr(copy=True)
            matrix.eliminate_zeros()
        return cls(name, constraint, matrix, rhs, sign, affine.labels)

    @property
    def equal(self) -> bool:
        return self.constraint.sense == "=="

    @cached_property
    def split(self) -> tuple[Array, Array, Array, Array]:
        """The general rows; and the rows on one candidate, that candidate and its coefficient."""
        matrix, finite = self.matrix, np.isfinite(self.rhs)
        if isinstance(matrix, np.ndarray):
            single = (np.count_nonzero(matrix, axis=1) == 1) & finite
            rows = np.flatnonzero(single)
            at = np.abs(matrix[rows]).argmax(axis=1) if len(rows) else NO_INDEX
            coefficients = matrix[rows, at]
        else:
            single = (np.diff(matrix.indptr) == 1) & finite
            rows = np.flatnonzero(single)
            at, coefficients = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
        return np.flatnonzero(~single & finite), rows, at, coefficients

    @cached_property
    def general(self) -> tuple[Any, Array]:
        """The general rows scaled to entries of at most 1, and their scales."""
        index = self.split[0]
        rows = self.matrix if len(index) == len(self.rhs) else self.matrix[index]
        if len(index) == 0:
            return rows, np.zeros(0)
        if isinstance(rows, np.ndarray):
            scale = np.maximum(rows.max(axis=1), -rows.min(axis=1))
            scale[scale == 0] = 1.0
            return rows / scale[:, None], scale
        scale = abs(rows).max(axis=1).toarray().ravel()
        scale[scale == 0] = 1.0
        return rows.multiply(1 / scale[:, None]).tocsr(), scale

    def reachable(self, runs: int | None) -> Array:
        """The general rows' scaled right-hand sides; with `runs`, less what whole runs cannot use.

        If a row's coefficients are multiples of g, its left side is a multiple of g/N.
        """
        index, scale = self.split[0], self.general[1]
        rhs = self.rhs[index]
        for j, row in enumerate(index[:100] if runs and not self.equal else ()):
            entries = self.matrix[[row]]
            entries = (entries if isinstance(entries, np.ndarray) else entries.data) * 1000
            whole = np.round(entries)
            if (
                0 < np.abs(whole).max(initial=0) < 1e12
                and (np.abs(entries - whole) <= 1e-14 * np.abs(whole)).all()
            ):
                step = np.gcd.reduce(whole.astype(np.int64).ravel()) / 1000 / (runs or 1)
                rhs[j] = min(
                    rhs[j], step * np.floor(rhs[j] / step + 1e-9 * (1 + abs(rhs[j] / step)))
                )
        return np.asarray(rhs / scale)

    def excess(self, index: Array, weights: Array) -> tuple[Array, Array]:
        """By how much each row's left side exceeds its right, and how much of that is rounding."""
        columns = self.matrix[:, index]
        size = np.maximum(abs(columns) @ weights, np.where(np.isinf(self.rhs), 0, np.abs(self.rhs)))
        _, rows, _, coefficients = self.split
        size[rows] = np.abs(coefficients)
        return columns @ weights - self.rhs, FEASIBILITY * size

    def violation(self, index: Array, weights: Array) -> float:
        """The largest amount by which the design breaks this constraint, or 0."""
        excess, rounding = self.excess(index, weights)
        excess = np.abs(excess) if self.equal else excess
        return float(excess[excess > rounding].max(initial=0.0))

    def shaped(self, prices: Array) -> Any:
        """Per-row prices in the shape of the right-hand side: a number, a Series or an array."""
        right = self.constraint.right
        if isinstance(right, dict) or (np.ndim(right) and self.labels is not None):
            return pd.Series(prices, index=self.labels, name=self.name)
        return prices if isinstance(right, np.ndarray) and right.ndim else float(prices.sum())


def polytope(constraints: Sequence[ConstraintRows], size: int, runs: int | None) -> Polytope:
    """Rows on one candidate become the box. With `runs`, the box shrinks to multiples of 1/N."""
    lower = upper = None
    for rows in constraints:
        _, single, at, coefficients = rows.split
        if len(single) == 0:
            continue
        limits = rows.rhs[single] / coefficients
        if (above := (coefficients > 0) | rows.equal).any():
            upper = np.full(size, np.inf) if upper is None else upper
            np.minimum.at(upper, at[above], limits[above])
        if (below := ((coefficients < 0) | rows.equal) & (limits > 0)).any():
            lower = np.zeros(size) if lower is None else lower
            np.maximum.at(lower, at[below], limits[below])
    if upper is not None and (upper >= 1).all() and lower is None:
        upper = None
    if runs is not None:
        lower = None if lower is None else np.ceil(lower * runs - 1e-9) / runs
        upper = None if upper is None else np.floor(upper * runs + 1e-9) / runs
    general = [rows for rows in constraints if len(rows.split[0])]
    if not general:
        return Polytope.box(size, lower, upper)
    rhs = np.concatenate([rows.reachable(runs) for rows in general])
    equal = np.concatenate([np.full(len(rows.split[0]), rows.equal) for rows in general])
    return Polytope(size, lower, upper, _stack([rows.general[0] for rows in general]), rhs, equal)


def _stack(parts: list[Any]) -> Any:
    from scipy import sparse

    cells = sum(part.shape[0] for part in parts) * parts[0].shape[1]
    if cells <= max(1e6, 4 * sum(part.size for part in parts)):
        dense = [as_dense(part) for part in parts]
        return dense[0] if len(dense) == 1 else np.vstack(dense)
    return sparse.vstack([sparse.csr_array(part) for part in parts], format="csc")


def row_prices(
    constraints: Sequence[ConstraintRows],
    box: Polytope,
    multipliers: Array,
    surplus: Array,
    slack: float,
) -> list[Array]:
    """Per constraint and row, the gain from a unit more on the right of matrix·w ≤ rhs.

    `surplus` is each candidate's reduced sensitivity above the threshold: the price of its upper
    bound if positive, of its lower bound if negative. It goes to the first row that sets that
    bound, give or take `slack`.
    """
    found, start, surplus = [], 0, surplus.copy()
    for rows in constraints:
        general, single, at, coefficients = rows.split
        prices = np.zeros(len(rows.rhs))
        prices[general] = multipliers[start : start + len(general)] / rows.general[1]
        start += len(general)
        lower, upper = box.bounds(at)
        limits, gain = rows.rhs[single] / coefficients, surplus[at]
        sets = np.abs(limits - np.where(gain > 0, upper, lower)) <= slack
        sets &= rows.equal | (gain * coefficients > 0)
        prices[single[sets]] = gain[sets] / coefficients[sets]
        surplus[at[sets]] = 0.0
        found.append(prices)
    return found
