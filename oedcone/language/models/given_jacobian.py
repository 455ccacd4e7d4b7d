"""Read the derivatives that a user has written, and compare them with differences of the mean.

For r responses and n parameters, the r·n derivatives at a point are listed either by parameter or
by response. The shape tells which, unless r = n or they come in one flat list. Then the order that
agrees with the differences is taken, and kept.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from oedcone.core.linalg import Array
from oedcone.display.blocks import counted
from oedcone.display.wording import listing
from oedcone.errors import SpecificationError
from oedcone.language.models.derivatives import (
    CHECK_STEP,
    OVERRULE_ERRORS,
    Derivatives,
    ParameterValues,
    attempt,
    differentiate,
)
from oedcone.language.models.user_functions import UserFunction, by_name

ANALYTIC_TOLERANCE = 1e-3
"""The relative disagreement that passes where the complex step is exact. It leaves room for a
jacobian that is itself a plain difference, or is computed in single precision."""

ROUGH_TOLERANCE = 0.03
"""The same elsewhere. The mean may then come from a coarse numerical method, whose slope is only
near that of the function which it stands for."""

SMALL_ENTRY_SHARE = 0.1
"""The tolerance applies to an entry's size plus this share of the largest size at any point, so
that a derivative may pass through 0."""


class Contradiction(NamedTuple):
    """An entry of the user's jacobian that the differences rule out."""

    point: int
    response: int | None
    """None if there is only one."""
    parameter: int
    given: float
    expected: float


class GivenJacobian:
    """A user's `jacobian`. It learns its order from `compare`, which must be called first."""

    def __init__(self, function: UserFunction, parameters: Sequence[str]) -> None:
        self._function = function
        self._parameters = parameters
        self._orders = {True, False}
        """Whether it lists by parameter: the answers that differences have not ruled out."""

    def at(self, columns: dict[str, Array], theta: Array, shape: tuple[int, ...]) -> Array:
        """Return the derivatives of a mean of shape (m, r), in shape (m, r, n)."""
        return next(iter(self._readings(columns, theta, shape).values()))

    def compare(
        self, columns: dict[str, Array], theta: Array, mean_at: Callable[[ParameterValues], Array]
    ) -> Contradiction | None:
        """Find the entry that differences contradict most, in the order that fits them best."""
        found = differentiate(mean_at, theta)
        if found.value.dtype.kind == "c":
            return None  # The model refuses such a mean.
        readings = self._readings(columns, theta, found.value.shape)
        with np.errstate(all="ignore"):
            allowed = _allowed(found, mean_at, theta)
            excess = {
                order: np.nan_to_num(np.abs(given - found.jacobian) / allowed)
                for order, given in readings.items()
            }
        misses = {order: np.count_nonzero(ratios > 1) for order, ratios in excess.items()}
        order = min(misses, key=misses.__getitem__)
        self._orders = {other for other in misses if misses[other] == misses[order]}
        if not misses[order]:
            return None
        point, response, j = map(int, np.unravel_index(excess[order].argmax(), allowed.shape))
        return Contradiction(
            point,
            response if allowed.shape[1] > 1 else None,
            j,
            readings[order][point, response, j],
            found.jacobian[point, response, j],
        )

    def _readings(
        self, columns: dict[str, Array], theta: Array, shape: tuple[int, ...]
    ) -> dict[bool, Array]:
        """The result in shape (m, r, n), in each possible order, the documented one first."""
        (m, r), n = shape, len(self._parameters)
        with np.errstate(all="ignore"):
            given, _ = self._function.at_points(columns | by_name(self._parameters, theta), m)
        if given.dtype.kind == "c":
            raise SpecificationError("The jacobian must give real numbers.")
        if given.size != m * r * n:
            raise SpecificationError(
                f"The jacobian must give {n} derivatives ({listing(self._parameters)})"
                f" for each of {counted(r, 'response')}: got {given.shape[1:]} per point."
            )
        readings = {True: given.reshape(m, n, r).mT, False: given.reshape(m, r, n)}
        if r != n and given.shape[1:] in ((n, r), (r, n)):
            is_by_parameter = given.shape[1] == n
            return {is_by_parameter: readings[is_by_parameter]}
        documented = not self._function.axis.has_row_per_point
        orders = (documented, not documented)
        return {order: readings[order] for order in orders if order in self._orders}


def largest_over_points(jacobian: Array) -> Array:
    """The largest finite size of the derivative of each response in each parameter."""
    return np.asarray(np.abs(np.where(np.isfinite(jacobian), jacobian, 0.0)).max(axis=0))


def _allowed(
    found: Derivatives, mean_at: Callable[[ParameterValues], Array], theta: Array
) -> Array:
    """How far a correct derivative may lie from the one that was found."""
    tolerance = np.where(found.is_exact, ANALYTIC_TOLERANCE, ROUGH_TOLERANCE)
    sizes = np.abs(found.jacobian) + SMALL_ENTRY_SHARE * largest_over_points(found.jacobian)
    kinks = [_change_of_slope(mean_at, theta, j, found.value) for j in range(len(theta))]
    return np.asarray(tolerance * sizes + OVERRULE_ERRORS * found.error + np.stack(kinks, -1))


def _change_of_slope(
    mean_at: Callable[[ParameterValues], Array], theta: Array, j: int, mean: Array
) -> Array:
    """The gap between the slopes on the two sides of θⱼ. At a kink, either slope is right."""
    step = CHECK_STEP * (abs(theta[j]) or 1.0)
    shift = step * np.eye(len(theta))[j]
    above, below = attempt(mean_at, theta + shift), attempt(mean_at, theta - shift)
    return np.asarray(np.abs(above + below - 2 * mean) / step)
