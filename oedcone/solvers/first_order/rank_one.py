"""Frank–Wolfe steps in closed form for D and A, at a cost of O(mn) each.

They are those of Ahipaşaoğlu, Sun and Todd (2008) for D, and of Ahipaşaoğlu (2015) for A. There are
m candidates with regressors fᵢ, and n parameters. For A with the target K, write

    ωᵢ = fᵢᵀM⁻¹fᵢ,    ζᵢ = ‖KᵀM⁻¹fᵢ‖²,    T = tr KᵀM⁻¹K.

For D, ζ = ω and T = n. In both cases the gradient of the log value is ζ/T.

A step of length λ ≥ −xⱼ at candidate j is x ← (x + λeⱼ)/(1 + λ). It multiplies det M by
(1 + λωⱼ)/(1 + λ)ⁿ, and for A it multiplies T by (1 + λ)(1 − λζⱼ/(T(1 + λωⱼ))).
"""

import math

import numpy as np
from scipy.linalg import blas

from oedcone.core.kiefer import Kiefer
from oedcone.core.linalg import Array
from oedcone.solvers.first_order.line_search import NEARLY_SINGULAR, SHORTENED_STEP

LONGEST_STEP = 1e12
LONGEST_SUBSYSTEM_STEP = 1e3
"""The best λ is infinite where one point alone is optimal. For a subsystem that point's M is
singular, so it is approached in shorter steps."""

TINY = 1e-300
"""A stand-in for 0 in a denominator or a logarithm."""

LEAST_EXCESS = 1e-12
"""The largest variance is at least n. This keeps rounding errors from putting it below."""


class RankOne:
    """The weights `x` with their M⁻¹, ω, ζ, T and log value, kept current by rank-one updates.

    `rows` holds a regressor per row, and M⁻¹ = frame·frameᵀ. `target` is K, or None for D.
    """

    def __init__(
        self, criterion: Kiefer, rows: Array, x: Array, frame: Array, value: float
    ) -> None:
        self.rows = rows
        self.x = x
        self.value = value
        self.target = criterion.target if criterion.p == -1 else None
        self.n, of_interest = criterion.span.shape
        self.longest = LONGEST_STEP if of_interest == self.n else LONGEST_SUBSYSTEM_STEP
        self.inverse = np.asfortranarray(frame @ frame.T)  # In this order BLAS updates it in place.
        self.omega: Array = np.square(rows @ frame).sum(axis=1)
        if self.target is None:
            self.zeta = self.omega  # The same array, so that one update serves both.
            self.trace = float(self.n)
        else:
            self.target_outer = self.target @ self.target.T
            self.zeta = np.square(rows @ (self.inverse @ self.target)).sum(axis=1)
            self.trace = float(np.square(frame.T @ self.target).sum())

    def length(self, j: int | slice) -> Array:
        """The best λ at candidate j, or at each of a slice of candidates."""
        omega = self.omega[j]
        gradient = self.zeta[j] / self.trace
        with np.errstate(all="ignore"):
            if self.target is None:
                best = (omega - self.n) / ((self.n - 1) * omega)
            else:
                # The square of 1 + λωⱼ at the best λ.
                square = gradient * np.maximum(omega - 1, 0.0) / np.maximum(omega - gradient, TINY)
                best = (np.sqrt(square) - 1) / omega
            can_drop = omega * self.x[j] < 1 - NEARLY_SINGULAR
            least = np.where(can_drop, -self.x[j], -SHORTENED_STEP / omega)
            length: Array = np.fmin(np.fmax(best, least), self.longest)
        return length

    def gain(self, j: int | slice, length: float | Array) -> Array:
        """How much a step of this length at j would raise the log value."""
        growth = length * self.omega[j]
        if self.target is None:
            gain: Array = np.log1p(growth) / self.n - np.log1p(length)
        else:
            trace_factor = 1 - length * self.zeta[j] / (self.trace * (1 + growth))
            gain = -np.log1p(length) - np.log(np.maximum(trace_factor, TINY))
        return gain

    def step(self, j: int, length: float) -> None:
        """Take the step, by the Sherman–Morrison formula. Arrays change in place, for speed."""
        gain = float(self.gain(j, length))
        zeta_j = float(self.zeta[j])
        total = 1 + length
        scale = length / (1 + length * self.omega[j])
        inverse_f = self.inverse @ self.rows[j]
        cross = self.rows @ inverse_f  # ωᵢⱼ = fᵢᵀM⁻¹fⱼ for all i.
        if self.target is not None:
            # ζᵢ ← total²·(ζᵢ + ωᵢⱼ·(scale²·ζⱼ·ωᵢⱼ − 2·scale·ζᵢⱼ)), with ζᵢⱼ = fᵢᵀM⁻¹KKᵀM⁻¹fⱼ.
            change = self.rows @ (self.inverse @ (self.target_outer @ inverse_f))
            change *= -2 * scale
            change += (scale * scale * zeta_j) * cross
            change *= cross
            self.zeta += change
            self.zeta *= total * total
            self.trace *= math.exp(-gain)
        # ωᵢ ← total·(ωᵢ − scale·ωᵢⱼ²).
        cross *= cross
        cross *= scale
        self.omega -= cross
        self.omega *= total
        self.inverse = blas.dger(-scale, inverse_f, inverse_f, a=self.inverse, overwrite_a=True)
        self.inverse *= total
        self.x[j] += length
        self.x /= total
        self.value += gain


def elimination_threshold(largest_variance: float, n: int) -> float:
    """No point whose ω is below this supports a D-optimal design (Harman and Pronzato, 2007)."""
    excess = max(largest_variance - n, LEAST_EXCESS)
    return n * (1 + excess / 2 - math.sqrt(excess * (4 + excess - 4 / n)) / 2)
