"""Boluses and infusions: as the user declares them, and as the events of one integration."""

import numbers
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple, SupportsFloat, SupportsIndex, TypeAlias

import numpy as np

from oedcone.core.linalg import Array
from oedcone.display.wording import show, unknown
from oedcone.errors import SpecificationError
from oedcone.language.models.derivatives import ParameterValues, value_and_jacobian
from oedcone.language.models.user_functions import ModelFunction, UserFunction, as_numbers, by_name
from oedcone.tracebacks import public_class

Setting: TypeAlias = SupportsFloat | str | ModelFunction
"""A number, the name of a factor or a parameter, or a function of factors and parameters."""

SAME_TIME = 1e-12
"""Times that differ by this share count as equal, so that the third dose of one every 0.1 is given
by the time 0.3, although 3 × 0.1 is a little more."""

MAX_REPEATS = 10_000
"""The integration starts afresh at every dose, so more than this would take many minutes."""

REQUIREMENTS = {
    "amount": "a finite number",
    "duration": "a positive number",
    "time": "a number from 0 up",
    "every": "a positive number",
    "count": "a whole number from 0 up",
}


class Dose:
    """What `Bolus` and `Infusion` share: a state, and settings that are known at each run."""

    def __init__(
        self,
        size: dict[str, Setting],
        time: Setting,
        state: SupportsIndex,
        every: Setting | None,
        count: Setting | None,
    ) -> None:
        kind = type(self).__name__
        repeats = {"every": every, "count": count}
        self._settings = size | {"time": time} | {k: v for k, v in repeats.items() if v is not None}
        for name, value in self._settings.items():
            if isinstance(value, str) or callable(value):
                continue
            if not (isinstance(value, numbers.Real) and _is_valid(name, float(value))):
                raise SpecificationError(
                    f"The {name}= of {kind} must be {REQUIREMENTS[name]}, a name or a function:"
                    f" got {show(value)}."
                )
        if count is not None and every is None:
            raise SpecificationError(f"{kind} with count= needs every=, the time between doses.")
        if not isinstance(state, numbers.Integral) or isinstance(state, bool):
            raise SpecificationError(
                f"The state= of {kind} must be a position in y, such as 0: got {show(state)}."
            )
        self._state = int(state)

    def __repr__(self) -> str:
        (_, amount), *others = (self._settings | {"state": self._state}).items()
        shown = [f"{k}={show(v)}" for k, v in others if k == "count" or v != 0]
        return f"{type(self).__name__}({', '.join([show(amount), *shown])})"


@public_class
class Bolus(Dose):
    """A dose that is added to one state of an `ODE` model all at once.

    A measurement at the time of the dose is taken just after it. Each argument but `state` is a
    number, the name of a factor or a parameter, or a function of factors and parameters by name.

    Parameters
    ----------
    amount : float, str or callable
        What each dose adds to the state, in the units of the state.
    time : float, str or callable, default 0
        When the first dose is given.
    state : int, default 0
        The position in y of the state that receives the dose.
    every : float, str or callable, optional
        The time from one dose to the next. By default there is one dose.
    count : int, str or callable, optional
        The number of doses, if `every` is given. By default they never stop.

    Raises
    ------
    SpecificationError
        If a time is negative, `every` is not positive, or `count` is not a whole number.

    Examples
    --------
    Five daily doses, of which the body takes up an unknown share:

    >>> import oedcone as oed
    >>> model = oed.ODE(
    ...     lambda t, y, rate: [-rate * y[0]],
    ...     initial=[0],
    ...     theta={"rate": 0.25, "share": 0.8},
    ...     doses=[oed.Bolus(lambda dose, share: share * dose, every=24, count=5)],
    ... )
    >>> space = oed.Space.grid(dose=[100], time=range(96, 120))
    >>> oed.Problem(space, model, oed.D()).solve().design.table["time"].tolist()
    [96, 100]
    """

    def __init__(
        self,
        amount: Setting,
        *,
        time: Setting = 0,
        state: SupportsIndex = 0,
        every: Setting | None = None,
        count: Setting | None = None,
    ) -> None:
        super().__init__({"amount": amount}, time, state, every, count)


@public_class
class Infusion(Dose):
    """A dose that flows into one state of an `ODE` model at the rate `amount` / `duration`.

    Infusions that overlap add up. Each argument but `state` is a number, the name of a factor or a
    parameter, or a function of factors and parameters by name.

    Parameters
    ----------
    amount : float, str or callable
        What each infusion adds to the state in all, in the units of the state.
    duration : float, str or callable
        How long each infusion lasts.
    time : float, str or callable, default 0
        When the first infusion starts.
    state : int, default 0
        The position in y of the state that receives the dose.
    every : float, str or callable, optional
        The time from the start of one infusion to the start of the next. By default there is one.
    count : int, str or callable, optional
        The number of infusions, if `every` is given. By default they never stop.

    Raises
    ------
    SpecificationError
        If a time is negative, `duration` or `every` is not positive, or `count` is not a whole
        number.

    Examples
    --------
    The rate of elimination is best measured some time after an infusion of two hours has ended:

    >>> import oedcone as oed
    >>> model = oed.ODE(
    ...     lambda t, y, rate: [-rate * y[0]],
    ...     initial=[0],
    ...     theta={"rate": 0.25},
    ...     doses=[oed.Infusion(100, duration=2)],
    ... )
    >>> space = oed.Space.grid(time=range(13))
    >>> oed.Problem(space, model, oed.D()).solve().design.table["time"].tolist()
    [5]
    """

    def __init__(
        self,
        amount: Setting,
        duration: Setting,
        *,
        time: Setting = 0,
        state: SupportsIndex = 0,
        every: Setting | None = None,
        count: Setting | None = None,
    ) -> None:
        super().__init__({"amount": amount, "duration": duration}, time, state, every, count)


