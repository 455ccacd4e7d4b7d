"""A first feasible design, which estimates everything that any feasible design can."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oedcone.core.candidates import Candidates
from oedcone.core.linalg import NO_INDEX, Array, pivots, row_space, spread, union
from oedcone.core.linear_programmes import (
    Vertex,
    best_vertex,
    feasible_vertex,
    linear_programme,
    with_total,
)
from oedcone.core.polytope import Polytope


class SparseDesign(NamedTuple):
    """A design: positive weights on sorted candidates."""

    index: Array  # type: ignore[assignment]
    weights: Array

    def mixed(self, other: "SparseDesign", share: float) -> "SparseDesign":
        """This design with a share of its weight given to another."""
        index, place = np.unique(np.append(self.index, other.index), return_inverse=True)
        weights = np.append((1 - share) * self.weights, share * other.weights)
        return SparseDesign(index, np.bincount(place, weights))


def common_spanning(models: Sequence[Candidates]) -> Array:
    """Few candidates that span every model well; similar scenarios share theirs."""
    first, *others = dict.fromkeys(models)
    index = first.spanning
    for candidates in others:
        root = candidates.root(index, np.ones(len(index)))
        if row_space(root, 1e-2).shape[1] < candidates.rank:
            index = union(index, candidates.spanning)
    return index


def find_feasible_start(polytope: Polytope, models: Sequence[Candidates]) -> SparseDesign | None:
    """Average feasible designs until no other one sees a new direction; None if there are none."""
    spanning = common_spanning(models)
    if polytope.is_simplex:
        return SparseDesign(spanning, np.full(len(spanning), polytope.total / len(spanning)))
    first = feasible_vertex(polytope, spanning)
    if first is None:
        return None
    parts = [first, *_covering(polytope, spanning, first.index)]
    if len(parts) == 1:
        for candidates in dict.fromkeys(models):
            while (gain := _unseen(candidates, _mean(polytope, parts).index)) is not None:
                vertex = best_vertex(polytope, gain, first.index)
                if gain[vertex.index] @ vertex.extra <= 1e-10:
                    break
                parts.append(vertex)
    return _mean(polytope, parts)


def _covering(polytope: Polytope, spanning: Array, feasible: Array) -> list[Vertex]:
    """One feasible design with weight on all of `spanning`, if a small LP finds one."""
    index = union(spanning, feasible, spread(polytope.size, 2 * len(feasible) + 64))
    lower, upper = polytope.bounds(index)
    room, chosen = np.maximum(upper - lower, 0.0), np.isin(index, spanning)
    even = np.where(chosen, np.minimum(room, polytope.spare / len(spanning)), 0.0)
    if not (even[chosen] > 0).all():
        return []
    column = np.append(polytope.rows[:, index] @ even, even.sum())[:, None]
    # Half of `even` at the most, and on top of it what still fits in the box.
    cost, upper = np.append(np.zeros(len(index)), -1.0), np.append(room - even / 2, 0.5)
    found = linear_programme(cost, *with_total(polytope, index, column), upper)
    if found is None or found[0][-1] < 1e-6:
        return []
    return [Vertex(index, found[0][:-1] + found[0][-1] * even, np.zeros(0))]


def _unseen(candidates: Candidates, support: Array) -> Array | None:
    """1 for each candidate that sees a direction which `support` does not; None if none does."""
    root = candidates.root(support, np.ones(len(support)))
    seen = row_space(root, 1e-10 * float(np.linalg.norm(root)))
    if seen.shape[1] == candidates.rank:
        return None
    rest = np.eye(candidates.rank) - seen @ seen.T
    outside = candidates.sensitivity(rest[:, pivots(rest)[: candidates.rank - seen.shape[1]]])
    gain = (outside > 1e-16 * candidates.reach**2).astype(float)
    gain[support] = 0.0
    return gain if gain.any() else None


def _mean(polytope: Polytope, parts: list[Vertex]) -> SparseDesign:
    index = union(NO_INDEX, polytope.held, *(part.index[part.extra > 1e-13] for part in parts))
    weights = polytope.bounds(index)[0]
    for part in parts:
        used = part.extra > 1e-13
        weights[np.searchsorted(index, part.index[used])] += part.extra[used] / len(parts)
    return SparseDesign(index, weights)
