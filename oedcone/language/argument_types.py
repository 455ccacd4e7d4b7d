"""The types of the arguments that several parts of the language take."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

TableLike: TypeAlias = (
    pd.DataFrame | Mapping[str, object] | Sequence[Iterable[object]] | NDArray[np.generic]
)
"""A table: a DataFrame, a dict of columns, a list of rows, or a two-dimensional array."""

QuantityLike: TypeAlias = str | ArrayLike | Callable[[pd.DataFrame], ArrayLike]
"""A number or a condition for each candidate: a string, an array, or a function of the table."""
