"""Differentiate a user's NumPy function in its parameters.

The first choice is the complex step, f′(θ) ≈ Im f(θ + ih) / h. It subtracts nothing, so h can be
tiny and the result is exact up to rounding. But it needs an analytic function, and is silently
wrong for others: those that use abs() or float(), or raise 0 to a complex power.

It is therefore checked against the central difference D(h) = (f(θ + h) − f(θ − h)) / 2h. If the
check fails or is inconclusive, Richardson extrapolation gives a better difference:

    D₄(h) = (4 D(h) − D(2h)) / 3                has an error of order h⁴, and
    D₆(h) = D₄(h) + (D₄(h) − D₄(2h)) / 15       has an error of order h⁶.

The best h depends on the noise in f, which is measured, since f may round its values or come from
an iteration. Each entry then keeps its complex-step value unless D₆ contradicts it. At a kink the
result lies between the two slopes. At a jump there is no derivative, and the error says so.

A function may have a branch for a limit, as in `if np.isclose(ka, ke)`, whose value is right but
whose slope is not. Short steps stay inside it, so a long step looks for the curve around it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from oedcone.core.linalg import EPS, Array
from oedcone.language.models.silence import silenced

T = TypeVar("T")

ParameterValues: TypeAlias = Sequence[complex] | Array
"""A value for each parameter. They are real, except during a complex step."""

COMPLEX_STEP = 1e-40
"""h relative to the parameter. The error, of order h², is then far below rounding."""

ROUNDING = 8 * EPS
"""The rounding error assumed in the function's values, relative to the largest of them."""

CHECK_STEP = 1e-6
"""The relative step of the checking difference, near the EPS^(1/3) at which it is most accurate."""

CHECK_TOLERANCE = 1e-7
"""The relative disagreement with that difference that passes, on top of its rounding error."""

MIN_SIGNAL_TO_NOISE = 1e8
"""The check counts only if the parameter's effect is this many times the rounding error. A smaller
effect drowns in the checking difference, with which a wrong derivative would agree as well."""

FIRST_STEP = 2.0**-32
"""The smallest relative step of the extrapolation, for functions with a kink close to θ."""

FIRST_STEP_FROM_ZERO = 2.0**-52
"""The same for a parameter of 0, whose natural size is unknown and may be far below 1."""

MAX_JUMP = 100
"""An estimate from a longer step may differ from the best so far by this many times the latter's
error. Seen from far away a function can look flat, which feigns a small error."""

OVERRULE_ERRORS = 10
OVERRULE_TOLERANCE = 1e-9
"""D₆ replaces a complex-step value that is off by more than OVERRULE_ERRORS times D₆'s estimated
error plus this share of its size. Closer than that, the complex step is the more accurate."""

NOISE_OFFSETS = np.array([3.0, 5.0, 8.0, 12.0, 17.0, 23.0])
NOISE_MARGIN = 4
"""Noise is this many times the largest miss of a parabola through f at these multiples of a short
step. They are uneven, so that they cannot keep time with the stairs of a rounded function."""

SHORTEST_STEP_SHARE = 2.0**-8
"""The step for measuring noise and for finding jumps, as a share of the extrapolation's first."""

NOISE_STEP_GROWTH = 16
LONGEST_NOISE_STEP = 2.0**-8
"""While f stays flat, the step for its noise grows by this factor, up to this relative size."""

LONG_STEP = 2.0**-8
"""The relative step that leaves the branch for a limit."""

BRANCH_GAP = 0.02
"""Slopes over the long step and at θ that differ by this share may be those of two branches."""

SMOOTH_ERROR = 1e-5
"""The curve around a branch counts as smooth if its slope is known to this share."""

TRUSTED_ERROR = 1e-3
"""A derivative is doubted if its error may exceed this share of the largest of its kind. An error
of that size changes efficiencies by about as much."""


class Derivatives(NamedTuple):
    """A function's value, and arrays that broadcast to it with a last axis for the parameters."""

    value: Array
    jacobian: Array

    error: Array
    """The estimated error of the differences. It is 0 where they confirm the complex step."""

    is_exact: Array
    """Where the complex step stands, and the function shows neither noise nor a jump."""

    def doubtful(self, sizes: Array) -> Array:
        """Where a derivative cannot be trusted, beside others of these sizes."""
        is_defined = np.isfinite(self.jacobian) & np.isfinite(self.value)[..., None]
        return np.asarray(is_defined & ~self.is_exact & (self.error > TRUSTED_ERROR * sizes))


