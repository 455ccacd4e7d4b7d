"""Why no design in whole runs exists, and how many runs would do."""

import math
import time

import numpy as np

from oedcone.compiler.constraint_rows import ConstraintRows, polytope
from oedcone.compiler.diagnosis import culprits
from oedcone.compiler.translation import Translation
from oedcone.core.linalg import NO_INDEX
from oedcone.core.linear_programmes import feasible_vertex
from oedcone.core.program import Program
from oedcone.display.wording import listing
from oedcone.errors import DesignError, InfeasibleError, NotEstimableError
from oedcone.solvers.exact.rounding import lacking, nearest_counts

SEARCH_SECONDS = 3.0


def _has_design(rows: list[ConstraintRows], size: int, runs: int) -> bool | None:
    """Whether whole runs can meet these constraints; None if the MILP gave up."""
    feasible = polytope(rows, size, runs)
    if feasible_vertex(feasible) is None:
        return False
    counts, proven = nearest_counts(feasible, runs, np.arange(size), seconds=SEARCH_SECONDS)
    return True if counts is not None else False if proven else None


def least_runs(program: Program) -> tuple[int, bool]:
    """A lower bound on the runs that can estimate the target, and whether it is attained."""
    terms = program.terms
    least = max(math.ceil(lacking(t, NO_INDEX)[1] / t.candidates.responses) for t in terms)
    plain = all(c.responses == 1 and k.span.shape[1] == c.rank for c, k in terms)
    return least, plain and program.polytope.is_simplex


def check_runs(translation: Translation, program: Program) -> None:
    """Raise if the runs are fewer than the directions that they must see."""
    least, attained = least_runs(program)
    if translation.runs < least:
        given = (
            f"The constraints allow {translation.runs:.0f}"
            if translation.free
            else f"runs={translation.runs:.0f} gives too few"
        )
        new = " new" if translation.experiment.old_runs else ""
        raise NotEstimableError(
            f"{given} runs to estimate what {translation.specification.criterion} needs. It takes"
            f" at least {least}{new} runs{', and that many suffice' if attained else ''}."
        )


def no_exact_design(translation: Translation, *, feasible: bool) -> DesignError:
    """The error once it is proven that no exact design is feasible or, if `feasible`, of use."""
    specification, runs = translation.specification, int(translation.runs)
    design = "design in whole runs" if translation.free else f"design of {runs} whole runs"
    if feasible and specification.efficiency_constraints:
        return InfeasibleError(
            f"No {design} meets these constraints: {listing(specification.constraints)}."
        )
    if feasible:
        within = (
            f" within the constraints ({listing(specification.constraints)})"
            if specification.constraints
            else ""
        )
        return NotEstimableError(
            f"No {design}{within} can estimate what {specification.criterion} needs. The runs are"
            " too few: add some" + (", or relax a constraint." if within else ".")
        )
    names = culprits(
        translation.on_weights, lambda rows: _has_design(rows, translation.size, runs) is False
    )
    advice, deadline = "", time.perf_counter() + SEARCH_SECONDS
    for more in range(runs + 1, runs + (0 if translation.free else 101)):
        rows = [
            ConstraintRows.of(k, v, translation.experiment.table, more)
            for k, v in specification.linear.items()
        ]
        found = _has_design(rows, translation.size, more)
        advice = f" The least larger number of runs that can is {more}." if found else ""
        if found is not False or time.perf_counter() > deadline:
            break
    return InfeasibleError(
        f"No {design} meets these constraints, although fractions of runs could: {names}.{advice}"
    )
