"""A problem compiled and checked: after this, only a solver can fail."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from oedcone.compiler import diagnosis
from oedcone.compiler import exact_diagnosis as whole_runs
from oedcone.compiler.translation import Layout, Optimum
from oedcone.core.feasible_start import Anchor, find_anchor
from oedcone.core.linear_programmes import feasible_vertex
from oedcone.core.objectives import FLOOR_TOLERANCE, Aims
from oedcone.core.program import Program
from oedcone.errors import InfeasibleError
from oedcone.solvers import dispatch
from oedcone.solvers.base import Run

REFERENCE_TOL = 1e-8
"""How closely the optimum behind an efficiency is found."""


@dataclass(frozen=True, eq=False)
class Compiled:
    layout: Layout
    program: Program


class Solved(NamedTuple):
    compiled: Compiled
    outcome: dispatch.Outcome


def compile_layout(layout: Layout, optimum: Optimum) -> Compiled:
    """Raises InfeasibleError or NotEstimableError, with the cause, where no design exists."""
    diagnosis.check_candidates(layout)
    feasible = layout.polytope()
    anchor = find_anchor(feasible, layout.candidates)
    if anchor is None:
        if layout.spec.whole and feasible_vertex(layout.polytope(whole=False)) is not None:
            raise whole_runs.no_whole_design(layout, feasible=False)
        raise diagnosis.infeasible(layout)
    if not feasible.is_simplex:
        diagnosis.check_reachable(layout, anchor)
    program = replace(layout.program(feasible, optimum), start=anchor)
    if layout.spec.whole:
        whole_runs.check_runs(layout, program)
    return Compiled(layout, _with_floors(layout, program) if program.aims.has_floors else program)


def _with_floors(layout: Layout, program: Program) -> Program:
    """Maximise the least floor, and move the anchor so far towards that design that all hold."""
    aims, floors = program.aims, list(layout.spec.floors)

    def best(names: list[str]) -> dispatch.Outcome:
        rows = [aims.goals + floors.index(name) for name in names]
        used = aims.powers[rows].sum(axis=0) > 0
        terms = tuple(term for term, needed in zip(program.terms, used, strict=True) if needed)
        least = Aims(aims.powers[rows][:, used], aims.offsets[rows], len(rows))
        return dispatch.solve(Program(terms, least, program.polytope), None, Run(REFERENCE_TOL))

    found = best(floors)
    if found.log_upper < -FLOOR_TOLERANCE:
        names = diagnosis.smallest(floors, lambda some: best(some).log_upper < -FLOOR_TOLERANCE)
        raise InfeasibleError(
            f"No design meets these constraints together: {'; '.join(names)}. At best, all reach"
            f" {math.exp(best(names).log_upper):.4%} of their levels. Lower one of them."
        )
    share = math.exp(-min(max(found.log_value / 2, 1e-9), 0.5))
    return replace(program, start=program.anchor.mixed(Anchor(found.index, found.weights), share))
