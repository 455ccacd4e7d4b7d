"""Read the right-hand side of an equation as it was meant.

It may take the state before the time, as for `scipy.integrate.odeint`, and may add truth values.
It is called too often to be watched throughout, so it is tried at a made-up time and state.
"""

import inspect
from collections.abc import Mapping

import numpy as np

from oedcone.core.linalg import Array
from oedcone.language.models.careful import CountingFunction, rounding_decides, watch
from oedcone.language.models.derivatives import attempt
from oedcone.language.models.forward_sensitivities import uneven
from oedcone.language.models.user_functions import ModelFunction, NestedArrays

TIME_NAMES = ("t", "time")

TRIAL_SHARES = np.array([0.001, 0.1, 1.0]) / np.sqrt(2)
"""The shares of the last time that are tried. No switch is likely to lie exactly there."""


class StateFirst:
    """A right-hand side g(y, t), which is called as g(t, y). It can be pickled."""

    def __init__(self, function: ModelFunction) -> None:
        self._function = function

    def __call__(self, t: float, y: Array, /, **named: object) -> NestedArrays:
        return self._function(y, t, **named)


def takes_state_first(
    function: ModelFunction, time: str, start: Array, named: Mapping[str, object]
) -> bool:
    """Whether only its second argument is named as a time, and is not used as an array."""
    names = list(inspect.signature(function).parameters)[:2]
    if [name in (*TIME_NAMES, time) for name in names] != [False, True]:
        return False
    as_declared = attempt(lambda: np.size(np.asarray(function(1.0, start.copy(), **named))))
    swapped = attempt(lambda: np.size(np.asarray(function(start.copy(), 1.0, **named))))
    return swapped == len(start) or as_declared != len(start)


def with_truths_counted(
    function: ModelFunction, end: float, start: Array, named: Mapping[str, object]
) -> tuple[ModelFunction, bool]:
    """Return the function to integrate, and whether rounding decides a comparison in it."""
    y = start + uneven(len(start)) * (np.abs(start).max(initial=0) or 1.0) / np.e
    adds_truths = is_borderline = False
    for t in end * TRIAL_SHARES:
        record = watch(function, (t, y), named)
        adds_truths |= record.adds_truths
        is_borderline |= record.has_near_tie and rounding_decides(function, (t, y), named)
        if not record.compares:
            break
    counting: ModelFunction = CountingFunction(function)  # type: ignore[assignment]
    return counting if adds_truths else function, is_borderline
