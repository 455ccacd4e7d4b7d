"""NumPy's operations as a scientist means them.

Truth values count as 0 and 1, integers do not overflow, and every result has an `Estimate` of its
rounding error. Comparisons, and operations that jump such as `floor`, go by that estimate. Any
other result is the number that NumPy gives.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oedcone.core.linalg import Array
from oedcone.language.rounding import EPSILON, Estimate, is_whole

COMPARISONS = (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal)
LOGICAL = (np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert)
_TO_WHOLE_NUMBERS = (np.floor, np.ceil, np.trunc)
_DIVISIONS_WITH_REMAINDER = (np.floor_divide, np.remainder)
_COUNTING = (np.add, np.subtract, np.multiply, np.power, np.negative, np.positive)
_AS_LOGIC: dict[np.ufunc, np.ufunc] = {
    np.add: np.logical_or,
    np.multiply: np.logical_and,
    np.negative: np.logical_not,
}

LARGEST_INTEGER = 0.99 * 2.0**63
"""Integer arithmetic is safe if the result, computed in floating point, is below this."""


class Operand(NamedTuple):
    """Numbers or truth values, with what is known of how they were computed."""

    values: Array
    known_estimate: Estimate | None = None
    as_condition: Array | None = None
    """For integers made from truth values: the answer if + is "or", * is "and" and - is "not"."""
    is_sum: bool = False
    """Whether truth values were added up on the way, so that the result is at heart a count."""

    @property
    def estimate(self) -> Estimate:
        """The estimate from the computation, or else one from the numbers alone."""
        return self.known_estimate or Estimate.of(self.values)

    @property
    def is_truth(self) -> bool:
        """Whether it can stand for a condition."""
        return self.as_condition is not None or self.values.dtype.kind == "b"

    @property
    def is_count(self) -> bool:
        """Whether it is integers made from truth values that, as a condition, hold unless 0."""
        return self.as_condition is not None and np.array_equal(self.as_condition, self.values != 0)

    @property
    def ordinary(self) -> Array:
        """The values of the type that pandas gives: truth values where it is a condition."""
        return self.values if self.as_condition is None else self.as_condition


def operate(operation: np.ufunc, operands: Sequence[Operand]) -> Operand:
    """Apply an operation that works entry by entry and has one result."""
    arrays = [operand.values for operand in operands]
    are_truths = all(operand.is_truth for operand in operands)
    are_integers = all(array.dtype.kind in "biu" for array in arrays)
    conditions = [operand.ordinary for operand in operands]
    # In `column == True`, the column is a condition even if it is a sum.
    is_test_of_truth = operation in (np.equal, np.not_equal) and arrays[0].ndim != arrays[1].ndim
    if are_truths and (operation in LOGICAL or is_test_of_truth):
        return Operand(operation(*conditions))
    if are_truths and operation in _AS_LOGIC:
        return Operand(
            np.asarray(operation(*(array.astype(np.int64) for array in arrays))),
            as_condition=np.asarray(_AS_LOGIC[operation](*conditions)),
            is_sum=operation is np.add or any(operand.is_sum for operand in operands),
        )
    if are_integers and operation in _COUNTING:
        return Operand(_without_overflow(operation, arrays))
    if operation in COMPARISONS and not are_integers:
        with np.errstate(all="ignore"):
            return Operand(_compare(operation, *(operand.estimate for operand in operands)))
    if operation in _DIVISIONS_WITH_REMAINDER and not arrays[1].all():
        arrays = [array.astype(float) for array in arrays]  # Integers would give 0 for 1 // 0.
    values = np.asarray(operation(*arrays))
    if values.dtype.kind != "f":
        return Operand(values)
    if values.dtype != float:  # NumPy answers truth values and small integers in half precision.
        values = np.asarray(operation(*(array.astype(float) for array in arrays)))
    with np.errstate(all="ignore"):
        estimates = [operand.estimate for operand in operands]
        if operation in (*_TO_WHOLE_NUMBERS, *_DIVISIONS_WITH_REMAINDER, np.sign):
            estimate = _across_jump(operation, estimates)
            return Operand(estimate.meant, estimate)
        return Operand(values, _propagated(operation, estimates))


def is_among(operand: Operand, choices: Array) -> Array:
    """Whether each number equals one of the choices, up to rounding."""
    choices = np.unique(choices[choices == choices])
    found = np.zeros(operand.values.shape, dtype=bool)
    if len(choices) == 0:
        return found
    operand = operand._replace(known_estimate=operand.estimate)
    above = np.searchsorted(choices, operand.values)
    for neighbour in (above - 1, above):
        found |= operate(np.equal, [operand, Operand(choices.take(neighbour, mode="clip"))]).values
    return found


def _without_overflow(operation: np.ufunc, integers: Sequence[Array]) -> Array:
    """Compute in 64-bit integers if the result fits, and otherwise in floating point."""
    floats = np.asarray(operation(*(array.astype(float) for array in integers)))
    is_fraction = operation is np.power and (integers[1] < 0).any()
    if is_fraction or not (np.abs(floats) < LARGEST_INTEGER).all():
        return floats
    return np.asarray(operation(*(array.astype(np.int64) for array in integers)))


def _compare(comparison: np.ufunc, left: Estimate, right: Estimate) -> Array:
    is_tie = np.abs(left.meant - right.meant) <= left.error + right.error
    return np.where(is_tie, bool(comparison(0, 0)), np.asarray(comparison(left.meant, right.meant)))


def _propagated(operation: np.ufunc, operands: Sequence[Estimate]) -> Estimate:
    """Bound the error of a result by how far the error of each operand can move it."""
    numbers = [operand.meant for operand in operands]
    meant = operation(*numbers)
    if operation in (np.add, np.subtract):
        error = operands[0].error + operands[1].error
    elif operation is np.multiply:
        error = operands[0].error * np.abs(numbers[1]) + operands[1].error * np.abs(numbers[0])
    else:
        error = np.zeros(np.shape(meant))
        for i, operand in enumerate(operands):
            if operand.error.any():
                down, up = (
                    np.abs(operation(*numbers[:i], moved, *numbers[i + 1 :]) - meant)
                    for moved in (operand.meant - operand.error, operand.meant + operand.error)
                )
                error = error + np.fmin(down, up)  # The larger move may cross a pole or a jump.
    error = np.where((error == 0) & is_whole(meant), 0.0, error + 2 * EPSILON * np.abs(meant))
    error = np.where(np.isfinite(error), error, 0.0)
    # What may be 0 is taken to be 0, so that a root of it or a division by it comes out as meant.
    is_zero = np.abs(meant) <= error
    return Estimate(np.where(is_zero, 0.0, meant), np.where(is_zero, 0.0, error))


def _across_jump(operation: np.ufunc, operands: Sequence[Estimate]) -> Estimate:
    """Apply an operation that jumps, such that a number within rounding of a jump is on it."""
    exact = np.zeros(())
    if operation is np.sign:
        return Estimate(np.sign(operands[0].meant), exact)
    if operation in _TO_WHOLE_NUMBERS:
        number, error = operands[0]
        nearest = np.rint(number)
        is_on_jump = np.abs(number - nearest) <= error
        return Estimate(np.where(is_on_jump, nearest, operation(number)), exact)
    dividend, divisor = operands
    times = np.rint(dividend.meant / divisor.meant)
    multiple = _propagated(np.multiply, [Estimate(times, exact), divisor])
    divides = _compare(np.equal, dividend, multiple)
    plain = operation(dividend.meant, divisor.meant)
    if operation is np.floor_divide:
        return Estimate(np.where(divides, times, plain), exact)
    error = np.where(divides | ~np.isfinite(plain), 0.0, dividend.error + multiple.error)
    return Estimate(np.where(divides, 0.0, plain), error)
