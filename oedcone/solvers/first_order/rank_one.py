"""Frank–Wolfe steps in closed form for D and A, with O(mn) updates.

A step is w ← (w + λeⱼ)/(1 + λ) with λ ≥ −wⱼ. With ωᵢ = fᵢᵀM⁻¹fᵢ, ζᵢ = ‖KᵀM⁻¹fᵢ‖² and
T = tr KᵀM⁻¹K, it multiplies det M by (1 + λωⱼ)/(1 + λ)ⁿ and T by (1 + λ)(1 − λζⱼ/(T(1 + λωⱼ))).
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import blas

from oedcone.core.kiefer import Kiefer
from oedcone.core.linalg import Array


class RankOne:
    """The state at weights `x`: M⁻¹, ω, the gradient of the log value, and the log value."""

    def __init__(
        self, criterion: Kiefer, rows: Array, x: Array, frame: Array, value: float
    ) -> None:
        self.rows, self.x, self.value = rows, x, value
        self.target = criterion.target if criterion.p == -1 else None
        self.inverse = np.asfortranarray(frame @ frame.T)
        self.omega = np.square(rows @ frame).sum(axis=1)
        n, k = criterion.span.shape
        self.n, self.longest = n, 1e12 if k == n else 1e3
        if self.target is None:
            self.zeta, self.trace = self.omega, float(n)
        else:
            self.weight = self.target @ self.target.T
            self.zeta = np.square(rows @ (self.inverse @ self.target)).sum(axis=1)
            self.trace = float(np.square(frame.T @ self.target).sum())

    def length(self, at: Any) -> Any:
        """The best λ at a candidate, or at a slice of them."""
        omega, share = self.omega[at], self.zeta[at] / self.trace
        with np.errstate(all="ignore"):
            if self.target is None:
                best = (omega - self.n) / ((self.n - 1) * omega)
            else:
                grown = share * np.maximum(omega - 1, 0.0) / np.maximum(omega - share, 1e-300)
                best = (np.sqrt(grown) - 1) / omega
            # Only a subsystem can ask for a singular M; it gets a thousandth of the way short.
            least = np.where(omega * self.x[at] < 1 - 1e-7, -self.x[at], -0.999 / omega)
            return np.fmin(np.fmax(best, least), self.longest)

    def gain(self, at: Any, length: Any) -> Any:
        """The rise in the log value."""
        growth = length * self.omega[at]
        if self.target is None:
            return np.log1p(growth) / self.n - np.log1p(length)
        left = 1 - length * self.zeta[at] / (self.trace * (1 + growth))
        return -np.log1p(length) - np.log(np.maximum(left, 1e-300))

    def step(self, j: int, length: float) -> None:
        rows, scale = self.rows, 1 + length
        gain, zeta = float(self.gain(j, length)), float(self.zeta[j])
        image = self.inverse @ rows[j]
        shrink = length / (1 + length * self.omega[j])
        cross = rows @ image
        if self.target is not None:
            pulled = rows @ (self.inverse @ (self.weight @ image))
            pulled *= -2 * shrink
            pulled += (shrink * shrink * zeta) * cross
            pulled *= cross
            self.zeta += pulled
            self.zeta *= scale * scale
            self.trace *= math.exp(-gain)
        cross *= cross
        cross *= shrink
        self.omega -= cross
        self.omega *= scale
        self.inverse = blas.dger(-shrink, image, image, a=self.inverse, overwrite_a=True)
        self.inverse *= scale
        self.x[j] += length
        self.x /= scale
        self.value += gain


def support_floor(largest: float, n: int) -> float:
    """No D-optimal design has a point with ω below this (Harman and Pronzato, 2007)."""
    excess = max(largest - n, 1e-12)
    return n * (1 + excess / 2 - math.sqrt(excess * (4 + excess - 4 / n)) / 2)
