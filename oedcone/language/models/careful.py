"""Let truth values count, and comparisons forgive rounding, in the functions of a model.

These functions are called very often, so they get NumPy's own arrays wherever that comes to the
same. To find out, a function is tried on arrays that keep a `Record` of what is done with them.
Only one that adds truth values, or whose value is decided by rounding, gets such arrays again.

A sum of truth values may be meant as a count, or as "or" in a mask. So it stays an array of truth
values, and carries the count for any arithmetic that follows.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from oedcone.core.linalg import Array
from oedcone.language.arithmetic import COMPARISONS, LOGICAL, Operand, operate
from oedcone.language.models.derivatives import ROUNDING, attempt

NEAR_TIE = 1e-9
"""Rounding may decide a comparison of two numbers that differ by less than this share."""

SAME_VALUE = 1e-9
"""Two results that differ by less than this share of their size are the same but for rounding."""

_WITH_MASK_FIRST = (np.where, np.select, np.extract, np.compress)
_WITH_MASK_SECOND = (np.piecewise, np.place, np.putmask)


@dataclass
class Record:
    """What a function did with its arguments. `forgives` turns on the rules of `arithmetic`."""

    forgives: bool = False
    compares: bool = False
    has_near_tie: bool = False
    adds_truths: bool = False
    summarises_column: bool = False

    def call(
        self,
        function: Callable[..., object],
        positional: Sequence[object],
        named: Mapping[str, object],
    ) -> object:
        """Call a function on careful copies of its arguments, and return ordinary arrays."""
        careful = {name: self.careful(value) for name, value in named.items()}
        return _ordinary(function(*map(self.careful, positional), **careful))

    def careful(self, value: object) -> object:
        """Copy numbers to a `CarefulArray`, and leave anything else."""
        if not isinstance(value, np.ndarray | np.generic | float | complex):
            return value
        if np.asarray(value).dtype.kind not in "biufc":
            return value
        array = np.array(value).view(CarefulArray)
        array.record = self
        return array


class CarefulArray(np.ndarray):
    """An array, or a single number, that counts truth values and reports to a `Record`."""

    record: Record
    known: Operand | None = None

    def __array_finalize__(self, source: object) -> None:
        self.record = getattr(source, "record", None) or Record()

    def __getitem__(self, key: object) -> object:  # type: ignore[override]
        found = super().__getitem__(key)  # type: ignore[call-overload]
        return self.record.careful(found) if isinstance(found, np.generic) else found

    def __array_function__(
        self,
        function: Callable[..., object],
        types: Iterable[type],
        arguments: Iterable[object],
        options: Mapping[str, object],
    ) -> object:
        mask = 0 if function in _WITH_MASK_FIRST else 1 if function in _WITH_MASK_SECOND else None
        given = [each if j == mask else _counts(each) for j, each in enumerate(arguments)]
        found = super().__array_function__(function, (np.ndarray,), tuple(given), options)
        return self.record.careful(found) if type(found) is np.ndarray else found

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        outputs = options.pop("out", None)
        if method == "__call__" and not options and ufunc.nout == 1 and not ufunc.signature:
            found = self._calculated(ufunc, [_operand(each) for each in inputs])
            if not isinstance(outputs, tuple) or not self.ndim:  # A number never changes in place.
                return found
            outputs[0][...] = found if found.dtype == outputs[0].dtype else _ordinary(found)
            if isinstance(outputs[0], CarefulArray):
                outputs[0].known = found.known
            return outputs[0]
        self.record.summarises_column |= method in ("reduce", "accumulate") and self.ndim == 1
        if outputs is not None:
            options["out"] = _ordinary(outputs)
        options = {name: _ordinary(value) for name, value in options.items()}
        return self.record.careful(getattr(ufunc, method)(*map(_ordinary, inputs), **options))

    def astype(self, *arguments: object, **options: object) -> object:  # type: ignore[override]
        convert: Callable[..., object] = _operand(self).values.astype
        return self.record.careful(convert(*arguments, **options))

    def _calculated(self, ufunc: np.ufunc, operands: list[Operand]) -> "CarefulArray":
        arrays = [operand.values for operand in operands]
        are_truths = all(operand.is_truth for operand in operands)
        are_real = all(array.dtype.kind in "biuf" for array in arrays)
        self.record.adds_truths |= are_truths and ufunc in (np.add, np.subtract, np.negative)
        if ufunc in COMPARISONS and are_real:
            self.record.compares = True
            self.record.has_near_tie |= _is_near_tie(*arrays)
        if are_truths or (self.record.forgives and are_real and ufunc not in LOGICAL):
            result = operate(ufunc, operands)
        else:
            result = Operand(np.asarray(ufunc(*arrays)))
        found = np.array(_shown(result)).view(CarefulArray)
        found.record, found.known = self.record, result
        return found


class CarefulFunction:
    """A function of a model, which is called with careful arrays once it is seen to need them.

    It is tried whenever it gets more points than before. If it takes single values and compares
    them, it is tried at every call.
    """

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function
        self._counts = self._forgives = self._compares = False
        self._tried_size = 0

    def __call__(self, *positional: object, **named: object) -> object:
        values = (*positional, *named.values())
        size = max((each.size for each in values if isinstance(each, np.ndarray)), default=1)
        if not self._forgives and (size > self._tried_size or (size == 1 and self._compares)):
            self._tried_size = max(size, self._tried_size)
            record = watch(self._function, positional, named)
            self._compares |= record.compares
            self._counts |= record.adds_truths
            self._forgives = record.has_near_tie and rounding_decides(
                self._function, positional, named
            )
        if self._counts or self._forgives:
            return Record(self._forgives).call(self._function, positional, named)
        return self._function(*positional, **named)


class CountingFunction:
    """A function in which truth values always count. It can be pickled."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function

    def __call__(self, *positional: object, **named: object) -> object:
        return Record().call(self._function, positional, named)


