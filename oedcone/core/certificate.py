"""The one proof: an upper bound on every feasible design's value, from any witness.

Each term obeys ψⱼ(w) ≤ tr(Mⱼ(w)Wⱼ)/Pⱼ, with Pⱼ its polar at Wⱼ. For a mix of the aims, with
exponents e = mixᵀ·powers and E = Σe, the inequality of the means then gives

    log value(w) ≤ mix·offsets + E log(Σⱼ tr(Mⱼ(w)Wⱼ) / E) + Σⱼ eⱼ log(eⱼ/Pⱼ).

The sum of traces is linear in w, and the polytope bounds it. Nothing here trusts a solver.
"""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary, ref

import numpy as np

from oedcone.core.linalg import Array
from oedcone.core.linear_programmes import best_vertex
from oedcone.core.program import Program, Witness

ROUNDING = 1e-12
"""Added to every log bound for the rounding in polars, sums and logarithms."""


@dataclass(frozen=True, eq=False)
class Prices:
    """What one pass over all candidates shows.

    `reduced` is the sensitivity net of the multipliers, at the candidates `index`: all of them
    if None, else the best of each stratum. Those above `threshold` would take weight, and
    `ceiling` bounds Σⱼ tr(MⱼWⱼ) on the polytope.
    """

    log_upper: float
    ceiling: float
    threshold: float
    index: Array | None
    reduced: Array
    multipliers: Array


_priced: WeakKeyDictionary[Witness, tuple[ref[Program], Prices]] = WeakKeyDictionary()


def sensitivity(program: Program, witness: Witness) -> Array:
    """dᵢ = Σⱼ tr(AᵢⱼWⱼ) for every candidate."""
    pairs = zip(program.terms, witness.factors, strict=True)
    parts = (term.candidates.sensitivity(factor) for term, factor in pairs)
    total = next(parts)
    for part in parts:
        total += part
    return total


def price(program: Program, witness: Witness) -> Prices:
    """Bound the optimum. A solver's last pass is remembered, so that the proof costs no other."""
    owner, prices = _priced.get(witness, (None, None))
    if owner is None or prices is None or owner() is not program:
        prices = price_afresh(program, witness)
        _priced[witness] = ref(program), prices
    return prices


def price_afresh(program: Program, witness: Witness) -> Prices:
    """`price`, recomputed from the regressors."""
    polytope, index = program.polytope, None
    multipliers = np.zeros(len(polytope.rhs))
    if not all(np.isfinite(factor).all() for factor in witness.factors):
        return Prices(math.inf, math.inf, math.inf, None, np.zeros(program.size), multipliers)
    if polytope.is_simplex and len(program.terms) == 1 and program.terms[0].candidates.basis:
        index, reduced = program.terms[0].candidates.leaders(witness.factors[0])
        threshold = float(reduced.max())
        ceiling = polytope.total * threshold
    else:
        gain = sensitivity(program, witness)
        if witness.multipliers is not None:
            multipliers = polytope.admissible(witness.multipliers)
        elif polytope.has_rows:
            best = best_vertex(polytope, gain, program.feasible_start.index)
            multipliers = polytope.admissible(best.multipliers)
        ceiling, reduced, fill = polytope.ceiling(gain, multipliers)
        threshold = fill.threshold
    rounding = 0.0
    for (candidates, _), factor in zip(program.terms, witness.factors, strict=True):
        if len(candidates.fixed):
            ceiling += float(np.square(candidates.fixed @ factor).sum())
        rounding = math.hypot(rounding, candidates.rounding(factor))
    ceiling = (math.sqrt(ceiling) + rounding) ** 2 if ceiling > 0 else math.inf
    log_upper = _log_upper(program, witness, ceiling)
    return Prices(log_upper, ceiling, threshold, index, reduced, multipliers)


def normal_mix(program: Program, witness: Witness) -> Array:
    """The witness's mix, non-negative and summing to 1 over the goals."""
    mix = np.maximum(witness.mix, 0.0)
    with np.errstate(all="ignore"):
        return np.asarray(mix / mix[: program.objectives.goals].sum())


def _log_upper(program: Program, witness: Witness, ceiling: float) -> float:
    mix = normal_mix(program, witness)
    if not np.isfinite(mix).all():
        return math.inf
    exponents = mix @ program.objectives.powers
    total = float(exponents.sum())
    bound = float(mix @ program.objectives.offsets) + total * (math.log(ceiling / total) + ROUNDING)
    for j in np.flatnonzero(exponents):
        criterion, exponent = program.terms[j].criterion, float(exponents[j])
        polar = criterion.log_polar(witness.factors[j], witness.emphases[j])
        bound += exponent * (math.log(exponent) - polar + criterion.rounding)
    return bound if bound > -math.inf else math.inf  # Also for NaN: no bound at all.


def efficiency(log_value: float, log_upper: float) -> float:
    """The proven efficiency of a design with this log value."""
    if log_value == -math.inf or not log_upper < math.inf:
        return 0.0
    return math.exp(min(0.0, log_value - log_upper))
