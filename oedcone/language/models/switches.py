"""Find where the right-hand side g jumps, and carry the sensitivities across.

Suppose that g jumps from g₋ to g₊ at a time τ, because t or y passes a threshold. The state is
continuous there. But a change of θ that delays the switch by dτ leaves g₋ in force for that much
longer, so the sensitivities jump:

    Sⱼ(τ+) = Sⱼ(τ−) − (g₊ − g₋) sⱼ ∂τ/∂θⱼ.

We do not see the user's threshold, only values of g. So τ is found by subdividing an interval, and
∂τ/∂θⱼ by finding the switch again on the neighbouring solutions, y ± h Sⱼ at θ ± h sⱼ eⱼ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from oedcone.core.linalg import EPS, Array
from oedcone.language.models.forward_sensitivities import SensitivityEquations

CELLS = 8
"""Each round of the search for a jump divides the interval into this many cells."""

MIN_ROUNDS = 4
MAX_ROUNDS = 18
"""The search goes on until the time is known to rounding, within these bounds."""

PERSISTENCE = (0.0, 0.2, 0.5, 0.9)
"""The share of its height that a jump must keep in the first, second, third and later rounds. What
is continuous shrinks with the cells. The first rounds allow for curvature on top of a jump."""

ROUNDING = 1e-11
"""A change in g below this share of its terms may be rounding error."""

MARGIN = 32 * EPS
"""Jumps within this share of t count as one, such as those of `t < 1` and `t > 1`."""

NEIGHBOURS = ((1e-6, 1e-3), (1e-8, 1e-3), (1e-8, 0.25))
"""The step h to a neighbouring solution, and the share of the jump by which g may drift on the way.
They are tried in turn: the first is the most accurate, and the last serves for a slight jump."""

MAX_DELAY = 1e4
"""A neighbour's switch is sought within this many times h times the span of the integration."""


class Jump(NamedTuple):
    """A jump of g by `height`, between the shares `before` and `after` of the way along a line."""

    before: float
    after: float
    height: Array


def find_jump(
    equations: SensitivityEquations,
    t: float,
    y: Array,
    duration: float,
    change: Array,
    negligible: Array,
) -> Jump | None:
    """Look for a jump of g on the line from (t, y) to (t + duration, y + change).

    A jump does not count if each of its entries is below that of `negligible`.
    """

    def sample(low: float, high: float) -> tuple[list[float], Array]:
        shares = [low + (high - low) * cell / CELLS for cell in range(CELLS)] + [high]
        return shares, np.array([equations.trial(t + s * duration, y + s * change) for s in shares])

    shares, values = sample(0.0, 1.0)
    floor = negligible + ROUNDING * (equations.term_sizes(t, y) + np.abs(values).max(axis=0))
    last_height = 0.0
    for rounds in range(1, MAX_ROUNDS + 1):
        steps = values[1:] - values[:-1]
        heights = np.abs(steps - np.sort(steps, axis=0)[CELLS // 2]) / floor
        cell = int(heights.max(axis=1).argmax())
        height = heights[cell].max()
        if not height > max(1, PERSISTENCE[min(rounds, len(PERSISTENCE)) - 1] * last_height):
            return None
        low, high, last_height = shares[cell], shares[cell + 1], height
        if rounds >= MIN_ROUNDS and (high - low) * duration <= EPS * t:
            break
        shares, values = sample(low, high)
    margin = MARGIN * t / duration
    shares, values = sample(low - margin, high + margin)
    heights = values[-1] - values[0]
    return Jump(shares[0], shares[-1], np.where(np.abs(heights) > floor, heights, 0.0))


def sensitivity_jumps(
    equations: SensitivityEquations, t: float, z: Array, slope: Array, height: Array, span: float
) -> Array | None:
    """Return the jump of each Sⱼ at a switch, or None if the neighbours have no such switch.

    The state arrives with the derivative `slope`, and g jumps by `height`.
    """

    def delay(j: int, h: float, drift: float) -> Array:
        y, arguments = z[0] + h * z[1 + j], equations.moved(j, h)
        return _weighted_delay(
            lambda u: equations.trial(t + u, y + u * slope, arguments),
            height,
            np.where(height == 0, np.inf, drift * np.abs(height)),
            EPS * max(t, abs(h) * span),
            MAX_DELAY * abs(h) * span,
        )

    jumps = []
    for j in range(len(z) - 1):
        tries = ((delay(j, -h, drift) - delay(j, h, drift)) / (2 * h) for h, drift in NEIGHBOURS)
        jump = next((each for each in tries if np.isfinite(each).all()), None)
        if jump is None:
            return None
        jumps.append(jump)
    return np.array(jumps)


def _weighted_delay(
    g: Callable[[float], Array], height: Array, drift: Array, resolution: float, reach: float
) -> Array:
    """Return the sum of height × position over the jumps of g near 0, or NaN if none is in reach.

    The jumps must add up to `height`. There are several where switches coincide at θ, and come
    apart at its neighbours. A change by less than `drift` is not a jump.
    """

    def total(low: float, at_low: Array, high: float, at_high: Array) -> Array:
        if not (np.abs(at_high - at_low) > drift).any():
            return np.zeros(len(height))
        middle = (low + high) / 2
        if high - low <= resolution or not low < middle < high:
            return np.where(height == 0, 0.0, (at_high - at_low) * middle)
        at_middle = g(middle)
        return total(low, at_low, middle, at_middle) + total(middle, at_middle, high, at_high)

    width = first_width = 4 * MARGIN / EPS * resolution
    while width < reach:
        before, after = g(-width), g(width)
        if (np.abs(after - before - height) <= drift).all():
            stays = width == first_width
            return np.zeros(len(height)) if stays else total(-width, before, width, after)
        width *= CELLS
    return np.full(len(height), np.nan)
