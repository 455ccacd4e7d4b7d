"""An expression once the candidates are known: the arrays of matrix·w + constant."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.display.wording import unknown
from oedcone.errors import SpecificationError

if TYPE_CHECKING:
    from scipy import sparse

Matrix: TypeAlias = "Array | sparse.csr_array[np.float64, tuple[int, int]]"
"""Coefficients, dense or sparse, with one column per candidate."""


class Affine(NamedTuple):
    """The vector matrix·w + constant, where w holds the weights of the candidates.

    If the rows are the groups of a `by=`, `labels` holds each group's level or tuple of levels.
    """

    matrix: Matrix
    constant: Array
    labels: pd.Index | None = None

    @property
    def length(self) -> int:
        """The number of rows."""
        return len(self.constant)

    def take(self, rows: Array) -> Affine:
        """Select rows by their numbers."""
        labels = None if self.labels is None else self.labels[rows]
        return Affine(self.matrix[rows], self.constant[rows], labels)

    def positions(self, groups: Collection[Hashable], text: str) -> Array:
        """Give the row numbers of these groups. `text` stands for the expression in errors."""
        if self.labels is None:
            raise SpecificationError(f"{text} has no groups to name: it needs by=.")
        row_of = {label: row for row, label in enumerate(self.labels)}
        for group in groups:
            if group not in row_of:
                raise unknown("group", group, list(row_of), f" in {text}")
        return np.array([row_of[group] for group in groups], dtype=np.intp)

    def broadcast(self, length: int, text: str) -> Affine:
        """Repeat a single row `length` times, as NumPy would, and refuse any other mismatch."""
        check_length(self.constant, length, text)
        return self if self.length == length else self.take(np.zeros(length, dtype=np.intp))


def check_length(values: Array, rows: int, text: str) -> Array:
    """Give `values` as one number per row, repeating a single number, or refuse their shape."""
    if values.ndim > 1 or values.size not in (1, rows):
        raise SpecificationError(
            f"In {text}, an array of shape {values.shape} meets an expression of length {rows:,}."
        )
    return np.broadcast_to(values, (rows,))
