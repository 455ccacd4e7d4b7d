"""Continuous factors: the recipe that turns coordinates into rows of a space's table."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.display.wording import show
from oedcone.errors import SpecificationError
from oedcone.language.arguments import real_array
from oedcone.language.quantities import Quantity
from oedcone.language.size_limits import check_table
from oedcone.tracebacks import public_class

_LEVELS = {1: 401, 2: 41, 3: 13, 4: 7, 5: 5, 6: 5}
"""Levels per interval in the starting grid, by the number of intervals; 3 beyond these."""


@public_class
@dataclass(frozen=True, repr=False)
class Interval:
    """A continuous factor for `Space.grid`: every value from `lo` to `hi`."""

    lo: float
    hi: float

    def __post_init__(self) -> None:
        ends = real_array([self.lo, self.hi], "The ends of an Interval")
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise SpecificationError(
                f"Interval(lo, hi) needs two numbers with lo < hi: got {self}."
            )

    def __repr__(self) -> str:
        return f"Interval({show(self.lo)}, {show(self.hi)})"


def crossed(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """All pairs of rows, the second table fastest."""
    check_table(float(len(first)) * len(second), first.shape[1] + second.shape[1])
    left = first.iloc[np.repeat(np.arange(len(first)), len(second))].reset_index(drop=True)
    right = second.iloc[np.tile(np.arange(len(second)), len(first))].reset_index(drop=True)
    return pd.concat([left, right], axis=1)


@dataclass(frozen=True, eq=False)
class Region:
    """The rows of `base` crossed with the `intervals`, then `steps` applied in order.

    A step is (None, condition) for `where`, or (name, quantity) for `assign`. Coordinates run
    from 0 to 1 along each interval.
    """

    base: pd.DataFrame
    intervals: dict[str, Interval]
    order: tuple[str, ...]
    steps: tuple[tuple[str | None, Quantity], ...] = ()

    @property
    def levels(self) -> int:
        return _LEVELS.get(len(self.intervals), 3)

    def coordinates(self, table: pd.DataFrame) -> Array:
        return np.column_stack(
            [(table[name] - at.lo) / (at.hi - at.lo) for name, at in self.intervals.items()]
        ).astype(float)

    def place(self, like: pd.DataFrame, coordinates: Array) -> tuple[pd.DataFrame, Array]:
        """Points with the discrete settings of `like`: those inside, and their row numbers."""
        columns = {name: like[name].array for name in self.base.columns}
        for u, (name, at) in zip(coordinates.T, self.intervals.items(), strict=True):
            columns[name] = np.clip(at.lo * (1 - u) + at.hi * u, at.lo, at.hi)
        table = pd.DataFrame({name: columns[name] for name in self.order})
        for column, quantity in self.steps:
            if len(table) == 0:
                break
            if column is None:
                table = table[quantity.mask(table)]
            else:
                table = table.assign(**{column: quantity.values(table)})
        return table.reset_index(drop=True), table.index.to_numpy()

    def _everywhere(self, coordinates: Array) -> tuple[pd.DataFrame, Array]:
        check_table(float(len(self.base)) * len(coordinates), len(self.order))
        like = self.base.iloc[np.repeat(np.arange(len(self.base)), len(coordinates))]
        table, inside = self.place(like, np.tile(coordinates, (len(self.base), 1)))
        return table, inside % len(coordinates)

    def _product(self, axis: Array) -> Array:
        count = len(self.intervals)
        check_table(float(len(axis)) ** count * len(self.base), len(self.order))
        return np.stack(np.meshgrid(*[axis] * count, indexing="ij"), axis=-1).reshape(-1, count)

    def _scatter(self, log2: int) -> Array:
        from scipy.stats import qmc

        return np.asarray(qmc.Sobol(len(self.intervals), rng=0).random_base2(log2))

    def start(self) -> pd.DataFrame:
        """The first candidates: a grid, with scattered points where that is coarse or cut thin.

        A dose or a time often matters on a log scale, so the first cell gets levels of its own.
        """
        axis, fine = np.linspace(0, 1, self.levels), {1: 48, 2: 8}.get(len(self.intervals), 0)
        grid = self._product(
            np.insert(axis, 1, np.geomspace(axis[1] / 1e5, axis[1], fine + 1)[:-1])
        )
        table = self._everywhere(grid)[0]
        if self.levels < 7 or len(table) < len(grid) / 8:
            table = self._everywhere(np.vstack([grid, self._scatter(12)]))[0]
        return table

    def quadrature(self) -> tuple[pd.DataFrame, Array]:
        """Points and weights that average over the region.

        Gauss–Legendre on a box; on a cut region, or in many dimensions, 2¹⁶ Sobol points.
        """
        count = len(self.intervals)
        if count > 7 or self.is_cut:
            table = self._everywhere(self._scatter(max(10, 16 - int(math.log2(len(self.base))))))[0]
            return table, np.full(len(table), 1 / max(1, len(table)))
        nodes, weights = np.polynomial.legendre.leggauss({1: 400, 2: 48, 3: 16, 4: 8}.get(count, 5))
        table, node = self._everywhere(self._product((nodes + 1) / 2))
        mass = self._product(weights).prod(axis=1)[node]
        return table, mass / mass.sum()

    def contains(self, table: pd.DataFrame) -> Array:
        """Whether each point lies within the intervals and meets the conditions, up to rounding."""
        inside, here = np.zeros(len(table), dtype=bool), self.coordinates(table)
        like = table.reindex(columns=self.base.columns)
        like = like.fillna(self.base.iloc[0]) if like.shape[1] else like
        for shift in np.vstack([0 * here[:1], *(s * np.eye(here.shape[1]) for s in (1e-9, -1e-9))]):
            inside[self.place(like, here + shift)[1]] = True
        return np.asarray(inside & (np.abs(here - 0.5) <= 0.5 + 1e-9).all(axis=1))

    @property
    def is_cut(self) -> bool:
        return any(name is None for name, _ in self.steps)

    def probes(self) -> pd.DataFrame:
        """Where a search looks first: the grid, scattered points, and near the ends."""
        scatter = self._scatter(max(6, 11 - int(math.log2(len(self.base)))))
        squeezed = 10.0 ** (-7 * scatter[: len(scatter) // 4])
        extra = self._everywhere(np.vstack([scatter, squeezed, 1 - squeezed[::4]]))[0]
        return pd.concat([self.start(), extra], ignore_index=True)

    def places(self, table: pd.DataFrame) -> Array:
        """Coordinates, and a code for each discrete setting: other settings are at least 1 away."""
        codes = [pd.factorize(table[name])[0] for name in self.base.columns]
        return np.column_stack([self.coordinates(table), *codes])

    def apart(self, table: pd.DataFrame, radius: float, most: int) -> Array:
        """The first `most` rows with no earlier one within `radius`; by height, local maxima."""
        from scipy.spatial import KDTree

        place, count = self.places(table), len(self.intervals)
        place[:, :count] += np.log(local_scale(place[:, :count]) + 1e-9) / 30
        first = np.ones(len(table), dtype=bool)
        first[KDTree(place).query_pairs(min(radius, 0.45), np.inf, output_type="ndarray")[:, 1]] = (
            False
        )
        return np.flatnonzero(first)[:most]


def local_scale(coordinates: Array) -> Array:
    """Distances count for more near an interval's start, where a model may vary on a log scale."""
    return np.asarray(np.clip(30 * coordinates, 0.0, 1.0))