def attempt(function: Callable[..., T], *arguments: object) -> T | float:
    """Return the function's value, or NaN if it fails.

    This is for arguments that we made up, such as complex ones: a failure is not the user's fault.
    """
    try:
        with silenced():
            return function(*arguments)
    except Exception:
        return np.nan


def value_and_jacobian(
    function: Callable[[ParameterValues], Array], theta: Array
) -> tuple[Array, Array]:
    """Return the value at `theta`, and its partial derivatives along a new last axis."""
    return differentiate(function, theta)[:2]


def differentiate(function: Callable[[ParameterValues], Array], theta: Array) -> Derivatives:
    """Return the value and the partial derivatives at `theta`, with their accuracy."""
    with np.errstate(all="ignore"):
        value = function(list(theta))
        partials = [_partial_derivative(function, theta, j, value) for j in range(len(theta))]
    parts = zip(*partials, strict=True)
    return Derivatives(value, *(np.stack(np.broadcast_arrays(*part), -1) for part in parts))


def _partial_derivative(
    function: Callable[[ParameterValues], Array], theta: Array, j: int, value: Array
) -> tuple[Array, Array, Array]:
    """Return parameter j's part of the `Derivatives`. `value` is the function's at `theta`."""

    def shifted_value(shift: complex) -> Array:
        shifted = [*theta[:j], theta[j] + shift, *theta[j + 1 :]]
        return np.broadcast_to(attempt(function, shifted), value.shape)

    def central_difference(step: float) -> Array:
        step = (theta[j] + step) - theta[j]  # The step as it is after rounding.
        return np.asarray((shifted_value(step) - shifted_value(-step)) / (2 * step))

    scale = abs(theta[j]) or 1.0
    slope, error, is_exact = _local_slope(shifted_value, central_difference, theta[j], value)
    # Close to a tie of two parameters, cancellation spoils short steps outside the branch too.
    is_tied = not is_exact.all() and np.isclose(theta, theta[j], CHECK_STEP, 0).sum() > 1
    around = _slope_around_branch(shifted_value, value, slope, scale, is_tied)
    if around is None:
        return slope, error, is_exact
    return around, SMOOTH_ERROR * np.abs(around), np.array(False)


def _slope_around_branch(
    shifted_value: Callable[[complex], Array],
    value: Array,
    slope: Array,
    scale: float,
    is_tied: bool,
) -> Array | None:
    """Return the slope of the smooth curve through f(θ), if a narrow branch at θ hides it."""
    h = LONG_STEP * scale
    forward = (shifted_value(h) - value) / h
    size = np.abs(forward).max(axis=0)
    gap = BRANCH_GAP * size + ROUNDING * np.abs(value).max(axis=0) / (CHECK_STEP * scale)
    if not is_tied and not ((np.abs(forward - slope) > gap) & (size > 0)).any():
        return None
    sides = [(shifted_value(k * h), shifted_value(-k * h), k * h) for k in (1, 2, 4)]
    at_h, at_2h, at_4h = ((above - below) / (2 * step) for above, below, step in sides)
    fourth_order = (4 * at_h - at_2h) / 3
    correction = (fourth_order - (4 * at_2h - at_4h) / 3) / 15
    around = np.asarray(fourth_order + correction)
    centre = (4 * (sides[0][0] + sides[0][1]) - sides[1][0] - sides[1][1]) / 6
    is_smooth = (np.abs(correction) <= SMOOTH_ERROR * size) & (np.abs(centre - value) <= gap * h)
    if not is_smooth.all():
        return None
    if not (np.abs(around - slope) > gap).any():
        return around if is_tied else None
    # A branch ends abruptly. A feature that is narrow but real passes through slopes in between.
    step = CHECK_STEP * scale
    while step < h:
        found = (shifted_value(step) - shifted_value(-step)) / (2 * step)
        if not (np.minimum(np.abs(found - slope), np.abs(found - around)) <= gap).all():
            return None
        step *= 2
    return around


