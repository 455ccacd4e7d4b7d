"""Designs on a continuous region: add the sensitivity's peaks, merge clusters, move runs."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.errors import SolverError
from oedcone.modelling import landscape
from oedcone.modelling.climbing import climb
from oedcone.modelling.compiled import Compiled, Solved
from oedcone.modelling.region import Region
from oedcone.solvers import dispatch
from oedcone.solvers.base import ITERATIONS, Run, Solution, Solver

if TYPE_CHECKING:
    from oedcone.modelling.task import Task

MAX_ROUNDS = 40


def approximate(task: "Task", solver: Solver | None, run: Run) -> Solved:
    """Solve on the points so far, add every peak above the threshold, and repeat."""
    return _refined(task, solver, run)[1]


def _refined(task: "Task", solver: Solver | None, run: Run) -> tuple["Task", Solved]:
    region = task.region
    assert region is not None
    # A position is only as exact as the square root of the gap.
    goal, probes = max(1e-10, min(run.tol, 1e-6) * 1e-3), region.probes()
    inner = max(goal, run.tol / 30) if solver and solver.name != "working-set" else max(goal, 1e-9)
    for _ in range(MAX_ROUNDS):
        listed = task.solve_listed(solver, run.inner(inner))
        # Even an interrupted solve needs one whole search, or its bound would be the grid's.
        task = task.searched(landscape.peaks(region, listed, probes, Run()))
        reason = run.halted() or listed.outcome.stop_reason
        solved = _judged(
            task, listed.outcome, listed.outcome.index, listed.outcome.weights, reason, run
        )
        run.record(solved.outcome.log_value, solved.outcome.log_upper, candidates=task.layout.size)
        own_gap = listed.outcome.log_upper - listed.outcome.log_value
        if (
            solved.outcome.log_upper - listed.outcome.log_upper <= max(goal, own_gap)
            or run.halted()
        ):
            break
    else:
        solved = _judged(
            task, solved.outcome, solved.outcome.index, solved.outcome.weights, ITERATIONS, run
        )
    task, solved = _merged(task, solved, run)
    if solved.compiled.program.smooth and not task.spec.constraints:
        return _settled(
            task, solved, solved.outcome, pd.DataFrame(), solved.outcome.stop_reason, run
        )
    return task, solved


def _judged(
    task: "Task", proof: dispatch.Outcome, index: Array, weights: Array, reason: str, run: Run
) -> Solved:
    """A design on the task's points, certified by an earlier witness."""
    solution = Solution(index, weights, replace(proof.witness, multipliers=None), reason)
    return Solved(
        task.compiled, dispatch.certify(task.compiled.program, solution, proof.method, run.tol)
    )


def _merged(task: "Task", solved: Solved, run: Run) -> tuple["Task", Solved]:
    """Replace each cluster of points by its centre, at the widest radius that costs nothing."""
    region, outcome = task.region, solved.outcome
    assert region is not None
    step, order = 1 / (region.levels - 1), np.argsort(-outcome.weights)
    points, weights = task.spec.setting.table.iloc[outcome.index[order]], outcome.weights[order]
    # Points on the two sides of a condition must stay apart.
    sides = solved.compiled.program.polytope.columns(outcome.index[order])
    for radius, dust in (
        (2.5 * step, 1e-3),
        (step / 2, 1e-4),
        (step / 20, 1e-5),
        (step / 500, 0.0),
    ):
        leader = region.leaders(points, radius, sides[np.isin(sides, (-1, 0, 1)).all(axis=1)])
        heads, cluster = np.unique(leader, return_inverse=True)
        totals = np.bincount(cluster, weights)
        sums = [np.bincount(cluster, weights * u) for u in region.coordinates(points).T]
        heavy = totals >= dust * totals.max()
        centres = region.snapped(np.column_stack(sums) / totals[:, None])[heavy]
        heads, totals, like = heads[heavy], totals[heavy], points.iloc[heads[heavy]]
        merged = region.place(like, _estimable(region, solved.compiled, like, centres))[0]
        if len(merged) < len(heads):
            continue
        merged_order = np.lexsort(region.coordinates(merged).T[::-1])
        wider = task.searched(merged.iloc[merged_order])
        try:
            new = task.layout.size + np.arange(len(merged))
            found = _judged(wider, outcome, new, totals[merged_order], outcome.stop_reason, run)
        except SolverError:
            continue
        if found.outcome.log_value >= outcome.log_value - min(run.tol, 1e-6) / 4:
            return wider, found
    return task, solved


