"""The table on which strings and the user's functions are evaluated.

It is a DataFrame in every respect, but its columns, and the arrays taken from them, calculate by
the rules of `arithmetic`. So `a + b <= 0.3` means the same in a string and in a function. Whatever
those rules do not cover, such as text and dates, is left to pandas and NumPy.
"""

import datetime
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.language.arithmetic import LOGICAL, Operand, is_among, operate
from oedcone.language.rounding import EPSILON, Estimate

_ARITHMETIC: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
}
_COMPARISONS: dict[str, np.ufunc] = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
_LOGICAL: dict[str, np.ufunc] = {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}
_UNARY: dict[str, np.ufunc] = {
    "__neg__": np.negative,
    "__invert__": np.invert,
    "__abs__": np.absolute,
    "abs": np.absolute,
}


def _array_function(
    self: object,
    function: Callable[..., object],
    types: Iterable[type],
    arguments: Iterable[object],
    options: Mapping[str, object],
) -> object:
    """Run a function such as `numpy.where` as usual, and let its result be forgiving too."""
    found = np.empty(0).__array_function__(function, (np.ndarray,), arguments, options)
    is_numbers = type(found) is np.ndarray and found.dtype.kind in "biuf"
    return np.asarray(found).view(ForgivingArray) if is_numbers else found


class ForgivingArray(np.ndarray):
    """An array taken from a `ForgivingTable`."""

    _operand: Operand | None = None
    __array_function__ = _array_function  # type: ignore[assignment]

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        if method == "__call__" and not options and (found := calculate(ufunc, inputs)) is not None:
            return found
        if isinstance(outputs := options.get("out"), tuple):
            options["out"] = tuple(map(plain, outputs))
        found = getattr(ufunc, method)(*map(plain, inputs), **options)
        return found.view(ForgivingArray) if type(found) is np.ndarray else found


