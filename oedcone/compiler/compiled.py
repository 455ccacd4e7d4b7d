"""A problem compiled and checked: after this, only a solver can fail."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from oedcone.compiler import diagnosis, exact_diagnosis
from oedcone.compiler.translation import Optimum, Translation
from oedcone.core.feasible_start import SparseDesign, find_feasible_start
from oedcone.core.linear_programmes import feasible_vertex
from oedcone.core.objectives import EFFICIENCY_TOLERANCE, Objectives
from oedcone.core.program import Program
from oedcone.errors import InfeasibleError
from oedcone.solvers import dispatch
from oedcone.solvers.base import Control

REFERENCE_TOL = 1e-8
"""How closely the optimum behind an efficiency is found."""


@dataclass(frozen=True, eq=False)
class Compiled:
    layout: Translation
    program: Program


class Solved(NamedTuple):
    compiled: Compiled
    outcome: dispatch.CertifiedDesign


def compile_layout(layout: Translation, optimum: Optimum) -> Compiled:
    """Raises InfeasibleError or NotEstimableError, with the cause, where no design exists."""
    diagnosis.check_candidates(layout)
    feasible = layout.polytope()
    feasible_start = find_feasible_start(feasible, layout.candidates)
    if feasible_start is None:
        if (
            layout.specification.is_exact
            and feasible_vertex(layout.polytope(is_exact=False)) is not None
        ):
            raise exact_diagnosis.no_exact_design(layout, feasible=False)
        raise diagnosis.infeasible(layout)
    if not feasible.is_simplex:
        diagnosis.check_reachable(layout, feasible_start)
    program = replace(layout.program(feasible, optimum), start=feasible_start)
    if layout.specification.is_exact:
        exact_diagnosis.check_runs(layout, program)
    return Compiled(
        layout,
        _with_floors(layout, program) if program.objectives.has_efficiency_constraints else program,
    )


def _with_floors(layout: Translation, program: Program) -> Program:
    """Maximise the least floor, and move the anchor so far towards that design that all hold."""
    objectives, efficiency_constraints = (
        program.objectives,
        list(layout.specification.efficiency_constraints),
    )

    def best(names: list[str]) -> dispatch.CertifiedDesign:
        rows = [objectives.goals + efficiency_constraints.index(name) for name in names]
        used = objectives.powers[rows].sum(axis=0) > 0
        terms = tuple(term for term, needed in zip(program.terms, used, strict=True) if needed)
        least = Objectives(objectives.powers[rows][:, used], objectives.offsets[rows], len(rows))
        return dispatch.solve(Program(terms, least, program.polytope), None, Control(REFERENCE_TOL))

    found = best(efficiency_constraints)
    if found.log_upper < -EFFICIENCY_TOLERANCE:
        names = diagnosis.smallest(
            efficiency_constraints, lambda some: best(some).log_upper < -EFFICIENCY_TOLERANCE
        )
        raise InfeasibleError(
            f"No design meets these constraints together: {'; '.join(names)}. At best, all reach"
            f" {math.exp(best(names).log_upper):.4%} of their levels. Lower one of them."
        )
    share = math.exp(-min(max(found.log_value / 2, 1e-9), 0.5))
    return replace(
        program, start=program.feasible_start.mixed(SparseDesign(found.index, found.weights), share)
    )
