"""A model given as arrays: regressors, or information matrices."""

from typing import Any

import numpy as np
import pandas as pd

from oedcone.core.linalg import EPS, Array
from oedcone.core.regressors import is_dask
from oedcone.display.blocks import Block, Heading
from oedcone.display.wording import show
from oedcone.errors import SpecificationError
from oedcone.language.models.model import FittedModel, Model
from oedcone.language.size_limits import check_parameters
from oedcone.language.spaces.space import Space

COPY_LIMIT = 1 << 18
"""Arrays with more entries are used in place, and must not change while the problem lives."""


class ArrayModel(Model, FittedModel):
    """Regressors F of shape (m, r, n), known at the candidates only."""

    def __init__(self, rows: Any, names: list[str] | None, label: str) -> None:
        self.rows, self._label = rows, label
        self.parameters = tuple(names or (f"x{j}" for j in range(rows.shape[2])))
        self.terms, self.factors = {}, ()

    @classmethod
    def regressors(cls, given: Any) -> "ArrayModel":
        names = None
        if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
            names = [str(name) for name in given.columns]
        rows = _array(given, "F")
        if rows.ndim not in (2, 3):
            raise SpecificationError(
                f"F must be m×n, or m×r×n for r responses: got shape {rows.shape}."
            )
        _check_size(rows, "F")
        label = f"regressors of shape {'×'.join(map(str, rows.shape))}"
        if isinstance(rows, np.ndarray) and rows.size <= COPY_LIMIT:
            rows = np.array(rows, dtype=float)
        return cls(rows[:, None, :] if rows.ndim == 2 else rows, names, label)

    @classmethod
    def matrices(cls, given: Any) -> "ArrayModel":
        matrices = np.asarray(_array(given, "A"))
        if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2]:
            raise SpecificationError(f"A must be m×n×n: got shape {matrices.shape}.")
        _check_size(matrices, "A")
        label = f"information matrices of shape {'×'.join(map(str, matrices.shape))}"
        return cls(matrix_roots(matrices, "The information matrix of candidate"), None, label)

    def _fit(self, space: Space) -> "ArrayModel":
        if space._region is not None or len(space) != self.rows.shape[0]:
            raise SpecificationError(
                f"The space must label the {self.rows.shape[0]:,} rows of the {self._label} one"
                f" by one, but it is {space._summary()}."
            )
        return _OnSpace(self, space._table)

    def information(self, table: pd.DataFrame) -> list[Any]:
        raise SpecificationError(
            f"The model is given as {self._label}, which say nothing of other points than the"
            " candidates. Use a model such as oed.Linear for that."
        )

    def predictors(self, table: pd.DataFrame) -> list[Any]:
        return self.information(table)

    def _summary(self) -> str:
        return self._label

    def _blocks(self) -> list[Block]:
        return [Heading(self._label)]


class _OnSpace(ArrayModel):
    def __init__(self, given: ArrayModel, table: pd.DataFrame) -> None:
        super().__init__(given.rows, list(given.parameters), given._label)
        self._table, self.factors = table, tuple(table.columns)

    def information(self, table: pd.DataFrame) -> list[Any]:
        return [self.rows] if table is self._table else super().information(table)


def _array(given: Any, name: str) -> Any:
    try:
        if is_dask(given):
            array = given.compute_chunk_sizes() if np.isnan(given.shape).any() else given
        else:
            if np.ma.is_masked(given):
                given = given.astype(float).filled(np.nan)
            array = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
            array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "biuf":
        raise SpecificationError(f"{name} must be an array of real numbers: got {show(given)}.")
    return array


def _check_size(array: Any, name: str) -> None:
    if 0 in array.shape:
        raise SpecificationError(f"{name} is empty: it has shape {array.shape}.")
    check_parameters(array.shape[-1])


def matrix_roots(matrices: Array, what: str) -> Array:
    """Fᵢ with FᵢᵀFᵢ = Aᵢ. Eigenvalues within rounding of zero count for no rank."""
    unit = float(np.finfo(matrices.dtype).eps) if matrices.dtype.kind == "f" else EPS
    matrices = matrices.astype(float)

    def require(good: Any, fault: str) -> None:
        if not good.all():
            raise SpecificationError(f"{what} {int(good.argmin())} {fault}.")

    require(np.isfinite(matrices).all(axis=(1, 2)), "has an entry that is NaN or infinite")
    # Scaled to a unit diagonal, a matrix is judged the same in any units.
    scale = np.sqrt(np.abs(np.einsum("ijj->ij", matrices)))
    safe = np.where(scale > 0, scale, np.maximum(1e-8 * scale.max(axis=0), 1e-150))
    scaled = matrices / safe[:, :, None] / safe[:, None, :]
    tolerance = max(1e-8, 100 * unit)
    skew = np.abs(scaled - scaled.transpose(0, 2, 1)).max(axis=(1, 2))
    require(skew <= tolerance, "is not symmetric, so not positive semidefinite")
    values, vectors = np.linalg.eigh(scaled)
    require(values[:, 0] >= -tolerance * len(values[0]), "is not positive semidefinite")
    values[values <= 16 * unit * values[:, -1:]] = 0.0
    rank = max(1, int(np.count_nonzero(values, axis=1).max()))
    roots = vectors[:, :, -rank:] * np.sqrt(values[:, None, -rank:]) * scale[:, :, None]
    return np.ascontiguousarray(roots.transpose(0, 2, 1))
