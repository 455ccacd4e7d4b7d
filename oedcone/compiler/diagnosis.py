"""Why a problem has no design, in the user's names: conflicts, and confounded terms."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from oedcone.compiler.constraint_rows import ConstraintRows
from oedcone.compiler.translation import Translation
from oedcone.core.basis import Basis
from oedcone.core.candidates import Candidates
from oedcone.core.feasible_start import SparseDesign, find_feasible_start
from oedcone.core.linalg import Array
from oedcone.core.linear_programmes import feasible_vertex
from oedcone.core.regressors import Regressors
from oedcone.display.wording import listing
from oedcone.errors import InfeasibleError, NotEstimableError

T = TypeVar("T")

MAX_SUBSETS = 300


def smallest(rows: Sequence[T], fails: Callable[[list[T]], bool]) -> list[T]:
    """A smallest set of constraints that still `fails`.

    Dropping one at a time leaves a set that needs all its members. Smaller sets are then tried
    in order of size, up to MAX_SUBSETS of them.
    """
    needed = list(rows)
    for constraint in rows:
        rest = [other for other in needed if other is not constraint]
        if rest and fails(rest):
            needed = rest
    smaller = (s for size in range(1, len(needed)) for s in itertools.combinations(rows, size))
    subsets = map(list, itertools.islice(smaller, MAX_SUBSETS))
    return next(filter(fails, subsets), needed)


def culprits(rows: Sequence[ConstraintRows], fails: Callable[[list[ConstraintRows]], bool]) -> str:
    """The names of the `smallest` failing set of linear constraints."""
    return "; ".join(
        one.name + " (which involves no candidate)" * int(abs(one.matrix).sum() == 0)
        for one in smallest(rows, fails)
    )


def infeasible(translation: Translation) -> InfeasibleError:
    """The error for constraints that not even fractions of runs can meet."""
    names = culprits(
        translation.on_weights,
        lambda rows: feasible_vertex(translation.polytope(rows, is_exact=False)) is None,
    )
    runs = (
        f" of {translation.specification.runs} runs"
        if isinstance(translation.specification.runs, int)
        else ""
    )
    return InfeasibleError(
        f"No design{runs} meets these constraints, given that weights are non-negative and sum to"
        f" 1: {names}. Relax or remove one of them."
        + " This was judged on the region's grid, `space.points`."
        * bool(translation.experiment.space._region)
    )


def confounding(translation: Translation, bases: Callable[[int], Basis]) -> str | None:
    """What the criteria need and the rows behind `bases` cannot give; None if nothing."""
    names = translation.experiment.fitted.parameters
    for (criterion, scenario), functions in translation.functions.items():
        basis = bases(scenario)
        if basis.rank == len(names):
            continue
        broken = np.flatnonzero(basis.breaks(functions).any(axis=0))
        if len(broken):
            where = f" in scenario {scenario}" if len(translation.experiment.rows) > 1 else ""
            reasons = [_relation(basis.relations[:, j], names) for j in broken[:6]]
            more = f"; and {len(broken) - 6} more" if len(broken) > 6 else ""
            return f"what {criterion} needs{where}: {'; '.join(reasons)}{more}"
    return None


def _relation(relation: Array, names: Sequence[str]) -> str:
    *others, last = [repr(names[j]) for j in np.flatnonzero(relation).tolist()]
    return f"{last} is confounded with {listing(others, 8)}" if others else f"{last} is always zero"


def check_candidates(translation: Translation) -> None:
    """Raise if no design at all could estimate the target."""
    if reason := confounding(translation, translation.experiment.basis):
        raise NotEstimableError(
            f"No design on these candidates can estimate {reason}. More runs won't help: add"
            " candidates, drop a term, or choose an estimable target with `of`."
        )


def seen_by(translation: Translation, index: Array) -> Callable[[int], Basis]:
    """The directions that these points and the existing runs see, per scenario."""
    experiment = translation.experiment

    def basis(scenario: int) -> Basis:
        real, old = index[index < len(experiment)], experiment.old[scenario]
        rows = Regressors(experiment.rows[scenario]).only(real)
        return (Candidates.whitened(rows, old).basis if len(real) else None) or Basis.of(old)

    return basis


def check_reachable(translation: Translation, feasible_start: SparseDesign) -> None:
    """Raise if the constraints keep every design from estimating the target."""
    reason = confounding(translation, seen_by(translation, feasible_start.index))
    if reason is None:
        return

    def blinds(rows: list[ConstraintRows]) -> bool:
        found = find_feasible_start(translation.polytope(rows), translation.candidates)
        return (
            found is None or confounding(translation, seen_by(translation, found.index)) is not None
        )

    raise NotEstimableError(
        f"No design within the constraints can estimate {reason}. The cause is:"
        f" {culprits(translation.on_weights, blinds)}."
    )
