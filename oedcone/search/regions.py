"""Designs on a continuous region: add the sensitivity's peaks, merge clusters, move runs."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from oedcone.compiler.compiled import Solved
from oedcone.core.linalg import Array
from oedcone.errors import SolverError
from oedcone.language.spaces.region import Region
from oedcone.search import sensitivity as landscape
from oedcone.search.clusters import merged
from oedcone.search.point_moves import moved
from oedcone.solvers import dispatch
from oedcone.solvers.base import ITERATIONS, Run, Solver

if TYPE_CHECKING:
    from oedcone.search.driver import Task

MAX_ROUNDS = 40

MERGES = ((2.5, 1e-3), (0.5, 1e-4), (0.05, 1e-5), (0.002, 0.0), (1e-5, 0.0))
"""From bold to timid: a cluster's width in grid steps, and the relative weight that is dust."""


def approximate(task: "Task", region: Region, solver: Solver | None, run: Run) -> Solved:
    """Solve on the points so far, add every peak above the threshold, and repeat."""
    # A position is only as exact as the square root of the gap.
    goal, probes = max(1e-10, min(run.tol, 1e-6) * 1e-3), region.probes()
    inner = max(goal, run.tol / 30 if solver and solver.name != "working-set" else 1e-9)
    for count in range(MAX_ROUNDS):
        listed = task.solve_listed(solver, run.inner(inner))
        before = listed.outcome
        # Even an interrupted solve needs one whole search, or its bound would be the grid's.
        task = task.searched(landscape.peaks(region, listed, probes))
        reason = run.halted() or (ITERATIONS if count == MAX_ROUNDS - 1 else before.stop_reason)
        solved = task.judged(replace(before, stop_reason=reason), run.tol)
        run.record(solved.outcome.log_value, solved.outcome.log_upper, candidates=task.layout.size)
        rise = solved.outcome.log_upper - before.log_upper
        if rise <= max(goal, before.log_upper - before.log_value) or run.halted():
            break
    task, solved = _without_clusters(task, region, solved, run)
    if solved.compiled.program.smooth and not task.spec.constraints:
        points = moved(region, solved, run)
        task, shifted = _placed(task, region, solved.outcome, points, solved.outcome.weights, run)
        return max(shifted, solved, key=lambda found: found.outcome.log_value)
    return solved


def exact(task: "Task", region: Region, solver: Solver, run: Run) -> Solved:
    """Find whole runs on the grid and the approximate optimum's points, then move them."""
    relaxed, proof = approximate(task.relaxed(), region, None, run.inner(run.tol))
    table = relaxed.layout.setting.table
    share = replace(run)
    if math.isfinite(run.deadline):  # Leave time for the moves.
        share.deadline -= 0.3 * max(run.seconds_left, 0.0)
    listed = task.searched(table.iloc[proof.index]).solve_listed(solver, share)
    points = moved(region, listed, run)
    proof = replace(proof, method=solver.name, stop_reason=run.halted() or "no run gains by moving")
    task = task.searched(table.iloc[task.layout.size :])
    task, solved = _placed(task, region, proof, points, listed.outcome.weights, run)
    solved = _without_clusters(task, region, solved, run, ((0.01, 0.0), (1e-5, 0.0)))[1]
    run.record(solved.outcome.log_value, solved.outcome.log_upper)
    return solved


def _placed(
    task: "Task",
    region: Region,
    proof: dispatch.Outcome,
    points: pd.DataFrame,
    weights: Array,
    run: Run,
) -> tuple["Task", Solved]:
    """A design on new points, sorted by their coordinates, and certified by an earlier witness."""
    order = np.lexsort(region.coordinates(points).T[::-1])
    wider, index = task.searched(points.iloc[order]), task.layout.size + np.arange(len(order))
    return wider, wider.judged(replace(proof, index=index, weights=weights[order]), run.tol)


def _without_clusters(
    task: "Task",
    region: Region,
    solved: Solved,
    run: Run,
    merges: tuple[tuple[float, float], ...] = MERGES,
) -> tuple["Task", Solved]:
    """The boldest merge that costs next to nothing."""
    for width, dust in merges:
        if (design := merged(region, solved, width, dust)) is not None:
            try:
                wider, found = _placed(task, region, solved.outcome, *design, run)
            except SolverError:  # It broke a constraint.
                continue
            if found.outcome.log_value >= solved.outcome.log_value - min(run.tol, 1e-6) / 4:
                return wider, found
    return task, solved
