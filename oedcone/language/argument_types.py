"""The types of the arguments that several parts of the language take."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

TableLike: TypeAlias = (
    pd.DataFrame | Mapping[str, object] | Sequence[Iterable[object]] | NDArray[np.generic]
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
