"""Whitening: coordinates in which a reference design's information is the identity."""

from dataclasses import dataclass

import numpy as np

from oedcone.core.lazy import cached_property
from oedcone.core.linalg import EPS, Array, accurate_product, compress, pivots, power_of_two

RANK_TOLERANCE = 1e-13
"""After scaling the columns, a singular value below this share of the largest counts as zero."""

PLAIN_CONDITION = 1e4
"""Up to this condition number an ordinary product whitens accurately enough."""


@dataclass(frozen=True, eq=False)
class Basis:
    """The map from n parameters to the directions that a set of rows can estimate."""

    transform: Array
    scale: Array
    kernel: Array
    condition: float

    @classmethod
    def of(cls, rows: Array) -> "Basis":
        """Whiten the mean information of `rows`. Rank is decided after scaling the columns."""
        scale = power_of_two(np.abs(rows).max(axis=0, initial=0.0))
        root = compress(rows / scale) if len(rows) else np.zeros((1, len(scale)))
        _, sigma, vt = np.linalg.svd(root)
        rank = int(np.count_nonzero(sigma > RANK_TOLERANCE * sigma[0]))
        transform = vt[:rank].T * (np.sqrt(len(rows)) / sigma[:rank]) / scale[:, None]
        condition = float(sigma[0] / sigma[rank - 1]) if rank else 1.0
        return cls(transform, scale, vt[rank:].T, condition)

    @property
    def rank(self) -> int:
        return int(self.transform.shape[1])

    @property
    def is_delicate(self) -> bool:
        return self.condition > PLAIN_CONDITION

    @property
    def rounding(self) -> float:
        """The relative error of a whitened row."""
        return EPS * (1 + self.condition * (2.0**-20 if self.is_delicate else 1.0))

    def whiten(self, rows: Array) -> Array:
        """Rows of any leading shape in the new coordinates."""
        flat = rows.reshape(-1, rows.shape[-1])
        if self.is_delicate:
            flat = accurate_product(flat, self.transform, self.scale)
        else:
            flat = flat @ self.transform
        return flat.reshape(*rows.shape[:-1], self.rank)

    @cached_property
    def relations(self) -> Array:
        """The linear relations among the scaled columns, one per column, in echelon form.

        Each expresses one term by terms that are independent. Later terms are preferred as the
        dependent ones, which is how a user reads a formula.
        """
        n, count = self.kernel.shape
        if count == 0:
            return self.kernel
        dependent = np.sort(pivots(self.kernel.T * np.linspace(1.0, 1.5, n))[:count])
        relations = self.kernel @ np.linalg.inv(self.kernel[dependent])
        relations[np.abs(relations) < 100 * EPS * self.condition] = 0.0
        return np.asarray(relations)

    def breaks(self, rows: Array) -> Array:
        """For each row (a linear function of the parameters), which relations it violates."""
        scaled = rows / self.scale
        tolerance = min(1e-4, max(1e-9, 100 * EPS * self.condition))
        noise = tolerance * np.abs(scaled) @ np.abs(self.relations)
        noise += RANK_TOLERANCE * np.abs(scaled).max(axis=1, keepdims=True)
        return np.asarray(np.abs(scaled @ self.relations) > noise)
