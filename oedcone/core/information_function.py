"""What every criterion offers: its value, its derivatives and its polar."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from oedcone.core.linalg import EPS, Array, compress, row_space

NUISANCE_TOLERANCE = 1e-10
"""A design's support counts as blind to a whitened direction below this relative size."""


class Emphasis(NamedTuple):
    """A probability on some of the prediction points: the G criterion's part of a witness."""

    points: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class Local:
    """A criterion near one non-singular M, in the `frame` T with TᵀMT = I.

    There the gradient of the log value is diagonal, with `shares` (summing to 1) in its leading
    entries. `value` is the smoothed log value and `slack` the cost of smoothing to the bound.
    """

    value: float
    frame: Array
    shares: Array
    slack: float = 0.0
    emphasis: Emphasis | None = None
    detail: Any = None

    @property
    def factor(self) -> Array:
        """R with RRᵀ the gradient. The floor keeps the polar of a graded gradient computable."""
        axes = self.frame[:, : len(self.shares)]
        lengths = np.einsum("ij,ij->j", axes, axes)
        return np.asarray(axes * np.sqrt(self.shares + 1e-14 * (self.shares @ lengths) / lengths))


class InformationFunction(ABC):
    """A concave, positively homogeneous value of M in whitened coordinates, kept as its log."""

    span: Array
    """An orthonormal basis of the directions of interest."""

    log_scale: float
    """A constant added to every log value."""

    rounding: float = 0.0
    """A bound on the relative error from carrying the criterion into whitened coordinates."""

    @property
    @abstractmethod
    def smooth(self) -> bool:
        """Whether the value is differentiable wherever M is non-singular."""

    @abstractmethod
    def of_root(self, root: Array, estimable: bool) -> float:
        """The log value, from a k×k root of the information on `span`."""

    @abstractmethod
    def log_values(self, matrices: Array) -> Array:
        """The log values of a stack of non-singular M: quick, and good enough to rank moves."""

    @abstractmethod
    def expand(self, inverse_root: Array, smoothing: float) -> Local:
        """Value and gradient at the M with inverse_rootᵀ·M·inverse_root = I."""

    @abstractmethod
    def features(self, local: Local, rows: Array) -> Array:
        """Φ with ΦΦᵀ minus the Hessian in the weights, for (s, r, n) rows in the local frame."""

    @abstractmethod
    def log_polar(self, factor: Array, emphasis: Emphasis | None) -> float:
        """log of a P with value(M) ≤ tr(MW)/P for all M, where W = factor·factorᵀ."""

    @abstractmethod
    def transformed(self, transform: Array) -> "InformationFunction":
        """The same criterion for the rows F·transform."""

    def hessian(self, local: Local, rows: Array) -> Array:
        """Minus the Hessian of the log value in the weights."""
        features = self.features(local, rows)
        return np.asarray(features @ features.T)

    def focused(self, previous: "InformationFunction | None", root: Array) -> "InformationFunction":
        """A cheaper criterion that is never smaller, and equal at M = rootᵀroot."""
        return self

    def log_value(self, root: Array, support: Array, condition: float = 1.0) -> float:
        """The log value at any M = rootᵀroot, singular or not; −inf if it cannot estimate.

        Rank is read from `support`, the same rows without their weights, so that a small weight
        is never taken for a missing one. `condition` is how much whitening amplified rounding.
        """
        n, k = self.span.shape
        size = float(np.linalg.norm(support))
        frame = self.span
        if k < n:
            others = np.linalg.qr(self.span, mode="complete")[0][:, k:]
            seen = others @ row_space(support @ others, NUISANCE_TOLERANCE * size)
            frame = np.hstack([seen, self.span])
        sigma = np.linalg.svd(_trailing(support @ frame, k), compute_uv=False)
        floor = min(1e-6, max(NUISANCE_TOLERANCE, 4 * EPS * condition)) * size
        return self.of_root(_trailing(root @ frame, k), bool(sigma[-1] > floor))


def _trailing(rows: Array, k: int) -> Array:
    """A root of the information on the last k columns, after adjusting for the others."""
    block = compress(rows)[rows.shape[1] - k :, -k:]
    return np.vstack([block, np.zeros((k - len(block), k))])


def squares(rows: Array) -> Array:
    """The diagonal of each Aᵢ, for (s, r, n) rows."""
    return np.asarray(np.einsum("srl,srl->sl", rows, rows))


@cache
def _pairs(k: int, n: int) -> tuple[Array, Array]:
    first, second = np.triu_indices(k, 1, n)
    return first, second


def pair_features(rows: Array, coupling: Array, shares: Array) -> Array:
    """The off-diagonal entries of each Aᵢ, scaled by their curvature.

    Two directions of interest have the k×k `coupling`; one of interest and a nuisance direction
    have the first one's share; two nuisance directions have none.
    """
    k, n = len(shares), rows.shape[2]
    curvature = np.empty((k, n))
    curvature[:, :k], curvature[:, k:] = coupling, shares[:, None]
    first, second = _pairs(k, n)
    across = np.ascontiguousarray(rows.transpose(1, 2, 0))
    products = across[0, first] * across[0, second]
    for response in across[1:]:
        products += response[first] * response[second]
    products *= np.sqrt(2 * curvature[first, second])[:, None]
    return np.asarray(products.T)
