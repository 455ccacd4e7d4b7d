"""Call a user's function with factors and parameters by name."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from oedcone.core.linalg import Array
from oedcone.display.wording import show, unknown
from oedcone.errors import DesignError, SpecificationError
from oedcone.language.models.derivatives import jacobian


class ByName:
    """`names` are those of `known` that the function asks for, after `skip` leading arguments."""

    def __init__(self, function: Any, known: Collection[str], what: str, skip: int = 0) -> None:
        try:
            arguments = list(inspect.signature(function).parameters.values())[skip:]
        except (TypeError, ValueError):
            raise SpecificationError(f"{what} must be a function: got {show(function)}.") from None
        self.function, self.what = function, what
        self.names = [a.name for a in arguments if a.name in known]
        for argument in arguments:
            if argument.kind is argument.VAR_KEYWORD:
                self.names = list(known)
            elif argument.name not in known and argument.default is argument.empty:
                raise unknown(
                    "factor or parameter", argument.name, list(known), f" for {what.lower()}"
                )

    def __call__(self, values: Mapping[str, Any], *leading: Any) -> Any:
        try:
            return self.function(*leading, **{name: values[name] for name in self.names})
        except DesignError:
            raise
        except Exception as error:
            raise SpecificationError(
                f"{self.what} failed: {type(error).__name__}: {error}. It gets NumPy arrays, so"
                " write np.exp for math.exp and np.where for if."
            ) from error


def numbers(value: Any, what: str) -> Array:
    """A function's result as an array of floats, or of complex numbers during a complex step."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise TypeError
    except (TypeError, ValueError):
        raise SpecificationError(f"{what} must return numbers: got {show(value)}.") from None
    return array if array.dtype.kind == "c" else array.astype(float)


def gradients(function: Callable[..., Any], names: Sequence[str], thetas: Array) -> list[Array]:
    """The gradient of a scalar function of the parameters, in each scenario."""
    call = ByName(function, names, "The function in c()")
    found = []
    for theta in thetas:
        value, slope = jacobian(
            lambda at: numbers(call(dict(zip(names, at, strict=True))), call.what).reshape(-1),
            theta,
        )
        if (
            value.size != 1
            or value.dtype.kind == "c"
            or not np.isfinite([*value, *slope.ravel()]).all()
        ):
            raise SpecificationError(
                f"{call.what} must give one real number with a finite gradient, but gives"
                f" {show(value)} at {show(dict(zip(names, theta, strict=True)))}."
            )
        found.append(slope[0])
    return found
