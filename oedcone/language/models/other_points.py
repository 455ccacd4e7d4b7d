"""Notice a function whose value at a point depends on the other points by a slip.

Functions get all the points at once, so `y.sum()` and `np.sum([u, v])` add over the points as well
as over the states or terms that were meant. A summary of one factor, as in `x - x.mean()`, is no
slip, and is left to pointwise.py.
"""

from collections.abc import Callable, Mapping
from itertools import combinations

import numpy as np

from oedcone.core.linalg import Array
from oedcone.errors import SpecificationWarning
from oedcone.language.models.careful import differ
from oedcone.language.models.derivatives import attempt
from oedcone.language.models.forward_sensitivities import uneven
from oedcone.language.models.user_functions import UserFunction, at_rows
from oedcone.tracebacks import warn

TRIAL_POINTS = 7
"""So many points are tried, spread over those at hand."""

MOVES = (0.3, 3.0)
"""Values are multiplied by these, so that both a minimum and a maximum change."""

NUDGE = 1e-7
"""A relative change this small has next to no effect, unless the function is noisy."""


def check_mean(
    mean: UserFunction, columns: Mapping[str, Array], m: int, theta: Mapping[str, complex]
) -> None:
    """Warn if the mean at a point takes in a summary of the parameters' effects at the others."""
    sample = _sample(columns, m)

    def at(changed: Mapping[str, object]) -> Array:
        return mean.responses({**sample, **theta, **changed}, TRIAL_POINTS)

    def alone(point: int) -> Array:
        return mean.responses({**_sample_at(sample, point), **theta}, 1)

    together = attempt(at, {})
    if isinstance(together, float):
        return
    if not any(differ(together[j], attempt(alone, j)) for j in (0, TRIAL_POINTS // 2, -1)):
        return

    def spreads(name: str) -> bool:
        # With a value of the parameter for each point, we can change it at the other points only.
        values = np.full(TRIAL_POINTS, theta[name] or 1.0)
        return _reaches_other_points(lambda moved: at({name: moved}), values)

    if any(map(spreads, theta)):
        _warn(mean, "through the parameters")
    elif not mean.watch({**sample, **theta}).summarises_column and _pools_factors(at, sample):
        _warn(mean, "through a summary of several factors together")


def is_meant_for_one_time(observe: UserFunction, values: Mapping[str, object], y: Array) -> bool:
    """Whether an observation summarises the states, and so must get one time at a time.

    One that summarises a state over the times, as `y[0] / y[0].max()` does, gets a warning.
    """
    sample = _sample(values, y.shape[1])
    sizes = np.nan_to_num(np.abs(y).max(axis=1, keepdims=True))
    shares = uneven(len(y) * TRIAL_POINTS).reshape(len(y), -1) / 2
    states = np.where(sizes > 0, sizes, 1.0) * shares

    def together(moved: Array) -> Array:
        return observe.responses(sample, TRIAL_POINTS, moved)

    def alone(moved: Array) -> Array:
        return observe.responses(_sample_at(sample, 0), 1, moved[:, :1])

    if not _reaches_other_points(together, states):
        return False
    first, second = attempt(alone, states), attempt(alone, states[:, ::-1] ** 2)
    if differ(first, second) and not observe.watch(sample, states).summarises_column:
        return True
    _warn(observe, "through the states")
    return False


def _sample(values: Mapping[str, object], m: int) -> dict[str, object]:
    rows = np.linspace(0, m - 1, TRIAL_POINTS).round().astype(int)
    return {name: at_rows(value, rows) for name, value in values.items()}


def _sample_at(sample: Mapping[str, object], point: int) -> dict[str, object]:
    return {name: at_rows(value, np.array([point])) for name, value in sample.items()}


def _reaches_other_points(function: Callable[[Array], Array], values: Array) -> bool:
    """Whether a change of the values at some points, on their last axis, shows at the others."""
    before = attempt(function, values)
    is_odd = np.arange(TRIAL_POINTS) % 2 == 1
    for is_kept, move in ((kept, move) for kept in (is_odd, ~is_odd) for move in MOVES):
        after = attempt(function, np.where(is_kept, values, move * values))
        if isinstance(before, float) or isinstance(after, float) or before.shape != after.shape:
            return False
        if differ(before[is_kept], after[is_kept]):
            nudged = attempt(function, np.where(is_kept, values, (1 + NUDGE) * values))
            with np.errstate(all="ignore"):
                noise, change = (
                    np.nan_to_num(np.abs(a - before)[is_kept]) for a in (nudged, after)
                )
            return bool(noise.max() < np.sqrt(NUDGE) * change.max())
    return False


def _pools_factors(
    at: Callable[[Mapping[str, object]], Array], sample: Mapping[str, object]
) -> bool:
    """Whether an outlier at the first point moves the others alike in either of two factors."""
    numeric = {
        name: column
        for name, column in sample.items()
        if isinstance(column, np.ndarray) and column.dtype.kind == "f"
    }
    far = 1 + 2 * max((np.abs(column).max() for column in numeric.values()), default=0)

    def others(firsts: Mapping[str, float]) -> Array:
        return at({name: np.r_[first, numeric[name][1:]] for name, first in firsts.items()})[1:]

    for a, b in combinations(numeric, 2):
        for outlier in (far, -far):
            trials = ({a: 0.0, b: 0.0}, {a: outlier, b: 0.0}, {a: 0.0, b: outlier})
            neither, in_a, in_b = (attempt(others, firsts) for firsts in trials)
            if np.isfinite(in_a).all() and differ(neither, in_a) and not differ(in_a, in_b):
                return True
    return False


def _warn(function: UserFunction, how: str) -> None:
    warn(
        f"{function.what} at one point depends on the other points, {how}. It gets all the points"
        " at once, so np.sum([u, v]) or np.max([u, v]) runs over them too. For a value at each"
        " point, write u + v or np.maximum(u, v), or pass axis=0.",
        SpecificationWarning,
    )
