"""Kiefer's matrix means φₚ((KᵀM⁻K)⁻¹) for p in [−∞, 1]: D, A, E, Phi, c and I."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from oedcone.core.information_function import (
    Emphasis,
    InformationFunction,
    Local,
    pair_features,
    squares,
)
from oedcone.core.lazy import cached_property
from oedcone.core.linalg import EPS, Array, accurate_product, graded_svd, power_of_two
from oedcone.core.softmin import soft_min


def log_mean(logs: Array, p: float) -> float:
    """The log of the power mean of order p of exp(logs), without overflow or cancellation."""
    if p == 0:
        return float(logs.sum()) / len(logs)
    feasible_start = float(logs.max() if p > 0 else logs.min())
    if math.isinf(p) or math.isinf(feasible_start):
        return feasible_start
    return (
        feasible_start
        + math.log1p(float(np.expm1(p * (logs - feasible_start)).sum()) / len(logs)) / p
    )


def _log_singular_values(a: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(graded_svd(a)[1]))


@dataclass(frozen=True, eq=False)
class Kiefer(InformationFunction):
    """φₚ of the information on K = span·diag(sizes). Build it with `Kiefer.of`.

    The value depends on K through KKᵀ alone, so K is kept with orthogonal columns and a largest
    size of 1. For D all sizes are 1, as they only shift the log value. A single column is the c
    criterion whatever p, and is kept as p = −1.
    """

    p: float
    span: Array
    sizes: Array
    log_scale: float
    rounding: float = 0.0

    @classmethod
    def of(cls, p: float, target: Array, log_scale: float = 0.0, noise: float = 0.0) -> "Kiefer":
        """For an n×k `target` of full column rank whose entries have relative error `noise`."""
        span, sizes, v = graded_svd(target)
        k, rounding = len(sizes), 0.0
        p = -1.0 if k == 1 else p
        if sizes[-1] < 1e-4 * sizes[0]:
            # Rotating accurately leaves nearly orthogonal columns, whose SVD is accurate.
            scale = power_of_two(np.abs(target).max(axis=0))
            span, sizes, _ = graded_svd(accurate_product(target, v, scale))
            if p != 0 or k < len(span):
                growth = np.minimum(sizes[0] / sizes, np.linalg.cond(target / scale))
                shares = _shares(-2 * np.log(sizes), max(p, -1.0))
                rounding = 4 * (noise + EPS * 2.0**-20) * float(shares @ growth)
        if p == 0:
            return cls(p, span, np.ones(k), log_scale - 2 * float(np.log(sizes).mean()), rounding)
        return cls(p, span, sizes / sizes[0], log_scale - 2 * math.log(sizes[0]), rounding)

    @cached_property
    def target(self) -> Array:
        return np.asarray(self.span * self.sizes)

    @property
    def smooth(self) -> bool:
        return self.p > -math.inf

    def transformed(self, transform: Array) -> "Kiefer":
        return Kiefer.of(self.p, transform.T @ self.target, self.log_scale)

    def of_root(self, root: Array, estimable: bool) -> float:
        if self.p == 1:  # The trace is linear, and its optimum is usually singular.
            trace = float(np.square(root / self.sizes).sum())
            return self.log_scale + math.log(trace / len(root)) if trace else -math.inf
        if not estimable or not root.diagonal().all():
            return -math.inf
        if self.p == 0:
            return self.log_scale + 2 * float(np.log(np.abs(root.diagonal())).mean())
        spread = lapack.dtrtri(root)[0].T * self.sizes
        return self.log_scale + log_mean(-2 * _log_singular_values(spread), self.p)

    def log_values(self, matrices: Array) -> Array:
        spectrum = np.linalg.eigvalsh(self.target.T @ np.linalg.solve(matrices, self.target[None]))
        logs = -np.log(np.maximum(spectrum, 1e-300 + 1e-16 * np.abs(spectrum[:, -1:])))
        if self.p == 0 or not self.smooth:
            return np.asarray(self.log_scale + (logs.mean(axis=1) if self.smooth else logs[:, -1]))
        feasible_start = logs[:, :1] if self.p > 0 else logs[:, -1:]
        mean = np.log1p(np.expm1(self.p * (logs - feasible_start)).mean(axis=1)) / self.p
        return np.asarray(self.log_scale + feasible_start[:, 0] + mean)

    def expand(self, inverse_root: Array, smoothing: float) -> Local:
        n, k = self.span.shape
        if self.p == 0 and k == n:
            value = -2 * float(np.log(np.abs(inverse_root.diagonal())).sum()) / k
            return Local(self.log_scale + value, inverse_root, np.full(k, 1 / k))
        rotation, sigma, _ = graded_svd(inverse_root.T @ self.target, full=True)
        frame, logs = inverse_root @ rotation, -2 * np.log(sigma)
        if self.smooth:
            value = self.log_scale + log_mean(logs, self.p)
            return Local(value, frame, _shares(logs, self.p), detail=logs)
        soft = soft_min(logs, smoothing)  # The log-determinant barrier, with its level eliminated.
        return Local(
            self.log_scale + soft.value, frame, soft.shares, soft.slack, detail=(soft, smoothing)
        )

    def gradient(self, inverse_root: Array) -> tuple[float, Array]:
        """The log value and a factor of its gradient, for a smooth criterion. A needs no SVD."""
        if self.p != -1:
            local = self.expand(inverse_root, 0.0)
            return local.value, local.factor
        spread = inverse_root.T @ self.target
        trace = float(np.vdot(spread, spread))
        value = self.log_scale + math.log(len(self.sizes) / trace)
        return value, inverse_root @ spread / math.sqrt(trace)

    def features(self, local: Local, rows: Array) -> Array:
        shares = local.shares
        diagonal = squares(rows[:, :, : len(shares)])
        if self.smooth:
            mean = (diagonal @ shares)[:, None]
            own = [mean, (diagonal - mean) * np.sqrt((1 - self.p) * shares)]
            coupling = self._coupling(shares, local.detail)
        else:
            soft, smoothing = local.detail
            own = [diagonal * np.sqrt(shares), soft.bend(diagonal)]
            coupling = shares + shares[:, None] + np.outer(shares, shares) / smoothing
        return np.hstack([*own, pair_features(rows, coupling, shares)])

    def _coupling(self, shares: Array, logs: Array) -> Array:
        """(sⱼcᵢ − sᵢcⱼ)/(cᵢ − cⱼ) for eigenvalues c = exp(logs), also where they coincide."""
        if self.p == 0:
            return shares
        if self.p == -1:
            return np.asarray(shares + shares[:, None])
        apart = np.maximum(np.abs(logs - logs[:, None]), 1e-100)
        smaller = np.where(logs < logs[:, None], shares, shares[:, None])
        return np.asarray(smaller * np.expm1((self.p - 1) * apart) / np.expm1(-apart))

    def hessian(self, local: Local, rows: Array) -> Array:
        if rows.shape[1] > 1 or self.p not in (0, -1):
            return super().hessian(local, rows)
        # For one response, D and A have Hadamard products of Gram matrices.
        k, flat = len(local.shares), rows[:, 0]
        scaled = flat[:, :k] * (np.sqrt(local.shares) if self.p else k**-0.25)
        gram: Array = scaled @ scaled.T
        if self.p == -1:
            gradient = gram.diagonal().copy()
            gram *= (2 * flat) @ flat.T
            gram -= np.outer(gradient, gradient)
        elif k == flat.shape[1]:
            gram *= gram
        else:
            gram *= gram + (2 * k**-0.5 * flat[:, k:]) @ flat[:, k:].T
        return gram

    def log_polar(self, factor: Array, emphasis: Emphasis | None = None) -> float:
        """k·φ_q(KᵀWK) with 1/p + 1/q = 1: Hölder's inequality for matrix means."""
        k = len(self.sizes)
        seen = factor.T @ self.target
        if len(seen) < k:
            seen = np.vstack([seen, np.zeros((k - len(seen), k))])
        q = 1.0 if not self.smooth else -math.inf if self.p == 1 else self.p / (self.p - 1)
        return math.log(k) + log_mean(2 * _log_singular_values(seen), q) - self.log_scale


def _shares(logs: Array, p: float) -> Array:
    powers = np.exp(p * (logs - (logs.max() if p > 0 else logs.min())))
    return np.asarray(powers / powers.sum())
