"""Continuous factors: `Interval`, and the `Region` that turns coordinates into rows of a table.

A space with intervals has infinitely many points, so it is kept as a recipe. A point is a row of
the discrete factors together with one coordinate u per interval, which runs from 0 to 1 and stands
for the value lo·(1 − u) + hi·u. The search for a design works in these coordinates.

A dose or a time often matters on a logarithmic scale, so that a model changes fastest just above an
interval's lower end. The starting grid, the probes and the distances all look more closely there.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.display.wording import show
from oedcone.errors import SpecificationError
from oedcone.language.arguments import real_array
from oedcone.language.quantities import Quantity
from oedcone.language.size_limits import check_table
from oedcone.tracebacks import public_class

GRID_LEVELS = {1: 401, 2: 41, 3: 13, 4: 7, 5: 5, 6: 5}
FEWEST_GRID_LEVELS = 3
"""Levels per interval in the starting grid, by the number of intervals, and beyond six of them.

They fall so that the grid stays small, and they are odd so that it holds the centre.
"""

FIRST_CELL_LEVELS = {1: 48, 2: 8}
FIRST_CELL_RANGE = 1e5
"""With few intervals, the grid's first cell gets further levels, in geometric steps over this
ratio. With more intervals they would multiply the grid's size too much."""

COARSE_GRID_LEVELS = 7
THIN_REGION_SHARE = 1 / 8
EXTRA_POINTS_LOG2 = 12
"""2¹² Sobol points join a grid that has fewer levels than this, or of which the conditions leave
less than this share, since so few distinct points might not estimate the model."""

GAUSS_NODES = {1: 400, 2: 48, 3: 16, 4: 8, 5: 5, 6: 5, 7: 5}
"""Gauss–Legendre nodes per interval, by the number of intervals. Beyond, the rule is too large."""

QUADRATURE_POINTS_LOG2 = (16, 10)
PROBE_POINTS_LOG2 = (11, 6)
"""Sobol points, as powers of 2: about so many in all, and at least so many per discrete row."""

PROBE_DECADES = 7
"""Probes approach the ends of an interval to within 10⁻⁷ of its length."""

LOG_SCALE_PARTS = 30
"""Distances are measured on a logarithmic scale within the first thirtieth of an interval."""

SMALLEST_LOCAL_SCALE = 1e-9
"""This is added to the local scale before its logarithm is taken, as the scale is 0 at u = 0."""

MAX_RADIUS = 0.45
"""No neighbourhood is wider. That keeps apart the levels of the coarsest grid, which differ by 0.5,
and the levels of discrete factors, which differ by 1."""

EDGE_TOLERANCE = 1e-9
"""A point this close to the region, in coordinates, is in it: edges are subject to rounding."""


@public_class
@dataclass(frozen=True, repr=False)
class Interval:
    """A continuous factor for `Space.grid`, which can take every value from `lo` to `hi`.

    With a list of levels, a design can only choose among those levels. With an interval, the
    solver also searches between the points of a grid for the best places to run the experiment.
    A search could miss a very narrow peak, so the bound on the design's efficiency is then not
    called a proof.

    Parameters
    ----------
    lo : float
        The smallest value of the factor.
    hi : float
        The largest value of the factor.

    Raises
    ------
    SpecificationError
        If the ends are not two finite numbers with `lo < hi`.

    Examples
    --------
    A cubic is best estimated from both ends and from ±1/√5, which no round grid holds.

    >>> import oedcone as oed
    >>> space = oed.Space.grid(x=oed.Interval(-1, 1))
    >>> cubic = oed.Linear("x + I(x**2) + I(x**3)")
    >>> design = oed.Problem(space, cubic, oed.D()).solve().design
    >>> design.table["x"].round(3).tolist()
    [-1.0, -0.447, 0.447, 1.0]
    """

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


class Step(NamedTuple):
    """A call of `Space.assign`, which adds `column`, or of `Space.where`, if `column` is None."""

    column: str | None
    quantity: Quantity


