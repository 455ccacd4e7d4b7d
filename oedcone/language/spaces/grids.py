"""Tables of all combinations: of the levels of factors, or of the rows of two tables."""

import math
from collections.abc import Hashable, Mapping, Sized

import numpy as np
import pandas as pd

from oedcone.display.wording import show
from oedcone.errors import SpecificationError
from oedcone.language.rounding import tidy_levels
from oedcone.language.size_limits import check_table
from oedcone.language.user_tables import plain_column, to_pandas


def full_factorial(factors: Mapping[str, object], final_columns: int) -> pd.DataFrame:
    """List all combinations of the factors' levels, with the last factor changing fastest.

    `final_columns` is for the size check: it also counts the continuous factors still to come.
    """
    # The first check comes before a huge range is turned into an array. The second also covers
    # levels without a length, such as a generator.
    factors = {name: _as_collection(given) for name, given in factors.items()}
    lengths = [len(given) if isinstance(given, Sized) else 1 for given in factors.values()]
    check_table(math.prod(map(float, lengths)), final_columns)
    levels = {name: _checked_levels(name, given) for name, given in factors.items()}
    rows = math.prod(map(len, levels.values()))
    check_table(rows, final_columns)

    columns: dict[str, object] = {}
    repeats = rows
    for name, values in levels.items():
        repeats //= len(values)
        cycle = np.repeat(np.arange(len(values)), repeats)
        cycles = rows // len(cycle)
        if isinstance(values.dtype, np.dtype):
            columns[name] = np.tile(values.to_numpy()[cycle], cycles)
        else:  # A type of pandas, such as a categorical, would be lost in a NumPy array.
            columns[name] = values.array.take(np.tile(cycle, cycles))
    return pd.DataFrame(columns, index=pd.RangeIndex(rows), copy=False)


def crossed(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """List all pairs of rows, with the second table's row changing fastest."""
    check_table(float(len(first)) * len(second), first.shape[1] + second.shape[1])
    left = first.iloc[np.repeat(np.arange(len(first)), len(second))].reset_index(drop=True)
    right = second.iloc[np.tile(np.arange(len(second)), len(first))].reset_index(drop=True)
    return pd.concat([left, right], axis=1)


def _as_collection(given: object) -> object:
    """Put a single level in a list. A set is sorted, so that the grid has a reproducible order."""
    if isinstance(given, set | frozenset):
        return sorted(given, key=lambda level: (isinstance(level, str), level))
    if isinstance(given, np.ndarray):
        return np.atleast_1d(given)
    return [given] if np.isscalar(given) else to_pandas(given)


def _checked_levels(name: str, given: object) -> pd.Series:
    """Give one factor's levels, with a plain dtype and without rounding error."""
    not_flat = SpecificationError(f"The levels of {name!r} must be a flat list: got {show(given)}.")
    try:
        levels = plain_column(pd.Series(given))
    except (TypeError, ValueError):
        raise not_flat from None
    if levels.dtype == object and not all(isinstance(level, Hashable) for level in levels):
        raise not_flat
    if len(levels) == 0:
        raise SpecificationError(f"The space is empty: the factor {name!r} has no levels.")
    if levels.dtype == object and len({type(level) for level in levels.dropna()}) > 1:
        raise SpecificationError(
            f"The levels of {name!r} must be all numbers or all strings: got {show(list(levels))}."
        )
    return pd.Series(tidy_levels(levels.to_numpy())) if levels.dtype.kind == "f" else levels
