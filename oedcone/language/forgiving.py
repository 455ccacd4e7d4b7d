"""The table on which strings and the user's functions are evaluated.

It is a DataFrame in every respect, but its columns, and the arrays taken from them, calculate by
the rules of `arithmetic`. So `a + b <= 0.3` means the same in a string and in a function. Whatever
those rules do not cover, such as text and dates, is left to pandas and NumPy.

These columns also reach code that knows nothing of the rules, such as the indexing of an array. So
their entries are what pandas would give: `(a > 0) + (b > 0)` holds truth values, and works as a
mask anywhere. The count is kept beside the entries, for operations that take it as a number.
"""

import datetime
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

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


@dataclass
class Reading:
    """Which entries the results of operations get in one evaluation, and what happened in it."""

    entries: Callable[[Operand], Array] = lambda result: result.ordinary
    has_added_truths: bool = False
    has_counted_beyond_one: bool = False


_READING: ContextVar[Reading | None] = ContextVar("reading", default=None)


@contextmanager
def read_as(reading: Reading) -> Iterator[None]:
    """Let the operations in this block follow a reading, and report to it."""
    token = _READING.set(reading)
    try:
        yield
    finally:
        _READING.reset(token)


class _Origin(NamedTuple):
    """The result that a column or an array stands for, and the entries that it was given."""

    result: Operand
    entries: Array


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

    _origin: _Origin | None = None
    __array_function__ = _array_function  # type: ignore[assignment]

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        if method == "__call__" and not options and (found := calculate(ufunc, inputs)) is not None:
            return found
        outputs = options.get("out")
        target = outputs[0] if isinstance(outputs, tuple) else None
        is_in_place = method == "__call__" and len(options) == 1 and target is inputs[0]
        meant = calculate(ufunc, inputs) if is_in_place else None
        if isinstance(outputs, tuple):
            options["out"] = tuple(map(_unwrapped, outputs))
        found = getattr(ufunc, method)(*map(_unwrapped, inputs), **options)
        if isinstance(target, ForgivingArray) and isinstance(meant, ForgivingArray):
            target._origin = meant._origin
            return target
        return found.view(ForgivingArray) if type(found) is np.ndarray else found


class ForgivingColumn(pd.Series):
    """A column of a `ForgivingTable`, or one that was computed from such columns."""

    _origin: _Origin | None = None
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

    @property
    def dt(self) -> "_DateParts":  # type: ignore[override]
        """The parts of dates, such as `day`, as columns that calculate as this one does."""
        return _DateParts(pd.Series(self).dt)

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
        is_listed = is_among(own, wanted)
        return ForgivingColumn(is_listed, self.index) if own.is_sum else found | is_listed


class _DateParts:
    """The `dt` of a column. That of pandas gives ordinary columns even for a subclass."""

    def __init__(self, accessor: object) -> None:
        self._accessor = accessor

    def __getattr__(self, name: str) -> object:
        part = getattr(self._accessor, name)
        if callable(part):
            return lambda *arguments, **options: _wrapped(part(*arguments, **options))
        return _wrapped(part)


def _wrapped(value: object) -> object:
    if isinstance(value, pd.DataFrame):
        return ForgivingTable(value)
    return ForgivingColumn(value) if isinstance(value, pd.Series) else value


class ForgivingTable(pd.DataFrame):
    """A table whose columns count truth values and forgive rounding."""

    @property
    def _constructor(self) -> type["ForgivingTable"]:
        return ForgivingTable

    @property
    def _constructor_sliced(self) -> type[ForgivingColumn]:
        return ForgivingColumn


def plain(value: object) -> object:
    """Convert a final result to an ordinary object, in which a sum of truth values is a count."""
    operand = as_operand(value) if was_calculated(value) else None
    if operand is None or not operand.is_truth:
        return _unwrapped(value)
    entries = operand.values if operand.is_sum else operand.ordinary
    if isinstance(value, pd.Series):
        return pd.Series(entries, value.index, name=value.name)
    return entries


def _unwrapped(value: object) -> object:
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
    origin = value._origin if isinstance(value, ForgivingColumn | ForgivingArray) else None
    if origin is None or origin.entries.dtype != values.dtype:
        return Operand(values)
    # It may have been changed in place. The first test is the quicker, but fails for NaN.
    is_current = np.array_equal(origin.entries, values) or np.array_equal(
        origin.entries, values, equal_nan=True
    )
    return origin.result if is_current else Operand(values)


def was_calculated(value: object) -> bool:
    """Whether a column or an array is the result of an operation that forgives rounding."""
    return isinstance(value, ForgivingColumn | ForgivingArray) and value._origin is not None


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
    reading = _READING.get() or Reading()
    if result.is_sum:
        reading.has_added_truths = True
        reading.has_counted_beyond_one |= bool((result.values != result.ordinary).any())
    entries = reading.entries(result)
    found: ForgivingColumn | ForgivingArray
    if columns:
        name = columns[0].name if len({column.name for column in columns}) == 1 else None
        found = ForgivingColumn(entries, columns[0].index, name=name, copy=True)
    elif np.ndim(entries):
        found = entries.copy().view(ForgivingArray)
    else:  # A single number cannot carry its error, so it is rid of it at once.
        return (result.estimate.tidied() if result.known_estimate else result.values)[()]
    found._origin = _Origin(result, entries)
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


def _in_place(name: str) -> Callable[..., object]:
    """Make a method such as that for +=, which keeps what is known of the result."""

    def method(self: ForgivingColumn, other: object) -> object:
        meant = calculate((_ARITHMETIC | _LOGICAL)[name], [self, other])
        getattr(pd.Series, f"__i{name}__")(self, other)
        self._origin = meant._origin if isinstance(meant, ForgivingColumn) else None
        return self

    return method


def _map(self: pd.Series, *arguments: object, **options: object) -> object:
    """Look a sum of truth values up as a count, if the keys are numbers."""
    keys = arguments[0] if arguments and isinstance(arguments[0], Mapping) else [True]
    is_by_truth = any(isinstance(key, bool | np.bool_) for key in keys)
    look_up: Callable[..., object] = pd.Series.map
    return look_up(self if is_by_truth else _wrapped(plain(self)), *arguments, **options)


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
    found._origin = self._origin if isinstance(self, ForgivingColumn) else None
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
    methods |= {f"__i{name}__": _in_place(name) for name in _ARITHMETIC | _LOGICAL}
    methods["map"] = _map
    for name, method in methods.items():
        setattr(ForgivingColumn, name, method)
    for cls in (ForgivingColumn, ForgivingTable):
        for name, member in {"to_numpy": _to_numpy, "values": property(_values)}.items():
            setattr(cls, name, member)


_define_methods()