def read_doses(doses: object) -> tuple[Dose, ...]:
    """Check the `doses` of an `ODE`, which may be one dose or several."""
    listed = []
    for dose in doses if isinstance(doses, list | tuple) else [doses]:
        if not isinstance(dose, Dose):
            raise SpecificationError(
                f"doses must be a list of oed.Bolus and oed.Infusion: got {show(dose)}."
            )
        listed.append(dose)
    return tuple(listed)


class Event(NamedTuple):
    """A bolus, or the start or the end of an infusion.

    `time` and `size` each hold a value, followed by its scaled derivative in each parameter. The
    size of a bolus is its amount, and that of an infusion is its rate.
    """

    kind: Literal["bolus", "start", "end"]
    state: int
    time: Array
    size: Array


class FittedDose:
    """A dose whose settings are matched with the factors and parameters that are `known`."""

    def __init__(self, dose: Dose, known: Collection[str]) -> None:
        self._dose = dose
        self._functions: dict[str, UserFunction] = {}
        self.names: list[str] = []
        for name, value in dose._settings.items():
            if isinstance(value, str):
                if value not in known:
                    raise unknown("factor or parameter", value, list(known), f" for {dose}")
                self.names.append(value)
            elif callable(value):
                self._functions[name] = UserFunction(value, known, f"The {name}= of {dose}")
                self.names += self._functions[name].names

    def events(
        self,
        condition: Mapping[str, object],
        parameters: Sequence[str],
        theta: Array,
        scales: Array,
        states: int,
        end: float,
    ) -> Iterator[Event]:
        """Yield the events of the doses that begin by the time `end`, in a system of `states`."""
        state = self._dose._state
        if not -states <= state < states:
            raise SpecificationError(
                f"{self._dose} goes into y[{state}], but the last state is y[{states - 1}]."
            )
        found = {
            name: self._setting(name, condition, parameters, theta) * np.append(1, scales)
            for name in self._dose._settings
        }
        amount, duration = found["amount"], found.get("duration")
        for time in self._times(found, end):
            if duration is None:
                yield Event("bolus", state, time, amount)
            else:
                rate = amount / duration[0]
                rate[1:] -= rate[0] * duration[1:] / duration[0]  # The quotient rule.
                yield Event("start", state, time, rate)
                yield Event("end", state, time + duration, rate)

    def _times(self, settings: dict[str, Array], end: float) -> list[Array]:
        """List the times at which the doses begin."""
        first, every = settings["time"], settings.get("every")
        if every is None:
            return [first]
        count = np.floor((end * (1 + SAME_TIME) - first[0]) / every[0]) + 1
        if "count" in settings:
            count = min(count, settings["count"][0])
        if count > MAX_REPEATS:
            raise SpecificationError(
                f"{self._dose} is given {count:,.0f} times by the time {end:g}, and the limit is"
                f" {MAX_REPEATS:,}. Is every= in the units of the time?"
            )
        return [first + repeat * every for repeat in range(int(count))]

    def _setting(
        self, name: str, condition: Mapping[str, object], parameters: Sequence[str], theta: Array
    ) -> Array:
        """Return a setting's value, followed by its derivative in each parameter."""
        setting, what = self._dose._settings[name], f"The {name}= of {self._dose}"
        function = self._functions.get(name)

        def evaluate(values: ParameterValues) -> Array:
            known = {**condition, **by_name(parameters, values)}
            given = known[setting] if isinstance(setting, str) else setting
            return as_numbers(function(known) if function else given, what).reshape(-1)

        used = function.names if function else [setting]
        if any(parameter in used for parameter in parameters):
            value, jacobian = value_and_jacobian(evaluate, theta)
        else:
            value, jacobian = evaluate(theta), np.zeros((1, len(theta)))
        if value.size != 1 or value.dtype.kind == "c" or not _is_valid(name, value[0]):
            shown = show(value[0] if value.size == 1 else value)
            raise SpecificationError(f"{what} must be {REQUIREMENTS[name]}: got {shown}.")
        if not np.isfinite(jacobian).all():
            raise SpecificationError(f"{what} has no finite derivative in the parameters.")
        return np.append(value, jacobian)


def _is_valid(name: str, value: float) -> bool:
    """Whether a value meets the requirement of the setting with this name."""
    if not np.isfinite(value):
        return False
    if name in ("duration", "every"):
        return value > 0
    return name == "amount" or (value >= 0 and (name == "time" or value == round(value)))
