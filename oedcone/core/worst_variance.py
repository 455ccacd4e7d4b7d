"""The G criterion: one over the largest prediction variance on a finite set of points."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from oedcone.core.information_function import (
    Emphasis,
    InformationFunction,
    Local,
    pair_features,
    squares,
)
from oedcone.core.linalg import (
    Array,
    inverse_root,
    largest,
    leaders,
    pivots,
    row_space,
    spread,
    union,
)
from oedcone.core.softmin import soft_min


@dataclass(frozen=True, eq=False)
class WorstVariance(InformationFunction):
    """1 / max over x of tr(PₓM⁻Pₓᵀ), for whitened prediction rows `points` of shape (X, r, n).

    `labels` numbers the points, so that a witness found on some of them holds for all.
    """

    points: Array
    labels: Array
    span: Array
    log_scale: float

    @classmethod
    def of(cls, points: Array, log_scale: float = 0.0) -> "WorstVariance":
        labels = np.flatnonzero(points.any(axis=(1, 2)))
        flat = points.reshape(-1, points.shape[2])
        span = row_space(flat, 1e-11 * float(np.linalg.norm(flat)))
        return cls(points[labels], labels, span, log_scale)

    @property
    def smooth(self) -> bool:
        return False

    def transformed(self, transform: Array) -> "WorstVariance":
        span = np.linalg.qr(transform.T @ self.span)[0]
        return replace(self, points=self.points @ transform, span=span)

    def _variances(self, transform: Array) -> Array:
        flat = self.points.reshape(-1, self.points.shape[2]) @ transform
        return np.asarray(np.square(flat).reshape(len(self.points), -1).sum(axis=1))

    def of_root(self, root: Array, estimable: bool) -> float:
        if not estimable or not root.diagonal().all():
            return -math.inf
        return self.log_scale - math.log(self._variances(self.span @ lapack.dtrtri(root)[0]).max())

    def log_values(self, matrices: Array) -> Array:
        moments = np.einsum("xra,xrb->abx", self.points, self.points).reshape(-1, len(self.points))
        inverses = np.linalg.inv(matrices).reshape(len(matrices), -1)
        parts = np.array_split(inverses, 1 + len(inverses) * len(self.points) // 2**22)
        worst = np.concatenate([(part @ moments).max(axis=1) for part in parts])
        return np.asarray(self.log_scale - np.log(np.maximum(worst, 1e-300)))

    def focused(self, previous: InformationFunction | None, root: Array) -> "WorstVariance":
        """Keep the points seen so far, and add those of largest variance."""
        count, responses, n = self.points.shape
        if count <= 64 + n * n:
            return self
        variances = self._variances(inverse_root(root))
        best = leaders(variances, max(1, count // (16 * n)))
        best = best[largest(variances[best], 4 * n)]
        if isinstance(previous, WorstVariance):
            kept = np.searchsorted(self.labels, previous.labels)
            best = best[variances[best] > variances[kept].max()]
        else:
            independent = pivots(self.points.reshape(-1, n).T)[:n] // responses
            kept = union(independent, spread(count, 4 * n))
        index = union(kept, best)
        return replace(self, points=self.points[index], labels=self.labels[index])

    def expand(self, inverse_root: Array, smoothing: float) -> Local:
        variances = self._variances(inverse_root)
        soft = soft_min(-np.log(variances), smoothing)
        units = self.points @ inverse_root / np.sqrt(variances)[:, None, None]
        mixed = (units * np.sqrt(soft.shares)[:, None, None]).reshape(-1, units.shape[2])
        _, sigma, vt = np.linalg.svd(mixed, full_matrices=len(mixed) < mixed.shape[1])
        emphasis = soft.shares / variances
        return Local(
            self.log_scale + soft.value,
            inverse_root @ vt.T,
            np.square(sigma),
            soft.slack,
            Emphasis(self.labels, emphasis / emphasis.sum()),
            (soft, units @ vt.T),
        )

    def features(self, local: Local, rows: Array) -> Array:
        """Leaves out the concave part of each log variance, which vanishes along the optimum."""
        soft, units = local.detail
        shares, n = local.shares, rows.shape[2]
        products = np.square(rows.reshape(-1, n) @ units.reshape(-1, n).T)
        jacobian = products.reshape(*rows.shape[:2], *units.shape[:2]).sum(axis=(1, 3))
        own = squares(rows[:, :, : len(shares)]) * np.sqrt(2 * shares)
        pairs = pair_features(rows, shares + shares[:, None], shares)
        return np.hstack([own, soft.bend(jacobian), pairs])

    def log_polar(self, factor: Array, emphasis: Emphasis | None) -> float:
        """The largest variance is at least any mean of variances, and a mean is an A criterion."""
        if emphasis is None:
            return -math.inf
        shares = np.maximum(emphasis.shares, 0.0)
        points = self.points[np.searchsorted(self.labels, emphasis.points)]
        mixed = (points * np.sqrt(shares / shares.sum())[:, None, None]).reshape(-1, len(factor))
        nuclear = float(np.linalg.svd(mixed @ factor, compute_uv=False).sum())
        return 2 * math.log(nuclear) - self.log_scale if nuclear else -math.inf
