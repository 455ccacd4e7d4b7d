"""A first feasible design, which estimates everything that any feasible design can.

The range of M(w) is the span of the rows of the support points. The mean of some feasible designs
is feasible, and its support is the union of theirs. So it is enough to collect feasible designs
until no other one has a support point outside their span. Each is found by a linear programme
that maximises the weight on such points, and each adds at least one dimension.

The result settles whether the target is estimable under the constraints, and solvers start there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oedcone.core.candidates import WELL_SPANNED, Candidates
from oedcone.core.information_function import SPAN_TOLERANCE
from oedcone.core.linalg import NO_INDEX, Array, pivots, row_space, spread, union
from oedcone.core.linear_programmes import (
    Vertex,
    best_vertex,
    constraint_system,
    feasible_vertex,
    linear_programme,
)
from oedcone.core.polytope import Polytope

MIN_NEW_WEIGHT = 1e-10
"""A design adds a direction only with more weight on it than this, the tolerance of HiGHS."""

MIN_SQUARED_DISTANCE = 1e-16
"""A candidate is outside a span if its squared distance exceeds this share of the top leverage."""

NEGLIGIBLE_WEIGHT = 1e-13
"""A weight this small in the solution of a linear programme is rounding error."""

EXTRA_COLUMNS = 64
"""The programme that weights all spanning candidates gets this many more, to meet the rows with."""

MIN_EVEN_SHARE = 1e-6
"""If less than this share of the even design fits, M is too close to singular to be of use."""


class SparseDesign(NamedTuple):
    """A design, as positive weights on sorted candidates."""

    index: Array  # type: ignore[assignment]
    weights: Array

    def mixed(self, other: "SparseDesign", share: float) -> "SparseDesign":
        """The design (1 − share)·self + share·other."""
        index, place = np.unique(np.append(self.index, other.index), return_inverse=True)
        weights = np.append((1 - share) * self.weights, share * other.weights)
        return SparseDesign(index, np.bincount(place, weights))


def common_spanning(models: Sequence[Candidates]) -> Array:
    """A few candidates that span every model well. Similar scenarios need no more than one does."""
    first, *others = dict.fromkeys(models)
    index = first.spanning
    for candidates in others:
        root = candidates.root(index, np.ones(len(index)))
        if row_space(root, WELL_SPANNED).shape[1] < candidates.rank:
            index = union(index, candidates.spanning)
    return index


def find_feasible_start(polytope: Polytope, models: Sequence[Candidates]) -> SparseDesign | None:
    """A feasible design of the greatest rank in every model, or None if no design is feasible."""
    spanning = common_spanning(models)
    if polytope.is_simplex:
        return SparseDesign(spanning, np.full(len(spanning), polytope.total / len(spanning)))
    first = feasible_vertex(polytope, spanning)
    if first is None:
        return None
    full_rank = _design_covering(polytope, spanning, first.index)
    if full_rank is not None:
        return _mean(polytope, [first, full_rank])
    designs = [first]
    for candidates in dict.fromkeys(models):
        while True:
            outside = _outside_span(candidates, _mean(polytope, designs).index)
            if outside is None:
                break
            vertex = best_vertex(polytope, outside, first.index)
            if outside[vertex.index] @ vertex.above_lower <= MIN_NEW_WEIGHT:
                break
            designs.append(vertex)
    return _mean(polytope, designs)


def _design_covering(polytope: Polytope, spanning: Array, feasible: Array) -> Vertex | None:
    """A feasible design with weight on all of `spanning`, if one small programme finds it.

    The design is t·even + x, where `even` spreads the weight evenly over `spanning`. The programme
    maximises t up to 1/2, and x may use the room that even/2 leaves below the upper bounds.
    """
    index = union(spanning, feasible, spread(polytope.size, 2 * len(feasible) + EXTRA_COLUMNS))
    lower, upper = polytope.bounds(index)
    room = np.maximum(upper - lower, 0.0)
    is_spanning = np.isin(index, spanning)
    even = np.where(is_spanning, np.minimum(room, polytope.free_weight / len(spanning)), 0.0)
    if not (even[is_spanning] > 0).all():
        return None
    column_of_t = np.append(polytope.rows[:, index] @ even, even.sum())[:, None]
    cost = np.append(np.zeros(len(index)), -1.0)
    limits = np.append(room - even / 2, 0.5)
    found = linear_programme(cost, *constraint_system(polytope, index, column_of_t), limits)
    if found is None:
        return None
    solution, _ = found
    x, t = solution[:-1], solution[-1]
    return None if t < MIN_EVEN_SHARE else Vertex(index, x + t * even, np.zeros(0))


def _outside_span(candidates: Candidates, support: Array) -> Array | None:
    """1 for each candidate outside the span of `support` and 0 for the others, or None if all 0."""
    root = candidates.root(support, np.ones(len(support)))
    span = row_space(root, SPAN_TOLERANCE * float(np.linalg.norm(root)))
    missing = candidates.rank - span.shape[1]
    if missing == 0:
        return None
    projector = np.eye(candidates.rank) - span @ span.T
    complement = projector[:, pivots(projector)[:missing]]
    squared_distances = candidates.sensitivity(complement)
    outside = (squared_distances > MIN_SQUARED_DISTANCE * candidates.max_row_norm**2).astype(float)
    outside[support] = 0.0
    return outside if outside.any() else None


def _mean(polytope: Polytope, designs: list[Vertex]) -> SparseDesign:
    """The mean of some designs, with the lower bounds added back."""
    supports = (design.index[design.above_lower > NEGLIGIBLE_WEIGHT] for design in designs)
    index = union(NO_INDEX, polytope.with_lower_bound, *supports)
    weights, _ = polytope.bounds(index)
    for design in designs:
        used = design.above_lower > NEGLIGIBLE_WEIGHT
        place = np.searchsorted(index, design.index[used])
        weights[place] += design.above_lower[used] / len(designs)
    return SparseDesign(index, weights)
