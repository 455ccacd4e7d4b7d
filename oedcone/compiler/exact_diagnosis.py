"""Why no exact design exists, and how many runs would do."""

import math
import time

import numpy as np

from oedcone.compiler.constraint_rows import ConstraintRows, polytope
from oedcone.compiler.diagnosis import culprits
from oedcone.compiler.translation import Translation
from oedcone.core.linalg import NO_INDEX
from oedcone.core.program import Program
from oedcone.display.wording import listing
from oedcone.errors import DesignError, InfeasibleError, NotEstimableError
from oedcone.solvers.exact.rounding import nearest_counts

SEARCH_SECONDS = 3.0
"""The time for each integer programme, and for the advice: an error should come quickly."""

MORE_RUNS = 100
"""The advice looks for a feasible design with up to this many more runs."""


def _has_design(rows: list[ConstraintRows], size: int, runs: int) -> bool | None:
    """Whether whole runs can meet these constraints; None if that was not decided."""
    feasible = polytope(rows, size, runs)
    counts, proven = nearest_counts(feasible, runs, np.arange(size), SEARCH_SECONDS)
    if counts is not None:
        return True
    return False if proven else None


def least_runs(program: Program) -> tuple[int, bool]:
    """A lower bound on the runs that can estimate the target, and whether it is attained.

    A run with r responses adds at most r of the directions that the existing runs lack.
    """
    least, attained = 0, program.polytope.is_simplex
    for term in program.terms:
        candidates, criterion = term
        _, missing = term.unseen_directions(NO_INDEX)
        least = max(least, math.ceil(missing / candidates.responses))
        attained &= candidates.responses == 1 and criterion.span.shape[1] == candidates.rank
    return least, attained


def check_runs(translation: Translation, program: Program) -> None:
    """Raise if the runs are fewer than the directions that they must see."""
    least, attained = least_runs(program)
    if translation.runs < least:
        given = (
            f"The constraints allow {translation.runs:.0f}"
            if translation.runs_are_free
            else f"runs={translation.runs:.0f} gives too few"
        )
        new = " new" if translation.experiment.existing_runs else ""
        raise NotEstimableError(
            f"{given} runs to estimate what {translation.specification.criterion} needs. It takes"
            f" at least {least}{new} runs{', and that many suffice' if attained else ''}."
        )


def no_exact_design(translation: Translation, *, feasible: bool) -> DesignError:
    """The error once it is proven that no exact design is feasible or, if `feasible`, of use."""
    specification, runs = translation.specification, int(translation.runs)
    design = "design in whole runs" if translation.runs_are_free else f"design of {runs} whole runs"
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
    if translation.runs_are_free:  # All constraints count, as they set the number of runs too.
        return InfeasibleError(
            f"No {design} meets these constraints, although fractions of runs could:"
            f" {'; '.join(specification.linear)}."
        )
    names = culprits(
        translation.on_weights, lambda rows: _has_design(rows, translation.size, runs) is False
    )
    enough = _least_feasible_runs(translation)
    advice = f" The least larger number of runs that can is {enough}." if enough else ""
    return InfeasibleError(
        f"No {design} meets these constraints, although fractions of runs could: {names}.{advice}"
    )


def _least_feasible_runs(translation: Translation) -> int | None:
    """The least larger number of runs that meets the constraints, if that is found in time."""
    deadline = time.perf_counter() + SEARCH_SECONDS
    linear, table = translation.specification.linear, translation.experiment.table
    first = int(translation.runs) + 1
    for runs in range(first, first + MORE_RUNS):
        rows = [ConstraintRows.of(name, one, table, runs) for name, one in linear.items()]
        found = _has_design(rows, translation.size, runs)
        if found:
            return runs
        if found is None or time.perf_counter() > deadline:
            break
    return None
