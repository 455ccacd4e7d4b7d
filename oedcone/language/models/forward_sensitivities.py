"""The differential equations for a state and for its derivatives in the parameters.

Let y′ = g(t, y, θ). The sensitivity of y to parameter j, scaled to have the units of y, is
Sⱼ = sⱼ ∂y/∂θⱼ, where sⱼ = |θⱼ|, or 1 if that is 0. The scaling lets one tolerance serve y and
every Sⱼ. Differentiating the equation in θⱼ gives the forward sensitivity equations

    Sⱼ′ = (∂g/∂y) Sⱼ + sⱼ ∂g/∂θⱼ = d/dh g(t, y + h Sⱼ, θ + h sⱼ eⱼ) at h = 0.

The last form is a derivative in the single variable h, so no Jacobian of g is needed. It is taken
by the complex step (see derivatives.py) or, if g is not analytic, by differences. What is
integrated is the matrix z, whose rows are y, S₁, …, Sₙ.

These equations hold wherever g is continuous. For its jumps, see switches.py.
"""

import dis
import types
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from oedcone.core.linalg import Array
from oedcone.display.wording import listing, show
from oedcone.errors import SpecificationError
from oedcone.language.models.derivatives import (
    COMPLEX_STEP,
    ParameterValues,
    attempt,
    value_and_jacobian,
)
from oedcone.language.models.doses import Event, FittedDose
from oedcone.language.models.user_functions import ModelFunction, UserFunction, as_numbers, by_name

DIFFERENCE_STEP = 1e-5
"""h in the differences. Their rounding error, EPS / h, is about 2e-11. The truncation error is of
order h⁴ for the central difference, and h² for the one-sided one."""

ONE_SIDED_RATIO = 100
"""If g bends this many times more on one side of a point than on the other, a jump or a kink lies
there, and the difference keeps to the other side."""

ANALYTIC_STEPS = (DIFFERENCE_STEP, 1e-7)
"""The complex step must agree with the difference at one of these steps. The second is for a g
that is analytic but very steep."""

ANALYTIC_RTOL = 1e-5
ANALYTIC_ROUNDING = 1e-14
"""They must agree to ANALYTIC_RTOL of each entry, plus ANALYTIC_ROUNDING / h of the terms of g."""

SMALLEST_RATE = 1e-250
"""Below this, the imaginary parts of the complex step may underflow."""

TERM_STEP = 1e-9
"""The relative change in t and y that reveals the size of the terms of g."""


class InitialValueProblem(NamedTuple):
    """The user's right-hand side g, initial state and doses, and the names of the parameters.

    `function` is g as the user wrote it, and `rhs` is the same matched with names.
    """

    function: ModelFunction
    rhs: UserFunction
    initial: UserFunction | Array
    doses: tuple[FittedDose, ...]
    parameters: tuple[str, ...]


class NotAnalyticError(Exception):
    """The complex step does not work for this right-hand side."""


def parameter_scales(theta: Array) -> Array:
    """Return the scale sⱼ of each parameter."""
    return np.where(theta == 0, 1.0, np.abs(theta))


def uneven(count: int) -> Array:
    """Return weights between 1 and 2 in no simple ratio, so that changes by them do not cancel."""
    return np.asarray(1 + np.sqrt(2 + np.pi * np.arange(count)) % 1)


def ignores_time(function: object) -> bool:
    """Whether the code of a plain function shows that it never reads its first argument."""
    if not isinstance(function, types.FunctionType) or function.__code__.co_argcount == 0:
        return False
    code = function.__code__
    revealing = {code.co_varnames[0], "locals", "vars", "eval", "exec"}
    arguments = (instruction.argval for instruction in dis.get_instructions(code))
    # One instruction can name two variables.
    names = (name for each in arguments for name in (each if isinstance(each, tuple) else [each]))
    return not any(isinstance(name, str) and name in revealing for name in names)