class ForgivingColumn(pd.Series):
    """A column of a `ForgivingTable`, or one that was computed from such columns."""

    _operand: Operand | None = None
    __array_function__ = _array_function

    @property
    def _constructor(self) -> type["ForgivingColumn"]:
        return ForgivingColumn

    @property
    def _constructor_expanddim(self) -> type["ForgivingTable"]:
        return ForgivingTable

    def __array_ufunc__(  # type: ignore[misc, override]  # The stubs forbid what pandas allows.
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        if method == "__call__" and not options and (found := calculate(ufunc, inputs)) is not None:
            return found
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def isin(self, values: Iterable[object]) -> pd.Series:
        """Whether each entry is one of the values, up to rounding."""
        if not pd.api.types.is_list_like(values):
            return super().isin(values)
        choices = [_as_entry_of(self, value) for value in values]
        found = super().isin(choices)
        own = as_operand(_numeric_levels(self))
        wanted = np.array([choice for choice in choices if isinstance(choice, numbers.Real)])
        if own is None or wanted.dtype.kind not in "iuf":
            return found
        return found | is_among(own, wanted)


class ForgivingTable(pd.DataFrame):
    """A table whose columns count truth values and forgive rounding."""

    @property
    def _constructor(self) -> type["ForgivingTable"]:
        return ForgivingTable

    @property
    def _constructor_sliced(self) -> type[ForgivingColumn]:
        return ForgivingColumn


def plain(value: object) -> object:
    """Convert one of this module's objects to the ordinary one, and leave anything else."""
    if isinstance(value, ForgivingArray):
        return np.asarray(value)
    return _ordinary(value) if isinstance(value, ForgivingColumn | ForgivingTable) else value


def _ordinary(value: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    return pd.Series(value) if isinstance(value, pd.Series) else pd.DataFrame(value)


def as_operand(value: object) -> Operand | None:
    """Give numbers or truth values with what is known of them, and None for anything else."""
    if not isinstance(value, pd.Series | np.ndarray | np.generic | int | float):
        return None
    if (
        isinstance(value, np.ma.MaskedArray)
        or (values := np.asarray(value)).dtype.kind not in "biuf"
    ):
        return None
    known = value._operand if isinstance(value, ForgivingColumn | ForgivingArray) else None
    is_current = known is not None and np.array_equal(known.values, values, equal_nan=True)
    return known if is_current else Operand(values)  # It may have been changed in place.


def was_calculated(value: object) -> bool:
    """Whether a column or an array is the result of an operation that forgives rounding."""
    return isinstance(value, ForgivingColumn | ForgivingArray) and value._operand is not None


def calculate(operation: np.ufunc, inputs: Sequence[object]) -> object:
    """Apply an operation to numbers or truth values. Give None if the inputs are anything else."""
    operands = [operand for operand in map(as_operand, inputs) if operand is not None]
    if len(operands) < len(inputs) or operation.nout != 1 or operation.signature:
        return None
    if operation in LOGICAL and not all(operand.is_truth for operand in operands):
        return None
    columns = [value for value in inputs if isinstance(value, pd.Series)]
    if any(not column.index.equals(columns[0].index) for column in columns[1:]):
        return None
    with np.errstate(all="ignore"):
        result = operate(operation, operands)
    found: ForgivingColumn | ForgivingArray
    if columns:
        found = ForgivingColumn(result.values, columns[0].index, name=columns[0].name, copy=True)
    elif np.ndim(result.values):
        found = result.values.copy().view(ForgivingArray)
    else:  # A single number cannot carry its error, so it is rid of it at once.
        return (result.estimate.tidied() if result.known_estimate else result.values)[()]
    found._operand = result
    return found


def _numeric_levels(value: object) -> object:
    """Give a categorical of floating-point numbers as those numbers, and leave anything else."""
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        return value.astype(float) if value.cat.categories.dtype.kind == "f" else value
    return value


def _as_entry_of(column: pd.Series, value: object) -> object:
    """Read text such as "2024-05-01" as a date, a period or a duration, if the column has those."""
    first = column.iloc[int(column.notna().argmax())] if len(column) else None
    is_written_date = isinstance(value, str | int) or type(value) is datetime.date
    if isinstance(first, pd.Timestamp) and is_written_date:
        moment = pd.Timestamp(str(value))
        return moment if moment.tz else moment.tz_localize(first.tz)
    if not isinstance(value, str):
        return value
    if isinstance(first, pd.Period):
        return pd.Period(value, first.freqstr)
    if isinstance(first, pd.Timedelta):
        return pd.Timedelta(value)
    return pd.Timestamp(value).date() if type(first) is datetime.date else value


def _operator(name: str, operation: np.ufunc, reflected: bool = False) -> Callable[..., object]:
    """Make a method of `ForgivingColumn` that calculates if it can, and otherwise asks pandas."""

    def method(self: pd.Series, *others: object, **options: object) -> object:
        inputs = [*others, self] if reflected else [self, *others]
        if operation in (np.equal, np.not_equal):
            inputs = [_numeric_levels(value) for value in inputs]
        is_simple = not options and len(inputs) == operation.nin
        if is_simple and (found := calculate(operation, inputs)) is not None:
            return found
        if is_simple and operation in _COMPARISONS.values():
            others = (_as_entry_of(self, others[0]),)
        return getattr(pd.Series, name)(self, *others, **options)

    return method


def _summary(name: str) -> Callable[..., object]:
    """Make a method such as `mean`, whose result is rid of the error of the entries."""
    summarise = getattr(pd.Series, name)

    def method(self: pd.Series, *arguments: object, **options: object) -> object:
        found = summarise(self, *arguments, **options)
        if not isinstance(found, float):
            return found
        error = EPSILON * summarise(pd.Series(self).abs())
        return Estimate(np.asarray(found), np.asarray(error)).tidied()[()]

    return method


def _to_numpy(self: pd.Series | pd.DataFrame, *arguments: object, **options: object) -> Array:
    """Give the entries as an array that calculates as the column or the table does."""
    to_numpy: Callable[..., Array] = _ordinary(self).to_numpy
    array = to_numpy(*arguments, **options)
    if array.dtype.kind not in "biuf":
        return np.asarray(array)
    found: ForgivingArray = array.view(ForgivingArray)
    found._operand = self._operand if isinstance(self, ForgivingColumn) else None
    return found


def _values(self: pd.Series | pd.DataFrame) -> object:
    values = _ordinary(self).values
    return _to_numpy(self) if as_operand(values) else values


def _define_methods() -> None:
    methods = {name: _operator(name, operation) for name, operation in _UNARY.items()}
    for name, operation in (_ARITHMETIC | _COMPARISONS).items():
        methods[name] = _operator(name, operation)
    for name, operation in (_ARITHMETIC | _COMPARISONS | _LOGICAL).items():
        methods[f"__{name}__"] = _operator(f"__{name}__", operation)
    for name, operation in (_ARITHMETIC | _LOGICAL).items():
        methods[f"__r{name}__"] = _operator(f"__r{name}__", operation, reflected=True)
    methods |= {name: _summary(name) for name in ("mean", "median", "sum")}
    for name, method in methods.items():
        setattr(ForgivingColumn, name, method)
    for cls in (ForgivingColumn, ForgivingTable):
        for name, member in {"to_numpy": _to_numpy, "values": property(_values)}.items():
            setattr(cls, name, member)


_define_methods()
