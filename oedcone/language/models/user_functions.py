"""Call a user's function with factors and parameters by name, and read what it returns."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import compress
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from oedcone.core.linalg import Array
from oedcone.display.wording import show, unknown
from oedcone.errors import DesignError, SpecificationError, SpecificationWarning
from oedcone.language.models.axes import PointsAxis, Reading, Rows
from oedcone.language.models.axes import as_numbers as as_numbers
from oedcone.language.models.careful import CarefulFunction, Record, watch
from oedcone.language.models.derivatives import ParameterValues, differentiate
from oedcone.language.quantities import is_numeric
from oedcone.tracebacks import warn

NestedArrays: TypeAlias = ArrayLike | Sequence[object] | Mapping[str, object]
"""Numbers or arrays, alone or in tuples, lists and dicts to any depth."""

ModelFunction: TypeAlias = Callable[..., NestedArrays]
"""A NumPy function whose arguments are named after factors and parameters."""

MOST_RESPONSES = 64
"""Responses and parameters are taken to be no more than this, where a function holds data of its
own for each candidate and so cannot be tried on other points. A longer axis is that of the points.
"""


class UserFunction:
    """A function that is passed those of the `known` factors and parameters that it names.

    `what` is the function's role, such as "The mean function", and starts its error messages. The
    first `positional` arguments, such as the t and y of an ODE, are not matched by name. A dict
    that it returns is read in `order`, if it has those keys.
    """

    def __init__(
        self,
        function: object,
        known: Collection[str],
        what: str,
        positional: int = 0,
        order: Sequence[str] = (),
    ) -> None:
        self._function = cast("Callable[..., object]", function)
        try:
            arguments = list(inspect.signature(self._function).parameters.values())[positional:]
        except (TypeError, ValueError):
            raise SpecificationError(f"{what} must be a function: got {show(function)}.") from None
        self._careful = CarefulFunction(self._function)
        self.what = what
        self.axis = PointsAxis(what, order)
        self.names = [argument.name for argument in arguments if argument.name in known]
        for argument in arguments:
            if argument.kind is argument.VAR_KEYWORD:
                self.names = list(known)
            elif argument.name not in known and argument.default is argument.empty:
                raise unknown(
                    "factor or parameter", argument.name, list(known), f" for {what.lower()}"
                )

    def __call__(self, values: Mapping[str, object], *positional: object) -> object:
        try:
            return self._careful(*positional, **{name: values[name] for name in self.names})
        except DesignError:
            raise
        except Exception as error:
            raise SpecificationError(
                f"{self.what} failed: {type(error).__name__}: {error}. It gets NumPy arrays, so"
                " write np.exp for math.exp and np.where for if."
            ) from error

    def watch(self, values: Mapping[str, object], *positional: object) -> Record:
        """Record what the function does with these arguments."""
        return watch(self._function, positional, {name: values[name] for name in self.names})

    def at_points(self, values: Mapping[str, object], m: int, *positional: Array) -> Reading:
        """Return the result at m points, as one array whose first axis is the points.

        The arrays among the arguments have the points on their last axis. The function gets copies
        of them, which it is free to change.
        """

        def call(rows: Rows) -> object:
            named = {name: at_rows(values[name], rows) for name in self.names}
            return self(named, *(at_rows(argument, rows) for argument in positional))

        return self.axis.read(call, m, is_distinctive=m > MOST_RESPONSES)

    def responses(self, values: Mapping[str, object], m: int, *positional: Array) -> Array:
        """Return the result of `at_points` as an m×r array, with a column for each response."""
        found, has_fixed_array = self.at_points(values, m, *positional)
        if has_fixed_array:
            raise SpecificationError(
                f"{self.what} must give a value for each of {m} points, but gives an array whose"
                " size does not follow them. Take the factors as arguments, and return several"
                " responses as a tuple."
            )
        return found.reshape(m, -1)


def as_argument(column: pd.Series) -> Array:
    """Copy a column to the array that a user's function gets, with numbers as floats."""
    return np.array(column.to_numpy(float, na_value=np.nan) if is_numeric(column) else column)


def at_rows(value: object, rows: Rows) -> object:
    """Copy these points from the last axis of an array. A single value stays as it is."""
    return value[..., rows].copy() if isinstance(value, np.ndarray) and value.ndim else value


def by_name(parameters: Sequence[str], values: ParameterValues) -> dict[str, complex]:
    """Pair the names of the parameters with their values."""
    return dict(zip(parameters, values, strict=True))


def gradients(
    function: Callable[..., object], parameters: Sequence[str], thetas: Array
) -> list[Array]:
    """Differentiate a scalar function of the parameters at each row of `thetas`."""
    target = UserFunction(function, parameters, "The function in c()")

    def evaluate(theta: ParameterValues) -> Array:
        return as_numbers(target(by_name(parameters, theta)), target.what).reshape(-1)

    found, doubts = [], []
    for theta in thetas:
        derivatives = differentiate(evaluate, theta)
        value, jacobian = derivatives[:2]
        is_real_scalar = value.size == 1 and value.dtype.kind != "c"
        if not is_real_scalar or not np.isfinite([*value, *jacobian.ravel()]).all():
            raise SpecificationError(
                f"{target.what} must give one real number with a finite gradient, but gives"
                f" {show(value)} at {show(by_name(parameters, theta))}."
            )
        found.append(jacobian[0])
        scales = np.where(theta == 0, 1.0, np.abs(theta))
        doubtful = derivatives.doubtful(np.abs(jacobian * scales).max() / scales)[0]
        doubts += [(name, theta) for name in compress(parameters, doubtful)]
    if doubts:
        name, theta = doubts[0]
        warn(
            f"{target.what} jumps or is noisy at {show(by_name(parameters, theta))}, so its"
            f" derivative in {name!r} cannot be trusted. Give c() the gradient as a vector.",
            SpecificationWarning,
        )
    return found
