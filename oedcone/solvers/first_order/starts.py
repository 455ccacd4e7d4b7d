"""Where a first-order method begins."""

from typing import Any

import numpy as np

from oedcone.core.linalg import Array
from oedcone.core.program import Program
from oedcone.errors import SpecificationError


def kumar_yildirim(program: Program) -> Array:
    """Equal weights on n points, each extreme in a direction orthogonal to those before it."""
    chosen = np.zeros(program.size)
    for candidates in dict.fromkeys(term.candidates for term in program.terms):
        n = candidates.rank
        rows, unseen = candidates.dense.reshape(-1, n), np.eye(n)
        for _ in range(n):
            direction = unseen[unseen.diagonal().argmax()].copy()
            reach = np.abs(rows @ direction)
            if reach.max() > 1e-9 * candidates.reach:  # Else only the existing runs see it.
                chosen[reach.argmax() // candidates.responses] = 1.0
                direction = unseen @ rows[reach.argmax()]
            unseen -= np.outer(direction, direction) / (direction @ direction)
    return np.asarray(chosen / chosen.sum()) if chosen.any() else uniform(program)


def uniform(program: Program) -> Array:
    """Khachiyan's start."""
    return np.full(program.size, 1 / program.size)


def given(start: Any, size: int) -> Array:
    """The user's weights, which `Problem.solve` has placed on the candidates."""
    weights = np.zeros(size)
    weights[: len(start)] = start
    return np.asarray(weights / weights.sum())


def require_regular(program: Program, weights: Array) -> Array:
    """`weights`, if they give a non-singular M."""
    support = np.flatnonzero(weights)
    for candidates, _ in program.terms:
        root = candidates.root(support, np.ones(len(support)))
        if np.linalg.matrix_rank(root, rtol=1e-10) < candidates.rank:
            raise SpecificationError(
                "The starting design has a singular information matrix. Give it more points."
            )
    return weights


def project(point: Array, room: Array, total: float) -> Array:
    """The nearest x with 0 ≤ x ≤ room and Σx = total.

    It is clip(point − t) for one number t. The sum is piecewise linear in t, so a search over
    its breakpoints finds t exactly.
    """
    room = np.minimum(room, total)
    breaks = np.sort(np.concatenate([point - room, point]))

    def filled(t: float) -> float:
        return float(np.clip(point - t, 0.0, room).sum())

    low, high = 0, len(breaks) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if filled(breaks[middle]) >= total else (low, middle)
    more, less = filled(breaks[low]), filled(breaks[high])
    t = breaks[low] + (breaks[high] - breaks[low]) * (more - total) / ((more - less) or 1.0)
    return np.asarray(np.clip(point - t, 0.0, room))
