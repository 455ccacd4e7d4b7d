"""Derivatives of a user's NumPy function in its parameters, to near machine precision.

The complex step is exact where the function is analytic, and silently wrong where it is not (abs,
float(), a NaN from 0 to a complex power). So it is checked against a central difference, and
entries that fail take extrapolated differences instead.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from oedcone.core.linalg import EPS, Array

Function = Callable[[Sequence[Any]], Array]
TINY = 1e-40


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's value, or NaN where it fails: the argument is one that we made up."""
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return function(*arguments)
    except Exception:
        return np.nan


def jacobian(function: Function, theta: Array) -> tuple[Array, Array]:
    """The value at `theta`, and its derivatives along a new last axis."""
    with np.errstate(all="ignore"):
        value = function(list(theta))
        return value, np.stack([_partial(function, theta, j, value) for j in range(len(theta))], -1)


def _partial(function: Function, theta: Array, j: int, value: Array) -> Array:
    def at(shift: Any) -> Array:
        moved = [*theta[:j], theta[j] + shift, *theta[j + 1 :]]
        return np.broadcast_to(attempt(function, moved), value.shape)

    def central(step: float) -> Array:
        step = (theta[j] + step) - theta[j]
        return np.asarray((at(step) - at(-step)) / (2 * step))

    scale = abs(theta[j]) or 1.0
    stepped = at(1j * TINY * scale)
    exact = np.where(np.isfinite(stepped), stepped.imag / (TINY * scale), np.nan)
    noise = 8 * EPS * np.abs(np.where(np.isfinite(value), value, 0.0)).max(axis=0)
    rough = central(1e-6 * scale)
    if (np.abs(exact - rough) <= 1e-7 * np.abs(rough) + noise / (1e-6 * scale)).all() and (
        np.abs(exact).max() * scale > 1e8 * np.max(noise)
    ):
        return exact
    best, error = _extrapolated(
        central, scale * 2.0 ** (-32 if theta[j] else -52), max(scale, 1.0), noise
    )
    return np.where(
        np.abs(exact - best) > 10 * error + 1e-9 * np.abs(best),
        best,
        np.where(np.isnan(exact), best, exact),
    )


def _extrapolated(
    central: Callable[[float], Array], step: float, last: float, noise: Array
) -> tuple[Array, Array]:
    """Sixth-order Richardson estimates at doubling steps: per entry the best, and its error.

    A larger step must agree with the smaller ones, since far away a function may look flat.
    """
    near, middle = central(step), central(2 * step)
    best, error = np.full(near.shape, np.nan), np.full(near.shape, np.inf)
    while step < last:
        far = central(4 * step)
        fourth = (4 * near - middle) / 3
        sixth = fourth + (fourth - (4 * middle - far) / 3) / 15
        doubt = np.abs(sixth - fourth) + noise / step
        better = (doubt < error) & ~(np.abs(sixth - best) > 100 * error)
        best, error = np.where(better, sixth, best), np.where(better, doubt, error)
        near, middle, step = middle, far, 2 * step
    return best, error
