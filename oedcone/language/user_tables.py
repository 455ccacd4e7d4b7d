"""Take in the user's tables and columns, from any library and of any dtype.

The rest of the package sees only pandas, and only its plain dtypes: NumPy's integers, float64 and
bool, pandas' default for text, categoricals, and dates, periods and intervals.
"""

import decimal
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from oedcone.display.wording import listing
from oedcone.errors import SpecificationError
from oedcone.language.rounding import LARGEST_EXACT, widened

if TYPE_CHECKING:
    import narwhals.stable.v1 as nw
    from narwhals.typing import IntoSeries

OWN_INDEX = "candidate"
"""The name of the index of a design's table, which only numbers its rows."""


def as_table(table: object, what: str, *, keep_index: bool = False) -> pd.DataFrame:
    """Copy the user's table, or raise an error that calls it `what`.

    The copy has strings for column names, a plain index and plain dtypes. With `keep_index`, the
    `label_names` of its index become its first columns.
    """
    try:
        table = to_pandas(table)
        if isinstance(table, Mapping):
            table = {name: _by_position(column) for name, column in table.items()}
        frame: pd.DataFrame = pd.DataFrame(table)  # type: ignore[call-overload]
    except (TypeError, ValueError) as error:
        raise SpecificationError(f"{what} is not a table: {error}") from None
    unnamed = isinstance(frame.columns, pd.RangeIndex)
    names = pd.Index([f"x{name}" if unnamed else str(name) for name in frame.columns])
    if names.has_duplicates:
        repeated = names[names.duplicated()]
        raise SpecificationError(f"{what} has more than one column named {listing(repeated)}.")
    labels = label_names(frame) if keep_index else []
    columns = {name: pd.Series(frame.index.get_level_values(name)) for name in labels}
    columns |= {name: column for name, (_, column) in zip(names, frame.items(), strict=True)}
    if not columns or len(frame) == 0:
        raise SpecificationError(f"{what} is empty: it needs at least one row and one column.")
    return pd.DataFrame(
        {name: plain_column(column).reset_index(drop=True) for name, column in columns.items()}
    )


def label_names(table: object) -> list[str]:
    """List the names of a DataFrame's index that say something which its columns do not."""
    if not isinstance(table, pd.DataFrame):
        return []
    taken = {OWN_INDEX, *map(str, table.columns)}
    return [name for name in table.index.names if isinstance(name, str) and name not in taken]


def to_pandas(given: object) -> object:
    """Convert a table or a column of another library, such as Polars. Leave anything else."""
    library = type(given).__module__.partition(".")[0]
    if library in ("builtins", "numpy", "pandas") or isinstance(given, pd.Series | pd.DataFrame):
        return given
    if library == "pyarrow" and hasattr(given, "to_pandas"):  # Narwhals lacks its plain arrays.
        return given.to_pandas(integer_object_nulls=True)

    import narwhals.stable.v1 as nw

    found = nw.from_native(given, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if isinstance(found, nw.DataFrame):
        return pd.DataFrame({name: _from_narwhals(found[name]) for name in found.columns})
    return _from_narwhals(found) if isinstance(found, nw.Series) else given


def plain_column(column: pd.Series) -> pd.Series:
    """Give the column with the plain dtype for what it holds. A missing number becomes NaN."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return plain_column(pd.Series(np.asarray(column), column.index, name=column.name))
    if isinstance(dtype, pd.CategoricalDtype):
        return column.cat.rename_categories(
            pd.Index(plain_column(pd.Series(dtype.categories)).array)
        )
    if isinstance(dtype, pd.ArrowDtype):
        converted = column.array.__arrow_array__().to_pandas(integer_object_nulls=True)
        return plain_column(converted.set_axis(column.index).rename(column.name))
    if dtype.kind == "f":
        own_precision = str(getattr(dtype, "numpy_dtype", dtype))
        values = widened(column.to_numpy(own_precision, na_value=np.nan))
        return pd.Series(values, column.index, name=column.name)
    if dtype.kind in "biu" and not column.hasnans:
        return column.astype(getattr(dtype, "numpy_dtype", dtype))
    is_nullable = getattr(dtype, "na_value", None) is pd.NA
    if is_nullable or pd.api.types.is_object_dtype(dtype):
        return _from_objects(column.astype(object))
    return column


def _by_position(column: object) -> object:
    """Convert a column of another library to an array, which has no index to be aligned by."""
    converted = to_pandas(column)
    return (
        converted.array if converted is not column and isinstance(converted, pd.Series) else column
    )


def _from_narwhals(column: "nw.Series[IntoSeries]") -> pd.Series:
    """Convert a column without the help of pyarrow, which need not be installed."""
    import narwhals.stable.v1 as nw

    name = column.name or None
    if column.dtype == nw.Enum:
        levels = column.cat.get_categories().to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True), name=name)
    if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
        return pd.Series(column.to_numpy(), name=name)
    return _from_objects(pd.Series(column.to_list(), dtype=object, name=name))


def _from_objects(column: pd.Series) -> pd.Series:
    """Find the dtype of Python objects. Decimals and fractions are numbers."""
    is_missing = column.isna()
    present = column[~is_missing]
    column = column.where(~is_missing, np.nan)
    kinds = set(map(type, present))
    are_numbers = all(issubclass(kind, numbers.Real | decimal.Decimal) for kind in kinds)
    if not kinds or not are_numbers or bool in kinds:
        return column.infer_objects()
    if all(issubclass(kind, numbers.Integral) for kind in kinds):
        if not is_missing.any():
            return column.infer_objects()
        if max(map(abs, present)) > LARGEST_EXACT:  # As floats, distinct identifiers would merge.
            return column
    return column.astype(float)