class SensitivityEquations:
    """The equations for z, at the values of the factors in `condition` and at one θ."""

    def __init__(
        self, problem: InitialValueProblem, condition: Mapping[str, object], theta: Array
    ) -> None:
        self.problem = problem
        self.theta = theta
        self.scales = parameter_scales(theta)
        self._condition = dict(condition)
        self._directions = np.diag(self.scales)  # Row j is sⱼeⱼ.
        self._nominal = self.arguments(theta)
        self._stepped = [self.moved(j, 1j * COMPLEX_STEP) for j in range(len(theta))]
        y, jacobian = value_and_jacobian(self._initial_state, theta)
        self.start = np.vstack([y, (jacobian * self.scales).T])
        if not y.size or not np.isfinite(self.start).all():
            raise self.failure(f"the initial state {show(y)} or its derivative is not finite")

    def events(self, end: float) -> list[Event]:
        """List the events of the doses, in order of time."""
        setting = (self._condition, self.problem.parameters, self.theta, self.scales)
        states = self.start.shape[1]
        events = [
            each for dose in self.problem.doses for each in dose.events(*setting, states, end)
        ]
        return sorted(events, key=lambda event: event.time[0])

    def arguments(self, theta: ParameterValues) -> dict[str, object]:
        """Return the factors and parameters that g takes."""
        values = self._condition | by_name(self.problem.parameters, theta)
        return {name: values[name] for name in self.problem.rhs.names}

    def moved(self, j: int, h: complex) -> dict[str, object]:
        """Return the arguments of g at θ + h sⱼ eⱼ."""
        return self.arguments(self.theta + h * self._directions[j])

    def g(self, t: float, y: Array, arguments: dict[str, object] | None = None) -> Array:
        """Return g, by default at θ."""
        arguments = arguments or self._nominal
        try:
            # The direct call takes a fraction of the time of the one that explains its errors.
            rates = np.array(self.problem.function(t, y, **arguments))
            if rates.dtype.kind == "f" and rates.shape == y.shape:
                return rates
        except Exception:
            pass
        rhs = self.problem.rhs
        rates = as_numbers(rhs(arguments, t, y), rhs.what).reshape(-1)
        if rates.shape != y.shape or rates.dtype.kind == "c":
            raise self.bad_rates(t, rates)
        return rates

    def trial(self, t: float, y: Array, arguments: dict[str, object] | None = None) -> Array:
        """Return g at a point that we made up, or NaN if it has no value there."""
        try:
            return self.g(t, y, arguments)
        except SpecificationError:
            return np.full(y.shape, np.nan)

    def rates(self, t: float, z: Array, complex_step: bool) -> Array:
        """Return z′, without the infusions."""
        rates = np.empty(z.shape)
        rates[0] = self.g(t, z[0].copy())
        rates[1:] = self._by_complex_step(t, z) if complex_step else self._by_differences(t, z)
        return rates

    def term_sizes(self, t: float, y: Array, arguments: dict[str, object] | None = None) -> Array:
        """Estimate the size of the terms of each entry of g, which sets its rounding error."""
        at, weights = (
            self.trial(t, y.copy(), arguments),
            uneven(len(y)) * (-1) ** np.arange(len(y)),
        )
        changes = [
            np.abs(self.trial(t * (1 + h), y * (1 + h * weights), arguments) - at)
            for h in (TERM_STEP, -TERM_STEP)
        ]
        # A switch may lie on one side, but not on both.
        return np.asarray(np.abs(at) + np.nan_to_num(np.fmin(*changes)) / TERM_STEP)

    def check_analytic(self, t: float, z: Array) -> None:
        """Raise `NotAnalyticError` unless the complex step agrees with a difference here."""
        by_complex_step = attempt(self._by_complex_step, t, z)
        agrees = np.zeros(z[1:].shape, bool)
        for h in ANALYTIC_STEPS:
            difference = self._by_differences(t, z, h)
            excess = np.abs(by_complex_step - difference) - ANALYTIC_RTOL * np.abs(difference)
            agrees |= excess <= SMALLEST_RATE
            for j in np.flatnonzero(~agrees.all(axis=1)).tolist():
                terms = self.term_sizes(t, z[0] + h * z[1 + j], self.moved(j, h))
                agrees[j] |= excess[j] <= ANALYTIC_ROUNDING * terms / h
            if agrees.all():
                return
        raise NotAnalyticError

    def failure(self, reason: str) -> SpecificationError:
        """Return the error for an integration that cannot go on."""
        values = self._condition | by_name(self.problem.parameters, self.theta)
        where = listing(f"{name}={show(value)}" for name, value in values.items())
        return SpecificationError(f"The equation cannot be integrated for {where}: {reason}.")

    def bad_rates(self, t: float, rates: Array) -> SpecificationError:
        """Return the error for a value of g that is not one finite number for each state."""
        states = self.start.shape[1]
        return self.failure(
            f"at t={t:g} the right-hand side gives {show(rates)} for {states} states"
        )

    def _initial_state(self, theta: ParameterValues) -> Array:
        initial = self.problem.initial
        if not isinstance(initial, UserFunction):
            return initial.reshape(-1)
        values = self._condition | by_name(self.problem.parameters, theta)
        return as_numbers(initial(values), initial.what).reshape(-1)

    def _by_complex_step(self, t: float, z: Array) -> Array:
        function = self.problem.function
        states = z[0] + (1j * COMPLEX_STEP) * z[1:]
        try:
            rates = [function(t, states[j], **each) for j, each in enumerate(self._stepped)]
            return np.array(rates, complex).imag.reshape(states.shape) / COMPLEX_STEP
        except Exception:
            raise NotAnalyticError from None

    def _by_differences(self, t: float, z: Array, h: float = DIFFERENCE_STEP) -> Array:
        at = self.g(t, z[0].copy())

        def change(step: float) -> Array:
            states = z[0] + step * z[1:]
            moved = [self.trial(t, y, self.moved(j, step)) for j, y in enumerate(states)]
            return np.asarray(np.subtract(moved, at))

        return _difference(change, h)


def _difference(change: Callable[[float], Array], h: float) -> Array:
    """Return the slope at 0 of a function that is 0 there, without reaching across a switch."""
    right, far_right, left, far_left = (change(step) for step in (h, 2 * h, -h, -2 * h))
    right_bend, left_bend = np.abs(far_right - 2 * right), np.abs(far_left - 2 * left)
    slope = (8 * (right - left) - far_right + far_left) / (12 * h)
    from_right, from_left = (4 * right - far_right) / (2 * h), (far_left - 4 * left) / (2 * h)
    slope = np.where(right_bend <= ONE_SIDED_RATIO * left_bend, slope, from_left)
    avoids_left = (left_bend > ONE_SIDED_RATIO * right_bend) | np.isnan(slope)
    return np.asarray(np.where(avoids_left, from_right, slope))
