"""Integrate a differential equation together with the derivatives of its solution.

Let y′ = g(t, y, θ). The sensitivity of y to parameter j, scaled to have the units of y, is
Sⱼ = sⱼ ∂y/∂θⱼ, where sⱼ = |θⱼ|, or 1 if that is 0. The scaling lets one tolerance serve y and
every Sⱼ. Differentiating the equation in θⱼ gives the forward sensitivity equations

    Sⱼ′ = (∂g/∂y) Sⱼ + sⱼ ∂g/∂θⱼ = d/dh g(t, y + h Sⱼ, θ + h sⱼ eⱼ) at h = 0.

The last form is a derivative in the single variable h, so no Jacobian of g is needed. It is taken
by the complex step (see derivatives.py) or, if g is not analytic, by a fourth-order central
difference. The vector that is integrated is z = (y, S₁, …, Sₙ).
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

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
from oedcone.language.models.user_functions import UserFunction, as_numbers, by_name

if TYPE_CHECKING:
    from scipy.integrate._ivp.ivp import OdeResult

IntegrationMethod: TypeAlias = Literal["LSODA", "Radau", "BDF", "DOP853", "RK45", "RK23"]

MIN_STEPS = 256
"""By default no step is longer than the interval over this. An adaptive method takes long steps
while nothing happens, and could otherwise pass over an input that is switched on briefly."""

DIFFERENCE_STEP = 1e-4
DIFFERENCE_DIVISOR = 12e-4
"""h and 12h in the difference (8 (g(h) − g(−h)) − g(2h) + g(−2h)) / 12h. Its rounding error,
EPS / h, is then about 1e-12, and its truncation error, of order h⁴, is smaller still."""

MIN_RTOL_WITH_DIFFERENCES = 1e-9
"""Differences carry that rounding error, which a tighter tolerance would chase with tiny steps."""

ATOL_DIVISOR = 100
"""The default `atol` keeps the relative tolerance for states this much smaller than at first."""

GROWTH_SHARE = 1e-3
"""A state that starts at 0 is given the size that its initial rate would reach in this share of
the interval. Guessing too small a size only makes `atol` stricter."""

ANALYTIC_CHECKS = 12
"""At this many steps of a solution, the complex step is checked against the difference."""

ANALYTIC_RTOL = 1e-5
ANALYTIC_ATOL = 1e-10
"""The two must agree to ANALYTIC_RTOL of the largest rate there, plus ANALYTIC_ATOL of the largest
rate at time 0. The second part allows for rounding near an equilibrium, where all rates vanish."""

PROGRESS_INTERVAL = 2000
MIN_PROGRESS = 1e-6
MAX_EVALUATIONS = 500_000
"""`solve_ivp` has no limit on its work. We give up when PROGRESS_INTERVAL evaluations of z′ move t
by less than the share MIN_PROGRESS, as happens near a singularity, or after MAX_EVALUATIONS."""


class InitialValueProblem(NamedTuple):
    """The user's right-hand side g and initial state, and the names of the parameters."""

    rhs: UserFunction
    initial: UserFunction
    parameters: tuple[str, ...]


class IntegrationOptions(NamedTuple):
    """The options for `solve_ivp`. None stands for a default that depends on the problem."""

    method: IntegrationMethod
    rtol: float
    atol: float | None
    max_step: float | None


class Trajectory(NamedTuple):
    """The solution z from time 0 to `end`."""

    end: float
    solution: "OdeResult[np.float64]"

    def at(self, times: Array) -> Array:
        """Return z with a column per time. At time 0 it is exact, not interpolated."""
        assert self.solution.sol is not None
        return np.asarray(np.where(times == 0, self.solution.y[:, :1], self.solution.sol(times)))


def parameter_scales(theta: Array) -> Array:
    """Return the scale sⱼ of each parameter."""
    return np.where(theta == 0, 1.0, np.abs(theta))


