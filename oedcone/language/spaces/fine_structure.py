"""The parts of a region that a grid would miss: isolated points, faces and slivers.

The region is given by two functions of points, each point a discrete row and a value for every
interval: one gives the gaps of the conditions, and the other says whether the point is inside.
"""

import math
from collections.abc import Callable

import numpy as np

from oedcone.core.linalg import Array
from oedcone.language.spaces.landmarks import Landmarks

THIN = 1e-3
"""A piece is thin if a step of this share of an interval leaves it on both sides."""

THIN_SIGHTINGS = 4
"""A line that grazes a corner sees a thin piece too, so a sliver must be seen on so many lines."""

MOST_COMBINATIONS = 2**14
"""Of more combinations of levels than this, a sample is tried."""

Inside = Callable[[Array, Array], Array]
"""Takes points, as discrete rows and values of the intervals. Says which are in the region."""


def combinations(levels: list[Array], grid: list[Array]) -> Array:
    """List the points that have at least one interval at one of its levels, and the rest on a grid.

    Those with all intervals at their levels are listed apart, lest a sample leave them out.
    """
    pairs = list(zip(levels, grid, strict=True))
    mixed = _product([np.union1d(own, usual) for own, usual in pairs])
    pure = _product([own if len(own) else usual for own, usual in pairs])
    points = np.unique(np.vstack([mixed, pure]), axis=0)
    is_usual = [np.isin(values, usual) for values, usual in zip(points.T, grid, strict=True)]
    return np.asarray(points[~np.all(is_usual, axis=0)])


def _product(axes: list[Array]) -> Array:
    if math.prod(map(len, axes)) > MOST_COMBINATIONS:
        random = np.random.default_rng(0)
        return np.column_stack([random.choice(axis, MOST_COMBINATIONS) for axis in axes])
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def missed_by_grid(inside: Inside, rows: Array, values: Array, grid: list[Array]) -> Array:
    """Flag the points that are inside, while the grid point below or above them is not."""
    pairs = list(zip(grid, values.T, strict=True))
    below = np.column_stack([axis[np.searchsorted(axis, at, "right") - 1] for axis, at in pairs])
    above = np.column_stack([axis[np.searchsorted(axis, at)] for axis, at in pairs])
    return np.asarray(inside(rows, values) & ~(inside(rows, below) & inside(rows, above)))


def on_slanted_slivers(
    inside: Inside, landmarks: Landmarks, is_equality: Array, lo: Array, hi: Array
) -> Array:
    """Flag the landmarks on thin pieces that are parallel to no axis, if there are enough of them.

    An equality counts even where the landmark is outside, since the other conditions may confine
    its piece to a face that no line runs in.
    """
    rows, values, axis, _, is_level = landmarks
    step = THIN * (hi - lo) * (axis[:, None] == np.arange(len(lo)))
    has_room = inside(rows, np.maximum(values - step, lo))
    has_room |= inside(rows, np.minimum(values + step, hi))
    is_thin = ~is_level & ~has_room & (is_equality | inside(rows, values))
    return np.asarray(is_thin & (is_thin.sum() >= THIN_SIGHTINGS))