@dataclass(frozen=True, eq=False)
class Region:
    """The rows of the table `discrete` crossed with the `intervals`, and then the `steps` in order.

    `columns` names the discrete and the continuous factors in the order of the user's table.
    """

    discrete: pd.DataFrame
    intervals: dict[str, Interval]
    columns: tuple[str, ...]
    steps: tuple[Step, ...] = ()

    @property
    def grid_levels(self) -> int:
        """The number of equally spaced levels per interval in the starting grid."""
        return GRID_LEVELS.get(len(self.intervals), FEWEST_GRID_LEVELS)

    @property
    def is_cut(self) -> bool:
        """Whether `where` has put a condition on the region, so that it need not be a box."""
        return any(step.column is None for step in self.steps)

    def coordinates(self, table: pd.DataFrame) -> Array:
        """Give the coordinates of these points: a row per point and a column per interval."""
        columns = [
            (table[name] - interval.lo) / (interval.hi - interval.lo)
            for name, interval in self.intervals.items()
        ]
        return np.column_stack(columns).astype(float)

    def points_at(self, like: pd.DataFrame, coordinates: Array) -> tuple[pd.DataFrame, Array]:
        """Make points at these coordinates, row by row with the discrete levels of `like`.

        The result is the table of the points that meet the conditions, and their row numbers.
        """
        factors: dict[str, object] = {name: like[name].array for name in self.discrete.columns}
        for u, (name, interval) in zip(coordinates.T, self.intervals.items(), strict=True):
            values = interval.lo * (1 - u) + interval.hi * u
            factors[name] = np.clip(values, interval.lo, interval.hi)
        table = pd.DataFrame({name: factors[name] for name in self.columns})
        for column, quantity in self.steps:
            if len(table) == 0:
                break
            if column is None:
                table = table[quantity.mask(table)]
            else:
                table = table.assign(**{column: quantity.values(table)})
        return table.reset_index(drop=True), table.index.to_numpy()

    def contains(self, table: pd.DataFrame) -> Array:
        """Whether each point lies within the intervals and meets the conditions, up to rounding."""
        coordinates = self.coordinates(table)
        like = table.reindex(columns=self.discrete.columns)
        if like.shape[1]:  # A table of runs need not have the factors that the model does not use.
            like = like.fillna(self.discrete.iloc[0])
        shifts = EDGE_TOLERANCE * np.eye(len(self.intervals))
        meets_conditions = np.zeros(len(table), dtype=bool)
        for shift in [0.0, *shifts, *-shifts]:
            _, inside = self.points_at(like, coordinates + shift)
            meets_conditions[inside] = True
        in_box = (np.abs(coordinates - 0.5) <= 0.5 + EDGE_TOLERANCE).all(axis=1)
        return np.asarray(meets_conditions & in_box)

    def starting_points(self) -> pd.DataFrame:
        """List the first candidates: a grid, with Sobol points if it is coarse or mostly cut."""
        axis = np.linspace(0, 1, self.grid_levels)
        extra_levels = FIRST_CELL_LEVELS.get(len(self.intervals), 0)
        first_cell = np.geomspace(axis[1] / FIRST_CELL_RANGE, axis[1], extra_levels + 1)[:-1]
        grid = self._grid(np.insert(axis, 1, first_cell))
        table, _ = self._at_every_discrete_row(grid)
        if self.grid_levels < COARSE_GRID_LEVELS or len(table) < THIN_REGION_SHARE * len(grid):
            with_sobol = np.vstack([grid, self._sobol(EXTRA_POINTS_LOG2)])
            table, _ = self._at_every_discrete_row(with_sobol)
        return table

    def probes(self) -> pd.DataFrame:
        """List where a search looks first: the starting points, Sobol points, and near the ends."""
        sobol = self._sobol_per_discrete_row(*PROBE_POINTS_LOG2)
        # A quarter as many points crowd towards the lower ends, and a sixteenth towards the upper.
        near_lower_ends = 10.0 ** (-PROBE_DECADES * sobol[: len(sobol) // 4])
        near_upper_ends = 1 - near_lower_ends[::4]
        extra, _ = self._at_every_discrete_row(np.vstack([sobol, near_lower_ends, near_upper_ends]))
        return pd.concat([self.starting_points(), extra], ignore_index=True)

    def quadrature(self) -> tuple[pd.DataFrame, Array]:
        """Give points, and weights that sum to 1, with which to average over the region.

        A box gets a product of Gauss–Legendre rules. That is inaccurate across the edge of a cut
        region and too large in many dimensions, so these get Sobol points with equal weights.
        """
        if self.is_cut or len(self.intervals) not in GAUSS_NODES:
            sobol = self._sobol_per_discrete_row(*QUADRATURE_POINTS_LOG2)
            table, _ = self._at_every_discrete_row(sobol)
            return table, np.full(len(table), 1 / max(1, len(table)))
        nodes, node_weights = np.polynomial.legendre.leggauss(GAUSS_NODES[len(self.intervals)])
        table, grid_rows = self._at_every_discrete_row(self._grid((nodes + 1) / 2))
        weights = self._grid(node_weights).prod(axis=1)[grid_rows]
        return table, weights / weights.sum()

    def positions(self, table: pd.DataFrame) -> Array:
        """Give positions between which to measure distances.

        They are the coordinates, followed by a whole number for the level of each discrete factor.
        So points that differ in a discrete factor are at least 1 apart.
        """
        codes = [pd.factorize(table[name])[0] for name in self.discrete.columns]
        return np.column_stack([self.coordinates(table), *codes])

    def first_in_neighbourhood(self, table: pd.DataFrame, radius: float, most: int) -> Array:
        """Give the numbers of the first `most` rows that have no earlier row within `radius`.

        If the table is sorted by a function's values, largest first, these are its local maxima.
        """
        from scipy.spatial import KDTree

        positions = self.positions(table)
        continuous = positions[:, : len(self.intervals)]
        # Near u = 0, this term has the slope 1 / local_scale(u). Elsewhere it is constant.
        continuous += np.log(local_scale(continuous) + SMALLEST_LOCAL_SCALE) / LOG_SCALE_PARTS
        close_pairs = KDTree(positions).query_pairs(
            min(radius, MAX_RADIUS), p=np.inf, output_type="ndarray"
        )
        is_first = np.ones(len(table), dtype=bool)
        is_first[close_pairs[:, 1]] = False  # The second of each pair is the later row.
        return np.flatnonzero(is_first)[:most]

    def _at_every_discrete_row(self, coordinates: Array) -> tuple[pd.DataFrame, Array]:
        """Cross the discrete rows with these coordinates.

        The result is the points that meet the conditions, and for each its row of `coordinates`.
        """
        rows = len(self.discrete)
        check_table(float(rows) * len(coordinates), len(self.columns))
        like = self.discrete.iloc[np.repeat(np.arange(rows), len(coordinates))]
        table, inside = self.points_at(like, np.tile(coordinates, (rows, 1)))
        return table, inside % len(coordinates)

    def _grid(self, axis: Array) -> Array:
        """List all the ways to give each interval one of the values in `axis`."""
        dimension = len(self.intervals)
        check_table(float(len(axis)) ** dimension * len(self.discrete), len(self.columns))
        mesh = np.meshgrid(*[axis] * dimension, indexing="ij")
        return np.stack(mesh, axis=-1).reshape(-1, dimension)

    def _sobol(self, count_log2: int) -> Array:
        """Give evenly scattered coordinates, which are the same on every call."""
        from scipy.stats import qmc

        return np.asarray(qmc.Sobol(len(self.intervals), rng=0).random_base2(count_log2))

    def _sobol_per_discrete_row(self, total_log2: int, fewest_log2: int) -> Array:
        """Give one discrete row's share of the Sobol points that all the rows may have."""
        return self._sobol(max(fewest_log2, total_log2 - int(math.log2(len(self.discrete)))))


def local_scale(coordinates: Array) -> Array:
    """Give the natural length of a step at these coordinates, from 0 to 1.

    It is 1 over most of an interval, and shrinks in proportion to u near the lower end.
    """
    return np.asarray(np.clip(LOG_SCALE_PARTS * coordinates, 0.0, 1.0))
