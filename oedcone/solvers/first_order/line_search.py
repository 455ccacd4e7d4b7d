"""The best step along a direction, for any differentiable criterion.

Along the line, M(t) = M + t·ΔM. In coordinates where M = I and ΔM is diagonal, M(t) is
I + t·diag(rates), so the slope of the log value is cheap at any t. The log value is concave, so
the best step is the root of that slope, or the end of the interval.
"""

import numpy as np
from scipy.linalg import lapack

from oedcone.core.expansion import Expansion
from oedcone.core.linalg import Array

NEARLY_SINGULAR = 1e-7
SHORTENED_STEP = 0.999
"""A step that would shrink an eigenvalue of M by a factor below the first goes only the second's
share of the way to a singular M. Only a criterion for a subsystem can ask for such a step."""

STEP_TOLERANCE = 1e-10
"""The accuracy of the step. It is relative, because steps near the optimum are very short."""


def line_search(expansion: Expansion, direction: Array, longest: float) -> float:
    """The t in [0, longest] that maximises the value at x + t·direction, with M non-singular."""
    from scipy.optimize import brentq

    moved = np.flatnonzero(direction)
    diagonalised = []
    terms = zip(expansion.program.terms, expansion.locals, strict=True)
    for (candidates, criterion), local in terms:
        regressors = candidates.dense[moved] @ local.frame
        _, responses, parameters = regressors.shape
        rows = regressors.reshape(-1, parameters)
        change = (rows * np.repeat(direction[moved], responses)[:, None]).T @ rows
        rates, axes = lapack.dsyev(change)[:2]  # The rates are in ascending order.
        diagonalised.append((criterion.transformed(local.frame @ axes), rates))
        if 1 + longest * rates[0] < NEARLY_SINGULAR:
            longest = min(longest, SHORTENED_STEP / -rates[0])

    def slope(t: float) -> float:
        total = 0.0
        for (criterion, rates), exponent in zip(diagonalised, expansion.exponents, strict=True):
            inverse_root = np.diag((1 + t * rates) ** -0.5)
            gradient_root = criterion.expand(inverse_root, 0.0).factor
            total += exponent * float(rates @ np.square(gradient_root).sum(axis=1))
        return total

    if slope(longest) >= 0:
        return longest
    if slope(0.0) > 0:
        return float(brentq(slope, 0.0, longest, xtol=1e-300, rtol=STEP_TOLERANCE, disp=False))
    return 0.0
