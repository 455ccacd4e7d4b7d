"""Call a user's function with factors and parameters by name, and read what it returns."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from oedcone.core.linalg import Array
from oedcone.display.wording import show, unknown
from oedcone.errors import DesignError, SpecificationError
from oedcone.language.models.derivatives import ParameterValues, value_and_jacobian

NestedArrays: TypeAlias = ArrayLike | Sequence[object] | Mapping[str, object]
"""Numbers or arrays, alone or in tuples, lists and dicts to any depth."""

ModelFunction: TypeAlias = Callable[..., NestedArrays]
"""A NumPy function whose arguments are named after factors and parameters."""


class UserFunction:
    """A function that is passed those of the `known` factors and parameters that it names.

    `what` is the function's role, such as "The mean function", and starts its error messages. The
    first `positional` arguments, such as the t and y of an ODE, are not matched by name.
    """

    def __init__(
        self, function: object, known: Collection[str], what: str, positional: int = 0
    ) -> None:
        self._function = cast("Callable[..., object]", function)
        try:
            arguments = list(inspect.signature(self._function).parameters.values())[positional:]
        except (TypeError, ValueError):
            raise SpecificationError(f"{what} must be a function: got {show(function)}.") from None
        self.what = what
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
            return self._function(*positional, **{name: values[name] for name in self.names})
        except DesignError:
            raise
        except Exception as error:
            raise SpecificationError(
                f"{self.what} failed: {type(error).__name__}: {error}. It gets NumPy arrays, so"
                " write np.exp for math.exp and np.where for if."
            ) from error


def by_name(parameters: Sequence[str], values: ParameterValues) -> dict[str, complex]:
    """Pair the names of the parameters with their values."""
    return dict(zip(parameters, values, strict=True))


def as_numbers(value: object, what: str) -> Array:
    """Convert a function's result to floats. The complex numbers of a complex step are kept."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise TypeError
    except (TypeError, ValueError):
        raise SpecificationError(f"{what} must return numbers: got {show(value)}.") from None
    return array if array.dtype.kind == "c" else array.astype(float)


def points_first(value: object, m: int, what: str) -> Array:
    """Convert a function's result at m points to one array whose first axis is the points.

    Each level of tuples, lists or dicts becomes a further axis, and a constant is repeated.
    """
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, tuple | list) and value:
        return np.stack([points_first(part, m, what) for part in value], axis=1)
    array = as_numbers(value, what)
    if array.ndim == 0:
        return np.full(m, array)
    if array.ndim > 1 and array.shape[-1] == m and array.shape[0] != m:
        array = np.moveaxis(array, -1, 0)
    if len(array) != m:
        raise SpecificationError(
            f"{what} must give a value for each of {m} points: got shape {array.shape}."
        )
    return array


def gradients(
    function: Callable[..., object], parameters: Sequence[str], thetas: Array
) -> list[Array]:
    """Differentiate a scalar function of the parameters at each row of `thetas`."""
    target = UserFunction(function, parameters, "The function in c()")

    def evaluate(theta: ParameterValues) -> Array:
        return as_numbers(target(by_name(parameters, theta)), target.what).reshape(-1)

    found = []
    for theta in thetas:
        value, jacobian = value_and_jacobian(evaluate, theta)
        is_real_scalar = value.size == 1 and value.dtype.kind != "c"
        if not is_real_scalar or not np.isfinite([*value, *jacobian.ravel()]).all():
            raise SpecificationError(
                f"{target.what} must give one real number with a finite gradient, but gives"
                f" {show(value)} at {show(by_name(parameters, theta))}."
            )
        found.append(jacobian[0])
    return found