def _local_slope(
    shifted_value: Callable[[complex], Array],
    central_difference: Callable[[float], Array],
    parameter: float,
    value: Array,
) -> tuple[Array, Array, Array]:
    """Return the slope that short steps show, its error, and where it is exact."""
    scale = abs(parameter) or 1.0
    stepped = shifted_value(1j * COMPLEX_STEP * scale)
    complex_step = np.where(np.isfinite(stepped), stepped.imag / (COMPLEX_STEP * scale), np.nan)
    noise = ROUNDING * np.abs(np.where(np.isfinite(value), value, 0.0)).max(axis=0)

    difference = central_difference(CHECK_STEP * scale)
    allowed = CHECK_TOLERANCE * np.abs(difference) + noise / (CHECK_STEP * scale)
    agrees = (np.abs(complex_step - difference) <= allowed).all()
    if agrees and np.abs(complex_step).max() * scale > MIN_SIGNAL_TO_NOISE * np.max(noise):
        return complex_step, np.array(0.0), np.array(True)

    first_step = scale * (FIRST_STEP if parameter else FIRST_STEP_FROM_ZERO)
    shortest = 2.0 ** np.floor(np.log2(SHORTEST_STEP_SHARE * first_step))
    measured = _noise(lambda shift: shifted_value(shift) - value, shortest, scale)
    is_noisy, noise = measured > NOISE_MARGIN * noise, np.maximum(noise, measured)
    extrapolated, error = _richardson(central_difference, first_step, max(scale, 1.0), noise)
    # Over the shortest step, a continuous function changes as its slope says.
    unexplained = np.abs(central_difference(shortest) - extrapolated)
    jumps = unexplained > OVERRULE_ERRORS * (error + noise / shortest)
    error = np.where(jumps, unexplained, error)
    allowed = OVERRULE_ERRORS * error + OVERRULE_TOLERANCE * np.abs(extrapolated)
    contradicted = np.abs(complex_step - extrapolated) > allowed
    stands = ~contradicted & ~np.isnan(complex_step)
    is_exact = stands & ~is_noisy & ~jumps & np.isfinite(error)
    return np.where(stands, complex_step, extrapolated), error, is_exact


def _noise(change: Callable[[float], Array], step: float, scale: float) -> Array:
    """Measure the noise of each response, from the `change` of f under shifts of a parameter.

    The shifts are the shortest under which f changes at all, so that its curvature plays no part.
    Noise shows on both sides of θ and a kink on one only, so the quieter side counts.
    """
    parabolas = np.vander(NOISE_OFFSETS, 3)
    miss = np.eye(len(NOISE_OFFSETS)) - parabolas @ np.linalg.pinv(parabolas)
    noise: Array = np.array(np.nan)
    while np.isnan(noise).any() and step <= LONGEST_NOISE_STEP * scale:
        reach = NOISE_OFFSETS[-1] * step
        moves = (np.minimum(np.abs(change(reach)), np.abs(change(-reach))) > 0).any(axis=0)
        if (moves & np.isnan(noise)).any():
            sides = [[change(side * step * k) for k in NOISE_OFFSETS] for side in (1, -1)]
            misses = [np.abs(np.tensordot(miss, side, 1)).max(axis=0) for side in sides]
            largest = np.nan_to_num(np.minimum(*misses), posinf=0).max(axis=0)
            noise = np.where(moves & np.isnan(noise), NOISE_MARGIN * largest, noise)
        step *= NOISE_STEP_GROWTH
    return np.asarray(np.nan_to_num(noise))


def _richardson(
    central_difference: Callable[[float], Array], step: float, last_step: float, noise: Array
) -> tuple[Array, Array]:
    """Compute D₆ at doubling steps. Return each entry's best estimate, and its estimated error."""
    at_h = central_difference(step)
    at_2h = central_difference(2 * step)
    best = np.full(at_h.shape, np.nan)
    best_error = np.full(at_h.shape, np.inf)
    while step < last_step:
        at_4h = central_difference(4 * step)
        fourth_order = (4 * at_h - at_2h) / 3
        sixth_order = fourth_order + (fourth_order - (4 * at_2h - at_4h) / 3) / 15
        error = np.abs(sixth_order - fourth_order) + noise / step
        jumps = np.abs(sixth_order - best) > MAX_JUMP * best_error
        better = (error < best_error) & ~jumps
        best = np.where(better, sixth_order, best)
        best_error = np.where(better, error, best_error)
        at_h, at_2h = at_2h, at_4h
        step = 2 * step
    return best, best_error
