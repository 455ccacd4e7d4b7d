"""Whether whole runs can meet the linear constraints, with a proof if they cannot.

An integer programming solver gives no evidence for its "infeasible", so the question is settled by
a small search of our own. Candidates with the same column are merged, since only their total
matters: constraints on groups then leave one count for each cell, however many candidates it has.
A box of counts is split at a fractional count of a feasible point, and discarded only if

- a checked Farkas vector shows that not even fractions of runs fit in it; or
- the left side of an equation moves in steps that miss its right side, as when runs at −1 and 1
  must have the mean 0 and their number is odd.
"""

import time
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from oedcone.core.linalg import GOLDEN_FRACTION, Array, as_dense
from oedcone.core.linear_programmes import feasible_vertex
from oedcone.core.polytope import FARKAS_MARGIN, Polytope
from oedcone.errors import SolverError

MAX_STEPS = 10**6
"""The range of an equation's entries is divided into at most this many equal steps."""

OFF_STEP = 1e-7
"""An entry that is farther than this from a whole number of steps calls for finer steps."""


class Verdict(NamedTuple):
    """Feasible counts, or else whether it is proven that there are none."""

    counts: Array | None
    none_exist: bool = False


def find_counts(polytope: Polytope, runs: int, seconds: float) -> Verdict:
    """Search for counts within the polytope for up to `seconds`."""
    deadline = time.perf_counter() + seconds
    everywhere = np.arange(polytope.size)
    lower, upper = (
        np.round(np.minimum(bound, 1.0) * runs) for bound in polytope.bounds(everywhere)
    )
    if (lower > upper).any():
        return Verdict(None, none_exist=True)
    first, cell = _cells(polytope)
    merged = Polytope(len(first), None, None, polytope.rows[:, first], polytope.rhs, polytope.equal)
    boxes = [(np.bincount(cell, lower), np.minimum(np.bincount(cell, upper), runs))]
    while boxes:
        least, most = boxes.pop()
        box = replace(merged, lower=least / runs, upper=most / runs)
        x = _relaxed_counts(box, runs, least, most)
        if x is None:
            continue
        if merged.contains(np.arange(merged.size), np.round(x) / runs):
            return Verdict(_shared_out(np.round(x), cell, lower, upper))
        if time.perf_counter() > deadline:
            return Verdict(None)
        if least.sum() < runs < most.sum():  # Otherwise x was the only design in the box.
            boxes += _split(least, most, x)
    return Verdict(None, none_exist=True)


def _cells(polytope: Polytope) -> tuple[Array, Array]:
    """One candidate for each distinct column, and each candidate's place among those."""
    from scipy import sparse

    rows = sparse.csc_array(polytope.rows)
    fingerprints = np.sin(np.arange(1, rows.shape[0] + 1) / GOLDEN_FRACTION) @ rows
    _, first, cell = np.unique(fingerprints, return_index=True, return_inverse=True)
    # Columns that differ may share a fingerprint. Each of those stays on its own.
    differs = abs(rows - rows[:, first[cell]]).sum(axis=0) > 0
    cell[differs] = len(first) + np.arange(np.count_nonzero(differs))
    return np.append(first, np.flatnonzero(differs)), cell


def _relaxed_counts(box: Polytope, runs: int, least: Array, most: Array) -> Array | None:
    """Counts within the box, maybe fractions, or None if it provably holds no feasible design."""
    if least.sum() >= runs or most.sum() <= runs:
        return least if least.sum() >= runs else most
    free = np.flatnonzero(most > least)
    for j in np.flatnonzero(box.equal):
        if _steps_miss(as_dense(box.rows[[j]])[0], box.rhs[j] * runs, least, free, runs):
            return None
    try:
        vertex = feasible_vertex(box)
    except SolverError:  # Nothing is known, so the box is halved.
        return np.asarray((least + most) / 2)
    if vertex is None:
        return None
    x = least.copy()
    x[vertex.index] += vertex.above_lower * runs
    return np.minimum(x, most)


def _steps_miss(row: Array, rhs: float, least: Array, free: Array, runs: int) -> bool:
    """Whether row·n = rhs has no solution in whole numbers, by the divisors of its entries.

    Put all the runs above `least` at the smallest free entry. Moving one elsewhere changes the left
    side by a whole number of steps, up to an error that is measured and allowed for.
    """
    entries, moved = row[free], runs - least.sum()
    base, width = entries.min(), float(np.ptp(entries))
    if width == 0:
        return False
    shares = (entries - base) / width
    steps = 1
    while True:
        errors = np.abs(shares * steps - np.round(shares * steps))
        if errors.max() <= OFF_STEP:
            break
        finer = Fraction(shares[errors.argmax()] * steps).limit_denominator(MAX_STEPS // steps)
        if finer.denominator == 1:
            break
        steps *= finer.denominator
    needed = (rhs - row @ least - base * moved) / width * steps
    size = abs(rhs) + np.abs(row) @ least + np.abs(entries).max() * moved
    allowance = moved * errors.max() + FARKAS_MARGIN * size / width * steps
    return bool(abs(needed - np.round(needed)) > allowance)


def _split(least: Array, most: Array, x: Array) -> list[tuple[Array, Array]]:
    """Two boxes that divide the most fractional count. The last is nearer to x."""
    branch = int(np.where(most > least, np.abs(x - np.round(x)), -1.0).argmax())
    cut = min(np.floor(x[branch]), most[branch] - 1)
    below, above = most.copy(), least.copy()
    below[branch], above[branch] = cut, cut + 1
    boxes = [(least, below), (above, most)]
    return boxes if x[branch] - cut > 0.5 else boxes[::-1]


def _shared_out(totals: Array, cell: Array, lower: Array, upper: Array) -> Array:
    """Counts with these totals in the cells: each cell's candidates are filled in turn."""
    order = np.argsort(cell, kind="stable")
    room = upper - lower
    room_in_cells = np.bincount(cell, room)
    room_before = np.empty(len(cell))
    room_before[order] = np.cumsum(room[order]) - room[order]
    room_before -= (np.cumsum(room_in_cells) - room_in_cells)[cell]
    to_place = (totals - np.bincount(cell, lower))[cell]
    return np.asarray(lower + np.clip(to_place - room_before, 0.0, room))
