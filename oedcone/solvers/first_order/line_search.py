"""The exact step along a direction, for any smooth objective."""

import numpy as np
from scipy.linalg import lapack

from oedcone.core.expansion import Expansion
from oedcone.core.linalg import Array


def line_search(at: Expansion, direction: Array, longest: float) -> float:
    """The t in [0, longest] that maximises the value at w + t·direction, keeping M non-singular."""
    from scipy.optimize import brentq

    moved, lines = np.flatnonzero(direction), []
    for (candidates, criterion), local in zip(at.program.terms, at.locals, strict=True):
        rows = candidates.dense[moved] @ local.frame
        flat = rows.reshape(-1, rows.shape[2])
        change = (flat * np.repeat(direction[moved], rows.shape[1])[:, None]).T @ flat
        rates, axes = lapack.dsyev(change)[:2]  # In these axes M(t) = I + t·diag(rates).
        lines.append((criterion.transformed(local.frame @ axes), rates))
        if 1 + longest * rates[0] < 1e-7:
            longest = min(longest, (1 - 1e-3) / -rates[0])

    def slope(t: float) -> float:
        total = 0.0
        for (criterion, rates), exponent in zip(lines, at.exponents, strict=True):
            factor = criterion.expand(np.diag((1 + t * rates) ** -0.5), 0.0).factor
            total += exponent * float(rates @ np.square(factor).sum(axis=1))
        return total

    if slope(longest) >= 0:
        return longest
    return (
        float(brentq(slope, 0.0, longest, xtol=1e-300, rtol=1e-10, disp=False))
        if slope(0.0) > 0
        else 0.0
    )
