"""Keep candidates that the constraints rule out from setting the scale of the regressors.

Whitening makes the information of a design on all candidates the identity. If a dose of 1e10 is
among them but may not be used, the doses 1 and 10 then differ only in the tenth digit, and a proof
about them drowns in rounding. So the usable candidates alone are whitened. The others keep their
rows, however large, and add no rounding error, since every feasible design gives them no weight.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from oedcone.compiler.experiment import Experiment
from oedcone.core.candidates import Candidates
from oedcone.core.linalg import Array, spread
from oedcone.core.polytope import Polytope
from oedcone.core.wide_rows import with_implied_bounds

SAMPLE_PER_PARAMETER = 20
"""The usable candidates are judged on a sample, so that the usual case costs no pass."""

MAX_CONDITION = 1e5
"""Up to this condition number of their whitened rows, enough digits are left for a proof."""


def without_ruled_out(
    experiment: Experiment, polytope: Polytope, runs: int | None
) -> tuple[Experiment, Polytope]:
    """Both as they are, unless candidates that may not be used have spoilt the scale.

    Then the experiment is whitened afresh, and the polytope bounds their weights by 0.
    """
    if polytope.is_simplex or experiment.space._region is not None:
        return experiment, polytope
    if polytope.has_rows and polytope.magnification is None and _rules_out(polytope):
        bounded = with_implied_bounds(polytope, runs)
    else:
        bounded = polytope
    if bounded.upper is None:
        return experiment, polytope
    rescaled = _whitened_on(experiment, np.flatnonzero(bounded.upper[: len(experiment)] > 0))
    return (experiment, polytope) if rescaled is experiment else (rescaled, bounded)


def _rules_out(polytope: Polytope) -> bool:
    """Whether some row holds only at its extreme, as share(...) <= 0 does."""
    rows, rhs = polytope.rows, polytope.rhs
    if not isinstance(rows, np.ndarray):
        return bool((rhs == 0).any())
    return bool((rhs == rows.min(axis=1)).any() or (rhs == rows.max(axis=1))[polytope.equal].any())


def _whitened_on(experiment: Experiment, usable: Array) -> Experiment:
    if len(usable) in (0, len(experiment)):
        return experiment
    found = [
        _on_usable(candidates, existing, usable)
        for candidates, existing in zip(
            experiment.candidates, experiment.existing_rows, strict=True
        )
    ]
    if all(new is old for new, old in zip(found, experiment.candidates, strict=True)):
        return experiment
    rescaled = copy(experiment)
    rescaled.candidates = found
    return rescaled


def _on_usable(candidates: Candidates, existing: Array, usable: Array) -> Candidates:
    sample = usable[spread(len(usable), SAMPLE_PER_PARAMETER * candidates.rank)]
    root = candidates.root(sample, np.ones(len(sample)))
    if root.size == 0 or np.linalg.cond(root) < MAX_CONDITION:
        return candidates
    fresh = Candidates.whitened(candidates.rows.only(usable), existing)
    if fresh.rank != candidates.rank:  # The constraints hide a direction, which is another matter.
        return candidates
    return replace(
        fresh,
        rows=candidates.rows,
        sample=usable[fresh.sample],
        high_leverage=usable[fresh.high_leverage],
    )