def watch(
    function: Callable[..., object], positional: Sequence[object], named: Mapping[str, object]
) -> Record:
    """Record what a function does. The record is empty if it cannot take careful arrays."""
    record = Record()
    return Record() if attempt(record.call, function, positional, named) is np.nan else record


def rounding_decides(
    function: Callable[..., object], positional: Sequence[object], named: Mapping[str, object]
) -> bool:
    """Whether the function has another value if its comparisons forgive rounding."""
    strict, forgiving = (
        attempt(Record(forgives).call, function, positional, named) for forgives in (False, True)
    )
    return forgiving is not np.nan and attempt(differ, _flat(strict), _flat(forgiving)) is True


def differ(first: Array | float, second: Array | float) -> bool:
    """Whether two results differ by more than rounding. A failed attempt, NaN, differs too."""
    if np.array_equal(first, second):
        return False
    largest = np.where(np.isfinite(first), np.abs(first), 0).max(initial=0)
    return not np.allclose(first, second, SAME_VALUE, ROUNDING * largest, equal_nan=True)


def _flat(value: object) -> Array:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, tuple | list) and value:
        return np.concatenate([_flat(part) for part in value])
    return np.asarray(value).ravel()


def _is_near_tie(left: Array, right: Array) -> bool:
    with np.errstate(all="ignore"):
        gap = np.abs(np.subtract(left, right, dtype=float))
        return bool(((gap > 0) & (gap <= NEAR_TIE * (1 + np.abs(left)))).any())


def _shown(operand: Operand) -> Array:
    return np.asarray(operand.values != 0) if operand.is_count else operand.values


def _operand(value: object) -> Operand:
    """Give the numbers with what is known of them, unless they have been changed in place."""
    known = value.known if isinstance(value, CarefulArray) else None
    array = np.asarray(value)
    is_needed = known is not None and (known.is_count or known.known_estimate is not None)
    if known is not None and is_needed and np.array_equal(_shown(known), array, equal_nan=True):
        return known
    return Operand(array)


def _counts(value: object) -> object:
    """Replace each sum of truth values, alone or in a list, by its count."""
    if type(value) in (tuple, list) and isinstance(value, tuple | list):
        return type(value)(map(_counts, value))
    if isinstance(value, CarefulArray) and (operand := _operand(value)).is_count:
        return value.record.careful(operand.values) if (operand.values > 1).any() else value
    return value


def _ordinary(value: object) -> object:
    """Convert careful arrays, alone or in tuples, lists and dicts, to ordinary ones."""
    if isinstance(value, CarefulArray):
        return _operand(value).values[()]
    if isinstance(value, Mapping):
        return {key: _ordinary(part) for key, part in value.items()}
    if isinstance(value, tuple | list):
        parts = [_ordinary(part) for part in value]
        return parts if isinstance(value, list) else tuple(parts)
    return value
