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
from oedcone.search import sensitivity
from oedcone.search.clusters import merged
from oedcone.search.point_moves import moved
from oedcone.solvers import dispatch
from oedcone.solvers.base import ITERATIONS, Control, Solver

if TYPE_CHECKING:
    from oedcone.search.driver import Task

MAX_ROUNDS = 40

MERGES = ((2.5, 1e-3), (0.5, 1e-4), (0.05, 1e-5), (0.002, 0.0), (1e-5, 0.0))
"""From bold to timid: a cluster's width in grid steps, and the relative weight that is dust."""


def approximate(task: "Task", region: Region, solver: Solver | None, control: Control) -> Solved:
    """Solve on the points so far, add every peak above the threshold, and repeat."""
    # A position is only as exact as the square root of the gap.
    goal, probes = max(1e-10, min(control.tol, 1e-6) * 1e-3), region.probes()
    inner = max(goal, control.tol / 30 if solver and solver.name != "working-set" else 1e-9)
    for count in range(MAX_ROUNDS):
        listed = task.solve_listed(solver, control.inner(inner))
        before = listed.outcome
        # Even an interrupted solve needs one whole search, or its bound would be the grid's.
        task = task.searched(sensitivity.peaks(region, listed, probes))
        reason = control.halted() or (ITERATIONS if count == MAX_ROUNDS - 1 else before.stop_reason)
        solved = task.judged(replace(before, stop_reason=reason), control.tol)
        control.record(
            solved.outcome.log_value, solved.outcome.log_upper, candidates=task.layout.size
        )
        rise = solved.outcome.log_upper - before.log_upper
        if rise <= max(goal, before.log_upper - before.log_value) or control.halted():
            break
    task, solved = _without_clusters(task, region, solved, control)
    if solved.compiled.program.smooth and not task.specification.constraints:
        points = moved(region, solved, control)
        task, shifted = _placed(
            task, region, solved.outcome, points, solved.outcome.weights, control
        )
        return max(shifted, solved, key=lambda found: found.outcome.log_value)
    return solved


def exact(task: "Task", region: Region, solver: Solver, control: Control) -> Solved:
    """Find whole runs on the grid and the approximate optimum's points, then move them."""
    relaxed, proof = approximate(task.relaxed(), region, None, control.inner(control.tol))
    table = relaxed.layout.experiment.table
    share = replace(control)
    if math.isfinite(control.deadline):  # Leave time for the moves.
        share.deadline -= 0.3 * max(control.seconds_left, 0.0)
    listed = task.searched(table.iloc[proof.index]).solve_listed(solver, share)
    points = moved(region, listed, control)
    proof = replace(
        proof, method=solver.name, stop_reason=control.halted() or "no run gains by moving"
    )
    task = task.searched(table.iloc[task.layout.size :])
    task, solved = _placed(task, region, proof, points, listed.outcome.weights, control)
    solved = _without_clusters(task, region, solved, control, ((0.01, 0.0), (1e-5, 0.0)))[1]
    control.record(solved.outcome.log_value, solved.outcome.log_upper)
    return solved


def _placed(
    task: "Task",
    region: Region,
    proof: dispatch.CertifiedDesign,
    points: pd.DataFrame,
    weights: Array,
    control: Control,
) -> tuple["Task", Solved]:
    """A design on new points, sorted by their coordinates, and certified by an earlier witness."""
    order = np.lexsort(region.coordinates(points).T[::-1])
    wider, index = task.searched(points.iloc[order]), task.layout.size + np.arange(len(order))
    return wider, wider.judged(replace(proof, index=index, weights=weights[order]), control.tol)


def _without_clusters(
    task: "Task",
    region: Region,
    solved: Solved,
    control: Control,
    merges: tuple[tuple[float, float], ...] = MERGES,
) -> tuple["Task", Solved]:
    """The boldest merge that costs next to nothing."""
    for width, dust in merges:
        if (design := merged(region, solved, width, dust)) is not None:
            try:
                wider, found = _placed(task, region, solved.outcome, *design, control)
            except SolverError:  # It broke a constraint.
                continue
            if found.outcome.log_value >= solved.outcome.log_value - min(control.tol, 1e-6) / 4:
                return wider, found
    return task, solved