class SensitivityEquations:
    """The equations for z, at the values of the factors in `condition` and at one θ."""

    def __init__(
        self, problem: InitialValueProblem, condition: Mapping[str, object], theta: Array
    ) -> None:
        self._problem = problem
        self._condition = dict(condition)
        self._theta = theta
        scales = parameter_scales(theta)
        self._directions = np.diag(scales)  # Row j is sⱼeⱼ.
        y, jacobian = value_and_jacobian(lambda values: self._call(problem.initial, values), theta)
        self._state_count = len(y)
        self._start = np.concatenate([y, (jacobian * scales).T.ravel()])
        self._restart_progress()

    def solve(self, end: float, options: IntegrationOptions) -> Trajectory:
        """Integrate up to `end` with the complex step, or with differences if that proves wrong."""
        with np.errstate(all="ignore"):
            initial_rate = float(np.abs(self._rates(0.0, self._start, False)).max())
            size = float(np.abs(self._start).max()) or initial_rate * end * GROWTH_SHARE or 1.0
            if self._is_analytic(0.0, self._start, initial_rate):
                trial = attempt(self._integrate, end, size, options, True)
                if (
                    not isinstance(trial, float)  # NaN stands for an exception.
                    and trial.success
                    and self._stays_analytic(trial, initial_rate)
                ):
                    return Trajectory(end, trial)
            solution = self._integrate(end, size, options, False)
        if not solution.success:
            raise self._failure(f"{solution.message} Try method='Radau'")
        return Trajectory(end, solution)

    def _integrate(
        self, end: float, size: float, options: IntegrationOptions, complex_step: bool
    ) -> "OdeResult[np.float64]":
        """Run SciPy's integrator once. `size` is the typical size of z."""
        from scipy.integrate import solve_ivp

        rtol = options.rtol if complex_step else max(options.rtol, MIN_RTOL_WITH_DIFFERENCES)
        self._restart_progress()
        return solve_ivp(
            self._rates,
            (0.0, end),
            self._start,
            args=(complex_step,),
            dense_output=True,
            method=options.method,
            max_step=options.max_step or end / MIN_STEPS,
            rtol=rtol,
            atol=options.atol or size * rtol / ATOL_DIVISOR,
        )

    def _rates(self, t: float, z: Array, complex_step: bool) -> Array:
        """Return z′."""
        y, *sensitivities = z.reshape(-1, self._state_count)
        state_rates = self._call(self._problem.rhs, self._theta, t, y)
        if state_rates.shape != y.shape or not np.isfinite(state_rates).all():
            raise self._failure(
                f"at t={t:g} the right-hand side gives {show(state_rates)} for {len(y)} states"
            )
        self._check_progress(t)

        def g(h: complex, sensitivity: Array, direction: Array) -> Array:
            return self._call(
                self._problem.rhs, self._theta + h * direction, t, y + h * sensitivity
            )

        rates = [state_rates]
        for along in zip(sensitivities, self._directions, strict=True):
            if complex_step:
                rates.append(g(1j * COMPLEX_STEP, *along).imag / COMPLEX_STEP)
            else:
                h = DIFFERENCE_STEP
                inner = g(h, *along) - g(-h, *along)
                difference = 8 * inner - g(2 * h, *along) + g(-2 * h, *along)
                rates.append(difference / DIFFERENCE_DIVISOR)
        return np.concatenate(rates)

    def _call(self, function: UserFunction, theta: ParameterValues, *positional: object) -> Array:
        """Call the right-hand side or the initial state, and return a flat array."""
        values = self._condition | by_name(self._problem.parameters, theta)
        return as_numbers(function(values, *positional), function.what).reshape(-1)

    def _is_analytic(self, t: float, z: Array, initial_rate: float) -> bool:
        """Whether the complex step agrees with the difference at this point."""
        by_complex_step = attempt(self._rates, t, z, True)
        by_difference = self._rates(t, z, False)
        allowed = ANALYTIC_RTOL * np.abs(by_difference).max() + ANALYTIC_ATOL * initial_rate
        return bool(np.abs(by_complex_step - by_difference).max() <= allowed)

    def _stays_analytic(self, solution: "OdeResult[np.float64]", initial_rate: float) -> bool:
        """Whether they also agree at a sample of the steps of a solution."""
        steps = np.linspace(1, len(solution.t) - 1, ANALYTIC_CHECKS).astype(int).tolist()
        return all(self._is_analytic(solution.t[j], solution.y[:, j], initial_rate) for j in steps)

    def _restart_progress(self) -> None:
        self._evaluations = 0
        self._time_at_last_check = -1.0

    def _check_progress(self, t: float) -> None:
        """Count an evaluation, and stop an integration that has stalled."""
        self._evaluations += 1
        if self._evaluations % PROGRESS_INTERVAL == 0:
            stalled = abs(t - self._time_at_last_check) <= MIN_PROGRESS * t
            if stalled or self._evaluations > MAX_EVALUATIONS:
                raise self._failure(f"it makes no progress at t={t:g}")
            self._time_at_last_check = t

    def _failure(self, reason: str) -> SpecificationError:
        values = self._condition | by_name(self._problem.parameters, self._theta)
        where = listing(f"{name}={show(value)}" for name, value in values.items())
        return SpecificationError(f"The equation cannot be integrated for {where}: {reason}.")
