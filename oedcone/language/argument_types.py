"""The types of the arguments that several parts of the language take."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Literal, Protocol, SupportsFloat, TypeAlias, TypedDict, TypeVar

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


NumbersLike: TypeAlias = (
    SupportsFloat
    | SupportsArray
    | Sequence[SupportsFloat | SupportsArray | Sequence[SupportsFloat]]
)
"""A number, a vector or a matrix. Unlike NumPy's `ArrayLike`, it does not admit text."""

TableLike: TypeAlias = (
    pd.DataFrame | Mapping[str, object] | Sequence[Items[object]] | NDArray[np.generic]
)
"""A table: a DataFrame, a dict of columns, a list of rows, or a two-dimensional array."""

QuantityLike: TypeAlias = str | ArrayLike | Callable[[pd.DataFrame], ArrayLike]
"""A number or a condition for each candidate: a string, an array, or a function of the table."""


class ReadOptions(TypedDict, total=False):
    """The keywords that say how to read a file. `Space.read` explains each of them."""

    encoding: str | None
    delimiter: str | None
    decimal: Literal[".", ","] | None
    thousands: str | None
    header: int | None
    sheet: str | int | None
    categorical: str | Iterable[str]
