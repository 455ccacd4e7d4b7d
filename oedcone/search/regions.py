"""Designs on a continuous region: add the sensitivity's peaks, merge clusters, move runs."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from oedcone.compiler.compiled import CompiledProblem
from oedcone.core.certify import CertifiedDesign
from oedcone.core.linalg import Array
from oedcone.core.solution import ITERATIONS
from oedcone.errors import SolverError
from oedcone.language.spaces.region import Region
from oedcone.search import sensitivity
from oedcone.search.clusters import merged
from oedcone.search.listed import recertified, solve_listed
from oedcone.search.point_moves import moved
from oedcone.solvers.base import Control, Solver

MAX_ROUNDS = 40

MERGES = ((2.5, 1e-3), (0.5, 1e-4), (0.05, 1e-5), (0.002, 0.0), (1e-5, 0.0))
"""From bold to timid: a cluster's width in grid steps, and the relative weight that is dust."""


def approximate(
    compiled: CompiledProblem, region: Region, solver: Solver | None, control: Control
) -> tuple[CompiledProblem, CertifiedDesign]:
    """Solve on the points so far, add every peak above the threshold, and repeat."""
    # A position is only as exact as the square root of the gap.
    goal, probes = max(1e-10, min(control.tol, 1e-6) * 1e-3), region.probes()
    inner = max(goal, control.tol / 30 if solver and solver.name != "working-set" else 1e-9)
    for count in range(MAX_ROUNDS):
        before = solve_listed(compiled, solver, control.inner(inner))
        # Even an interrupted solve needs one whole search, or its bound would be the grid's.
        compiled = compiled.with_candidates(sensitivity.peaks(region, compiled, before, probes))
        reason = control.halted() or (ITERATIONS if count == MAX_ROUNDS - 1 else before.stop_reason)
        design = recertified(compiled, replace(before, stop_reason=reason), control.tol)
        control.record(design.log_value, design.log_upper, candidates=compiled.size)
        rise = design.log_upper - before.log_upper
        if rise <= max(goal, before.log_upper - before.log_value) or control.halted():
            break
    compiled, design = _without_clusters(compiled, region, design, control)
    if compiled.program.smooth and not compiled.specification.constraints:
        points = moved(region, compiled, design, control)
        wider, shifted = _placed(compiled, region, design, points, design.weights, control)
        if shifted.log_value >= design.log_value:
            return wider, shifted
    return compiled, design


def exact(
    compiled: CompiledProblem, region: Region, solver: Solver, control: Control
) -> tuple[CompiledProblem, CertifiedDesign]:
    """Find whole runs on the grid and the approximate optimum's points, then move them."""
    relaxed, proof = approximate(compiled.relaxed(), region, None, control.inner(control.tol))
    table = relaxed.experiment.table
    share = replace(control)
    if math.isfinite(control.deadline):  # Leave time for the moves.
        share.deadline -= 0.3 * max(control.seconds_left, 0.0)
    with_optimum = compiled.with_candidates(table.iloc[proof.index])
    on_list = solve_listed(with_optimum, solver, share)
    points = moved(region, with_optimum, on_list, control)
    reason = control.halted() or "no run gains by moving"
    proof = replace(proof, method=solver.name, stop_reason=reason)
    compiled = compiled.with_candidates(table.iloc[compiled.size :])
    compiled, design = _placed(compiled, region, proof, points, on_list.weights, control)
    compiled, design = _without_clusters(
        compiled, region, design, control, ((0.01, 0.0), (1e-5, 0.0))
    )
    control.record(design.log_value, design.log_upper)
    return compiled, design


def _placed(
    compiled: CompiledProblem,
    region: Region,
    proof: CertifiedDesign,
    points: pd.DataFrame,
    weights: Array,
    control: Control,
) -> tuple[CompiledProblem, CertifiedDesign]:
    """A design on new points, sorted by their coordinates, and certified by an earlier witness."""
    order = np.lexsort(region.coordinates(points).T[::-1])
    wider, index = (
        compiled.with_candidates(points.iloc[order]),
        compiled.size + np.arange(len(order)),
    )
    design = replace(proof, index=index, weights=weights[order])
    return wider, recertified(wider, design, control.tol)


def _without_clusters(
    compiled: CompiledProblem,
    region: Region,
    design: CertifiedDesign,
    control: Control,
    merges: tuple[tuple[float, float], ...] = MERGES,
) -> tuple[CompiledProblem, CertifiedDesign]:
    """The boldest merge that costs next to nothing."""
    for width, dust in merges:
        if (centres := merged(region, compiled, design, width, dust)) is not None:
            try:
                wider, found = _placed(compiled, region, design, *centres, control)
            except SolverError:  # It broke a constraint.
                continue
            if found.log_value >= design.log_value - min(control.tol, 1e-6) / 4:
                return wider, found
    return compiled, design
