"""The types of the arguments that several parts of the language take."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Protocol, SupportsFloat, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Item_co = TypeVar("Item_co", covariant=True)


class Items(Protocol[Item_co]):
    """A list, a tuple, an array or any other collection, but not a string.

    A string is left out because its `in` accepts only strings.
    """

    def __iter__(self) -> Iterator[Item_co]: ...

    def __contains__(self, item: object, /) -> bool: ...


class SupportsArray(Protocol):
    """Anything that converts itself to an array, such as a pandas Series."""

    def __array__(self) -> NDArray[np.generic]: ...


class SparseMatrix(Protocol):
    """A sparse array or matrix of SciPy, in any format."""

    def tocsr(self) -> object: ...


class ArrowTable(Protocol):
    """A table that offers itself in the Arrow format, as those of Polars and pyarrow do."""

    def __arrow_c_stream__(self) -> object: ...


class LazyTable(Protocol):
    """A table that is yet to be computed, such as a LazyFrame of Polars."""

    def collect_schema(self) -> object: ...


ForeignTable: TypeAlias = ArrowTable | LazyTable
"""A table of another library than pandas."""

NumbersLike: TypeAlias = (
    SupportsFloat
    | SupportsArray
    | Sequence[SupportsFloat | SupportsArray | Sequence[SupportsFloat]]
)
"""A number, a vector or a matrix. Unlike NumPy's `ArrayLike`, it does not admit text."""

TableLike: TypeAlias = (
    pd.DataFrame
    | ForeignTable
    | Mapping[str, object]
    | Sequence[Items[object]]
    | NDArray[np.generic]
)
"""A table: one of pandas, Polars or pyarrow, a dict of columns, a list of rows, or an array."""

QuantityLike: TypeAlias = str | ArrayLike | Callable[[pd.DataFrame], ArrayLike]
"""A number or a condition for each candidate: a string, an array, or a function of the table."""
