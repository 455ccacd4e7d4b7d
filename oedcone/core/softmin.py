"""A smooth stand-in for a minimum, which the E, G and maximin criteria share.

The least of the numbers fᵢ is the largest t with t ≤ fᵢ for all i. The fᵢ here are logarithms, so
those constraints read 1 − exp(t − fᵢ) ≥ 0. A logarithmic barrier of weight μ in their place gives

    softmin(f) = max over t of  t + μ Σ log(1 − exp(t − fᵢ)).

This is smooth and concave, and tends to min(f) as μ falls to 0. Its gradient has the entries
sᵢ = μ / (exp(fᵢ − t) − 1), and the best t is the one at which they sum to 1. Its Hessian is
−(diag(h) − hhᵀ/Σh), with hᵢ = sᵢ(1 + sᵢ/μ).
"""

from typing import NamedTuple

import numpy as np

from oedcone.core.linalg import Array

MAX_EXCESS = 300.0
"""An entry further above the least than this has no influence. The cap keeps exp finite."""

SUM_TOLERANCE = 1e-14
"""Newton's method ends when the gradient sums to 1 to within this, which is near rounding."""

MAX_NEWTON_STEPS = 100
"""This only ends the loop if rounding, or a NaN, keeps the sum from reaching its tolerance."""


class SoftMin(NamedTuple):
    """The smoothed minimum, with its gradient s and the h of its Hessian.

    `gap` = s·f − min(f) is what the smoothing adds to the certificate's bound.
    """

    value: float
    gradient: Array
    curvature: Array
    gap: float

    def curvature_columns(self, jacobian: Array) -> Array:
        """A matrix Φ with ΦΦᵀ = −J·Hessian·Jᵀ, for a Jacobian J with one column per entry of f."""
        centre = jacobian @ (self.curvature / self.curvature.sum())
        return np.asarray((jacobian - centre[:, None]) * np.sqrt(self.curvature))


def soft_min(f: Array, smoothing: float) -> SoftMin:
    """The smoothed minimum of `f`, with μ = `smoothing`."""
    least = float(f.min())
    excess = np.minimum(f - least, MAX_EXCESS)
    # The unknown is depth = min(f) − t. It starts where the least entry alone has the gradient 1.
    depth = float(np.log1p(smoothing))
    for _ in range(MAX_NEWTON_STEPS):
        gradient = smoothing / np.expm1(depth + excess)
        curvature = gradient * (1 + gradient / smoothing)
        total = float(gradient.sum())
        if abs(total - 1) < SUM_TOLERANCE:
            break
        # This is Newton's step for 1/total = 1, since 1/total is nearly linear in the depth.
        depth += total * (total - 1) / float(curvature.sum())
    barrier = float(np.log(-np.expm1(-depth - excess)).sum())
    value = least - depth + smoothing * barrier
    return SoftMin(value, gradient / total, curvature, float(gradient @ excess))
