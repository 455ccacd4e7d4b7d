"""From a solver's last iterate to a design that is fit to show. Nothing here optimises.

An iterate has tiny weights where the optimum has none, misses the constraints by a little, and may
use more points than it needs. Tidying takes three steps:

1. Weights within a cut-off of a bound are moved onto it, and `repair` restores the constraints.
   The coarsest cut-off that costs next to nothing in value is the one that is used.
2. If an efficiency constraint is missed, some of the feasible start is mixed in.
3. `support_reduction` removes points without changing any information matrix.
"""

import numpy as np

from oedcone.core.feasible_start import SparseDesign
from oedcone.core.linalg import TINY, Array, union
from oedcone.core.polytope import Polytope
from oedcone.core.program import Program
from oedcone.core.repair import repair
from oedcone.core.support_reduction import reduce_support

CUTOFFS = (1e-5, 1e-6, 1e-7, 1e-9, 1e-12, 0.0)
"""The distances from a bound to try, from the coarsest to 0, which changes no weight."""

CUTOFF_SCALE = 10
"""A design on many points has only small weights, so the cut-offs are multiplied by this many
times the largest weight, where that product is below 1.
"""


def tidy(
    program: Program,
    index: Array,
    weights: Array,
    max_loss: float,
    good_enough: float = np.inf,
    *,
    reduce: bool = True,
) -> tuple[Array, Array]:
    """A design near the given one that meets the constraints and has no negligible weights.

    Weights are dropped if that lowers the log value by at most `max_loss`, or leaves it at least
    `good_enough`. `reduce` asks for the third step. If no nearby design is feasible, the input
    comes back clipped to its bounds, and `certify` rejects it.
    """
    polytope = program.polytope
    used = weights > 0
    support = union(index[used], polytope.with_lower_bound)
    clipped = np.zeros(len(support))
    clipped[np.searchsorted(support, index[used])] = weights[used]
    clipped = np.clip(clipped, *polytope.bounds(support))
    design = _without_negligible_weights(program, support, clipped, max_loss, good_enough)
    if design is None:
        return support, clipped
    if program.objectives.has_efficiency_constraints:
        design = _meet_efficiency_constraints(program, design)
    return _on_smaller_support(program, design, max_loss) if reduce else design


def _without_negligible_weights(
    program: Program, support: Array, weights: Array, max_loss: float, good_enough: float
) -> SparseDesign | None:
    """The repaired design of the coarsest cut-off that is acceptable, or else the best of them."""
    polytope = program.polytope
    trials = _snapped_to_bounds(polytope, support, weights)
    best = None
    best_merit = -np.inf
    acceptable = None
    for trial in trials:
        repaired = repair(polytope, support, trial, last_resort=trial is trials[-1])
        if repaired is None:
            continue
        if len(trials) == 1:
            return repaired
        if acceptable is None:
            before = program.log_value(support, weights * (polytope.total / weights.sum()))
            acceptable = min(before - max_loss, good_enough)
        merit = _merit(program, *repaired)
        if merit >= acceptable:
            return repaired
        if best is None or merit > best_merit + max_loss:
            best, best_merit = repaired, merit
    return best


def _snapped_to_bounds(polytope: Polytope, support: Array, weights: Array) -> list[Array]:
    """For each cut-off that makes a difference, the weights with those near a bound put on it."""
    lower, upper = polytope.bounds(support)
    above_lower, below_upper = weights - lower, upper - weights
    scale = min(1.0, CUTOFF_SCALE * float(above_lower.max(initial=0.0)))
    trials: list[Array] = []
    for cutoff in CUTOFFS:
        snapped = np.where(below_upper <= cutoff * scale, upper, weights)
        snapped = np.where(above_lower <= cutoff * scale, lower, snapped)
        if not trials or (snapped != trials[-1]).any():
            trials.append(snapped)
    return trials


def _meet_efficiency_constraints(program: Program, design: SparseDesign) -> SparseDesign:
    """Mix in enough of the feasible start to meet the efficiency constraints.

    A solver that was cut short may miss them. An efficiency is concave in the weights, so a
    mixture has at least the efficiency that linear interpolation gives.
    """
    objectives = program.objectives
    logs = program.term_log_values(*design)
    if objectives.efficiencies_hold(logs):
        return design
    start = program.feasible_start
    # These are efficiencies divided by what the constraints demand, so each has to reach 1.
    of_design = np.exp(objectives.levels(logs)[objectives.goals :])
    of_start = np.exp(objectives.levels(program.term_log_values(*start))[objectives.goals :])
    shares = np.maximum(1 - of_design, 0.0) / np.maximum(of_start - of_design, TINY)
    return design.mixed(start, min(1.0, float(shares.max())))


def _on_smaller_support(
    program: Program, design: SparseDesign, max_loss: float
) -> tuple[Array, Array]:
    """The design on fewer points, unless rounding makes that one infeasible or worse."""
    weights = reduce_support(program, *design)
    if weights is None:
        return design
    smaller = tidy(program, design.index, weights, max_loss, reduce=False)
    if not program.polytope.contains(*smaller):
        return design
    return smaller if _merit(program, *smaller) >= _merit(program, *design) - max_loss else design


def _merit(program: Program, index: Array, weights: Array) -> float:
    return program.objectives.penalised_value(program.term_log_values(index, weights))
