"""The log-barrier smoothing of a minimum, shared by E, G, maximin and efficiency floors."""

from typing import NamedTuple

import numpy as np

from oedcone.core.linalg import Array


class SoftMin(NamedTuple):
    """A smooth, concave stand-in for min(f).

    `shares` is its gradient, and sums to 1. Its Hessian is −(diag(h) − hhᵀ/Σh) with h =
    `stiffness`. `slack` = shares·f − min(f) is what the smoothing costs the certificate.
    """

    value: float
    shares: Array
    stiffness: Array
    slack: float

    def bend(self, jacobian: Array) -> Array:
        """Columns Φ with ΦΦᵀ = −J·Hessian·Jᵀ, for a Jacobian with one column per entry of f."""
        centre = jacobian @ (self.stiffness / self.stiffness.sum())
        return np.asarray((jacobian - centre[:, None]) * np.sqrt(self.stiffness))


def soft_min(f: Array, smoothing: float) -> SoftMin:
    """max over t of t + μ Σ log(1 − exp(t − fᵢ)), with μ = `smoothing`."""
    least = float(f.min())
    excess = np.minimum(f - least, 300.0)
    depth = float(np.log1p(smoothing))
    for _ in range(100):  # Newton's method on 1/Σshares, which is nearly linear in the depth.
        shares = smoothing / np.expm1(depth + excess)
        stiffness = shares * (1 + shares / smoothing)
        total = float(shares.sum())
        if abs(total - 1) < 1e-14:
            break
        depth += total * (total - 1) / float(stiffness.sum())
    value = least - depth + smoothing * float(np.log(-np.expm1(-depth - excess)).sum())
    return SoftMin(value, shares / total, stiffness, float(shares @ excess))
