"""Carathéodory's reduction: the same information matrices from fewer support points.

The n(n + 1)/2 distinct entries of M(w), the total and the constraints are all linear in w. Write
them as Sw. If the weights that are strictly between their bounds have dependent columns in S, there
is a direction z with Sz = 0. Moving to

    w − tz,    with t as large as the bounds allow,

leaves Sw as it is and puts one more weight on a bound. This repeats until the columns that remain
are independent, so that there are no more of them than S has rows. It is the usual proof of
Carathéodory's theorem, carried out.
"""

import numpy as np

from oedcone.core.candidates import Candidates
from oedcone.core.linalg import Array, compress
from oedcone.core.program import Program

MAX_WORK = 3e9
"""The reduction takes about (support points)·(rows of S)² operations. Past this it is skipped."""

MIN_COUNTED_ROWS = 300
"""That estimate counts at least this many rows, for the overhead of each step in Python."""

MIN_BATCH = 32
"""Columns are taken in batches of at least this many, so that one SVD serves many steps."""

NULL_TOLERANCE = 1e-9
"""A singular value of S below this share of the largest counts as zero."""

NEGLIGIBLE_ENTRY = 1e-12
"""An entry of a direction below this share of its largest is rounding, and limits no step."""


def reduce_support(program: Program, index: Array, weights: Array) -> Array | None:
    """Equivalent weights on `index` with as many on their bounds as the reduction achieves.

    Returns None if the support is small already, or if the reduction would take too long.
    """
    polytope = program.polytope
    models = list(dict.fromkeys(term.candidates for term in program.terms))
    entry_count = sum(model.rank * (model.rank + 1) // 2 for model in models)
    lower, upper = polytope.bounds(index)
    free = np.flatnonzero((weights > lower) & (weights < upper))
    work = len(free) * max(entry_count + len(polytope.rhs), MIN_COUNTED_ROWS) ** 2
    if len(free) <= program.rank * (program.rank + 1) // 2 or work > MAX_WORK:
        return None
    entries = [_information_entries(model, index[free]) for model in models]
    system = np.vstack([*entries, polytope.columns(index[free]), np.ones(len(free))])
    # An inequality's slack is one more variable, so that rows which do not bind force no point.
    inequalities = np.flatnonzero(~polytope.equal)
    slack_columns = np.zeros((len(system), len(inequalities)))
    slack_columns[entry_count + inequalities, np.arange(len(inequalities))] = 1.0
    slack = np.maximum(polytope.rhs - polytope.rows[:, index] @ weights, 0.0)[inequalities]
    x = _move_to_vertex(
        np.hstack([system, slack_columns]),
        np.append((weights - lower)[free], slack),
        np.append((upper - lower)[free], np.full(len(inequalities), np.inf)),
    )
    reduced = weights.copy()
    reduced[free] = np.minimum(lower[free] + x[: len(free)], upper[free])
    return reduced


def _information_entries(candidates: Candidates, index: Array) -> Array:
    """The upper triangle of each Aᵢ, with one column for each candidate."""
    rows = candidates.take(index)
    first, second = np.triu_indices(candidates.rank)
    return np.asarray(np.einsum("sra,sra->as", rows[:, :, first], rows[:, :, second]))


def _move_to_vertex(system: Array, x: Array, room: Array) -> Array:
    """Move x within 0 ≤ x ≤ room, keeping system·x, until its free columns are independent.

    The columns enter in batches, the smallest x first. Those that stay free join the next batch.
    """
    system = compress(system) if len(system) > len(x) else system
    order = np.argsort(x)
    batch = np.zeros(0, dtype=np.intp)
    batch_size = max(MIN_BATCH, len(system))
    for start in range(0, len(order), batch_size):
        batch = np.append(batch, order[start : start + batch_size])
        _, sigma, vt = np.linalg.svd(system[:, batch])
        null_space = vt[np.count_nonzero(sigma > NULL_TOLERANCE * sigma[0]) :]
        while len(null_space):
            x[batch], blocking = _step_to_bound(x[batch], room[batch], null_space[0])
            null_space = _eliminate(null_space, blocking)
        batch = batch[(x[batch] > 0) & (x[batch] < room[batch])]
    return x


def _step_to_bound(x: Array, room: Array, direction: Array) -> tuple[Array, int]:
    """Move x along `direction` until an entry meets a bound. Return the new x and that entry."""
    direction = direction / np.abs(direction).max()
    # With this sign the fastest entry falls towards 0, so the step is finite.
    direction = direction * np.sign(direction[np.abs(direction).argmax()])
    with np.errstate(all="ignore"):
        limits = np.where(direction > 0, x, x - room) / direction
    limits[np.abs(direction) < NEGLIGIBLE_ENTRY] = np.inf
    blocking = int(limits.argmin())
    moved = np.clip(x - limits[blocking] * direction, 0.0, room)
    moved[blocking] = 0.0 if direction[blocking] > 0 else room[blocking]
    return moved, blocking


def _eliminate(directions: Array, entry: int) -> Array:
    """One direction fewer, none of which moves `entry`: a step of Gaussian elimination."""
    pivot = int(np.abs(directions[:, entry]).argmax())
    directions[[0, pivot]] = directions[[pivot, 0]]
    rest = directions[1:] - np.outer(directions[1:, entry] / directions[0, entry], directions[0])
    rest[:, entry] = 0.0
    return np.asarray(rest)
