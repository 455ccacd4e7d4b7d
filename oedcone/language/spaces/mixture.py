"""The points of a mixture space: a simplex lattice within bounds, and the region's vertices."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from oedcone.core.linalg import Array
from oedcone.display.wording import show, unknown
from oedcone.errors import SpecificationError
from oedcone.language.arguments import real_array
from oedcone.language.size_limits import check_table


def mixture_points(names: Sequence[str], steps: int, bounds: Mapping[str, object]) -> Array:
    """Rows that sum to 1, in lexicographic order."""
    count = len(names)
    lower, upper = np.zeros(count), np.ones(count)
    for name, given in bounds.items():
        if name not in names:
            raise unknown("component", name, names, " to bound")
        pair = real_array(given, f"The bounds of {name!r}")
        if pair.shape != (2,) or not 0 <= pair[0] <= pair[1] <= 1:
            raise SpecificationError(
                f"The bounds of {name!r} must be (lower, upper) within 0 and 1: got {show(given)}."
            )
        lower[names.index(name)], upper[names.index(name)] = pair
    if lower.sum() > 1 + 1e-12 or upper.sum() < 1 - 1e-12:
        raise SpecificationError(
            f"No mixture meets these bounds: the lower ones sum to {lower.sum():g} and the upper"
            f" ones to {upper.sum():g}, and 1 must lie between."
        )
    lattice = _lattice(np.ceil(lower * steps - 1e-9), np.floor(upper * steps + 1e-9), steps) / steps
    if not bounds:
        return lattice
    points = np.vstack([lattice, _vertices(lower, upper)])
    return np.asarray(points[np.unique(np.round(points, 11) + 0.0, axis=0, return_index=True)[1]])


def _lattice(least: Array, most: Array, steps: int) -> Array:
    """Whole numbers within bounds that sum to `steps`, built one component at a time."""
    spare, count = max(0, int(steps - least.sum())), len(least)
    by_box = math.prod(sorted(max(0, int(width) + 1) for width in most - least)[:-1])
    check_table(min(math.comb(spare + count - 1, count - 1), by_box, 10**300), 4 * count)
    rows = np.zeros((1, 0))
    for j in range(count):
        left = steps - rows.sum(axis=1)
        first = np.maximum(least[j], left - most[j + 1 :].sum())
        last = np.minimum(most[j], left - least[j + 1 :].sum())
        sizes = np.maximum(last - first + 1, 0).astype(int)
        offsets = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        rows = np.column_stack([np.repeat(rows, sizes, axis=0), np.repeat(first, sizes) + offsets])
    return rows


def _vertices(lower: Array, upper: Array) -> Array:
    """At a vertex, all components but one are at a bound."""
    found = []
    for free in range(len(lower)):
        others = [j for j in range(len(lower)) if j != free]
        # An upper bound that the other lower bounds already imply gives no vertex of its own.
        implied = upper >= 1 - (lower.sum() - lower)
        ends = [[lower[j]] if implied[j] else [lower[j], upper[j]] for j in others]
        check_table(float(math.prod(map(len, ends))) * len(lower), 16 * len(lower))
        corners = np.array(list(itertools.product(*ends)))
        rest = np.round(1 - corners.sum(axis=1), 14)
        fits = (rest >= lower[free] - 1e-12) & (rest <= upper[free] + 1e-12)
        found.append(
            np.insert(corners[fits], free, np.clip(rest[fits], lower[free], upper[free]), axis=1)
        )
    return np.vstack(found)