def _estimable(region: Region, compiled: Compiled, like: pd.DataFrame, centres: Array) -> Array:
    """Fewer points than parameters estimate a target only in exact positions: find them.

    Gauss–Newton steps on the part of the target that lies outside the span of the points' rows.
    """
    (candidates, criterion), free = (
        compiled.program.terms[0],
        np.argwhere((centres > 0) & (centres < 1)),
    )
    if len(centres) * candidates.responses + len(candidates.fixed) >= candidates.rank or not len(
        free
    ):
        return centres

    def residual(rows: Array) -> Array:
        seen = np.vstack([rows.reshape(-1, candidates.rank), candidates.fixed]).T
        return np.ravel(criterion.span - seen @ np.linalg.lstsq(seen, criterion.span)[0])

    centres, count, nudge = centres.copy(), len(centres), 1e-8
    for _ in range(8):
        nudged = centres[free[:, 0]] + nudge * np.eye(centres.shape[1])[free[:, 1]]
        table = region.place(
            pd.concat([like, like.iloc[free[:, 0]]]), np.vstack([centres, nudged])
        )[0]
        if len(table) < count + len(free):
            break
        rows = landscape.term_rows(compiled, table)[0][0]
        now, columns = residual(rows[:count]), []
        if np.abs(now).max() < 1e-14:
            break
        for moved, point in zip(rows[count:], free[:, 0], strict=True):
            columns.append(
                residual(np.concatenate([rows[:point], [moved], rows[point + 1 : count]])) - now
            )
        centres[tuple(free.T)] -= nudge * np.linalg.lstsq(np.transpose(columns), now, rcond=1e-6)[0]
        centres = np.clip(centres, 0.0, 1.0)
    return centres


def exact(task: "Task", solver: Solver, run: Run) -> Solved:
    """Find whole runs on the grid and the approximate optimum's points, then move them."""
    region = task.region
    assert region is not None
    relaxed, (_, proof) = _refined(task.relaxed(), None, run.inner(run.tol))
    found = relaxed.spec.setting.table.iloc[task.layout.size :]
    share = run.inner(run.tol)
    share.report, share.history = run.report, run.history
    if math.isfinite(run.deadline):  # Leave time for the moves.
        share.deadline -= 0.3 * max(run.seconds_left, 0.0)
    support = relaxed.spec.setting.table.iloc[proof.index]
    listed = task.searched(support).solve_listed(solver, share)
    reason = "no run gains by moving"
    solved = _settled(task, listed, replace(proof, method=solver.name), found, reason, run)[1]
    run.record(solved.outcome.log_value, solved.outcome.log_upper)
    return solved


def _settled(
    task: "Task",
    listed: Solved,
    proof: dispatch.Outcome,
    found: pd.DataFrame,
    reason: str,
    run: Run,
) -> tuple["Task", Solved]:
    """The design after its points have moved, beside the points `found` for the proof."""
    region = task.region
    assert region is not None
    moved = _moved(region, listed, run)
    heads, cluster = np.unique(region.leaders(moved, 1e-5), return_inverse=True)
    order = np.lexsort(region.coordinates(moved.iloc[heads]).T[::-1])
    final = task.searched(
        pd.concat([found, moved.iloc[heads[order]]] if len(found) else [moved.iloc[heads[order]]])
    )
    index = task.layout.size + len(found) + np.arange(len(heads))
    weights = np.bincount(cluster, listed.outcome.weights)[order]
    return final, _judged(final, proof, index, weights, run.halted() or reason, run)


def _moved(region: Region, listed: Solved, run: Run) -> pd.DataFrame:
    """Move one support point at a time, with all its runs, while that is feasible and gains."""
    compiled, outcome = listed
    program, weights = compiled.program, outcome.weights
    points = compiled.layout.setting.table.iloc[outcome.index].reset_index(drop=True)
    rows, used = landscape.term_rows(compiled, points)[0], landscape.usage(compiled, points)
    rhs = np.concatenate([[], *(constraint.rhs for constraint in compiled.layout.rows)])
    equal = np.concatenate([[], *(np.full(len(c.rhs), c.equal) for c in compiled.layout.rows)]) > 0
    allowed = 1e-12 * (np.abs(used) @ weights)

    def choose(trials: pd.DataFrame, owner: Array) -> Array:
        (new, finite), needs = (
            landscape.term_rows(compiled, trials),
            landscape.usage(compiled, trials),
        )
        chosen = np.full(len(points), -1)
        for point in np.unique(owner):
            own = np.flatnonzero((owner == point) & finite)
            excess = (used @ weights - rhs)[:, None] + weights[point] * (
                needs[:, own] - used[:, [point]]
            )
            own = own[
                (np.where(equal[:, None], np.abs(excess), excess) <= allowed[:, None]).all(axis=0)
            ]
            logs = []
            for (candidates, criterion), here, there in zip(program.terms, rows, new, strict=True):
                options = np.concatenate([here[[point]], there[own]])
                options = weights[point] * (options.transpose(0, 2, 1) @ options)
                total = (
                    np.einsum("s,sra,srb->ab", weights, here, here)
                    + candidates.fixed.T @ candidates.fixed
                )
                logs.append(criterion.log_values(total - options[0] + options))
            merits = program.aims.merits(np.array(logs))
            if merits.max() > merits[0] + 1e-14 * (10 + abs(merits[0])):
                chosen[point] = best = own[merits.argmax() - 1]
                used[:, point] = needs[:, best]
                for here, there in zip(rows, new, strict=True):
                    here[point] = there[best]
        return chosen

    for candidates, _ in program.terms:  # A singular design estimates its target only where it is.
        if (
            np.linalg.matrix_rank(candidates.root(outcome.index, weights), rtol=1e-6)
            < candidates.rank
        ):
            return points
    # A point that has come to rest may gain again once the others have moved.
    for _ in range(3 if program.runs else 1):
        points = climb(region, points, choose, run.halted, 60)
    return points
