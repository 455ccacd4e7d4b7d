"""Responses from ordinary differential equations, with forward sensitivities."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from oedcone.core.arguments import check_choice
from oedcone.core.linalg import Array
from oedcone.display import mathml
from oedcone.display.blocks import Block, Heading
from oedcone.display.wording import listing, show, unknown
from oedcone.errors import SpecificationError
from oedcone.language.arguments import real_array
from oedcone.language.models import user_functions as calls
from oedcone.language.models.derivatives import TINY, attempt, jacobian
from oedcone.language.models.nonlinear import Linearised, Parametric, stacked
from oedcone.language.quantities import is_numeric
from oedcone.language.spaces.space import Space
from oedcone.tracebacks import public_class

MAX_CALLS = 500_000
KEPT_SOLUTIONS = 4096


@public_class
class ODE(Parametric):
    """Responses from y′ = rhs(t, y, …), where factors and parameters follow t and y by name.

    `initial` is the state at time 0: a list, or a function of factors and parameters. `time`
    names the factor that holds the sampling time. `observe` is a state's number, a list of them,
    or a function of (y, …); by default all states are responses. `theta` and `variance` are as
    for `Nonlinear`. `method`, `rtol` and `atol` go to SciPy's `solve_ivp`; the default, LSODA,
    also takes stiff systems. Each setting of the other factors is integrated once.

    `max_step` is 1/256 of the last time by default. An input that is on for less, such as a short
    infusion, can be stepped over: set `max_step` below its length.
    """

    def __init__(
        self,
        rhs: Callable[..., Any],
        initial: Any,
        theta: Any,
        *,
        time: str = "time",
        observe: Any = None,
        variance: Any = None,
        method: str = "LSODA",
        rtol: float = 1e-10,
        atol: float | None = None,
        max_step: float | None = None,
    ) -> None:
        super().__init__(rhs, theta, variance)
        check_choice("method", method, ("LSODA", "Radau", "BDF", "DOP853", "RK45", "RK23"))
        for name, tolerance in (("rtol", rtol), ("atol", atol), ("max_step", max_step)):
            if tolerance is not None and not (
                isinstance(tolerance, numbers.Real) and tolerance > 0
            ):
                raise SpecificationError(f"{name} must be a positive number: got {tolerance!r}.")
        self._initial = initial if callable(initial) else real_array(initial, "The initial state")
        self._time, self._observe, self._max_step = time, observe, max_step
        self._method, self._rtol, self._atol = method, max(rtol, 1e-13), atol

    def _fit(self, space: Space) -> "FittedODE":
        return FittedODE(self, space)

    def _blocks(self) -> list[Block]:
        return [Heading(self._summary()), mathml.formula("dy / dt = g(t, y, x, θ)")]


class FittedODE(Linearised):
    def __init__(self, model: ODE, space: Space) -> None:
        super().__init__(model, space)
        table, self._model = space._table, model
        if model._time not in table.columns or not is_numeric(table[model._time]):
            numeric = [name for name in table.columns if is_numeric(table[name])]
            raise unknown("numeric factor", model._time, numeric, " for the time (see time=)")
        known = [name for name in self._known if name != model._time]
        initial, observe = model._initial, model._observe
        self._rhs = calls.ByName(model._function, known, "The right-hand side", skip=2)
        self._start = calls.ByName(
            initial if callable(initial) else lambda: initial, known, "The initial state"
        )
        states = slice(None) if observe is None else observe
        picked = observe if callable(observe) else lambda y: tuple(np.atleast_2d(y[states]))
        self._observe = calls.ByName(picked, self._known, "The observation", skip=1)
        self._uses(self._rhs, self._start)
        self._conditions = self.factors
        self._uses(self._rhs, self._start, self._observe)
        self.factors = tuple(dict.fromkeys([model._time, *self.factors]))
        self._horizon = float(table[model._time].max())
        self._solutions: dict[Any, tuple[float, Any]] = {}

    def _linearise(self, columns: dict[str, Array], size: int, theta: Array) -> tuple[Array, Array]:
        times = columns[self._model._time]
        if not (times >= 0).all() or not np.isfinite(times).all():
            raise SpecificationError(
                f"The times in {self._model._time!r} must be finite, from 0 up."
            )
        conditions = pd.DataFrame(
            {name: columns[name] for name in self._conditions}, index=range(size)
        )
        groups = conditions.groupby(list(self._conditions) or np.zeros(size), dropna=False).indices
        parts = [
            self._path(
                {name: columns[name][rows[0]] for name in self._conditions}, theta, times[rows]
            )
            for rows in groups.values()
        ]
        paths = np.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(list(groups.values())))]
        paths, scale = paths.reshape(1 + len(theta), -1, size), _scale(theta)

        def observed(at: Any) -> Array:
            y = paths[0] + np.tensordot((np.array(at) - theta) / scale, paths[1:], 1)
            found = self._observe(columns | dict(zip(self.parameters, at, strict=True)), y)
            return stacked(found, size, self._observe.what).reshape(size, -1)

        return jacobian(observed, theta)

    def _path(self, condition: dict[str, Any], theta: Array, times: Array) -> Array:
        """The states and their scaled sensitivities, a column per time."""
        key = (*condition.values(), *theta)
        end, solution = self._solutions.get(key, (-1.0, None))
        if end < times.max():
            end = max(self._horizon, float(times.max())) or 1.0
            solution = _System(self, condition, theta).solve(end)
            if len(self._solutions) >= KEPT_SOLUTIONS:
                self._solutions = {}
            self._solutions[key] = end, solution
        return np.asarray(np.where(times == 0, solution.y[:, :1], solution.sol(times)))


def _scale(theta: Array) -> Array:
    return np.where(theta == 0, 1.0, np.abs(theta))


class _System:
    """y together with Sⱼ = |θⱼ|·∂y/∂θⱼ, which has y's own size. Sⱼ′ is a directional derivative."""

    def __init__(self, fitted: FittedODE, condition: dict[str, Any], theta: Array) -> None:
        self.fitted, self.condition, self.theta = fitted, condition, theta
        self.directions, self.calls, self.reached = np.diag(_scale(theta)), 0, -1.0
        value, slope = jacobian(lambda at: self._call(fitted._start, at), theta)
        self.start = np.concatenate([value, (slope * _scale(theta)).T.ravel()])
        self.states = len(value)

    def _call(self, function: calls.ByName, at: Any, *leading: Any) -> Array:
        values = self.condition | dict(zip(self.fitted.parameters, at, strict=True))
        return calls.numbers(function(values, *leading), function.what).reshape(-1)

    def _slope(self, t: float, z: Array, exact: bool) -> Array:
        y, *changes = z.reshape(-1, self.states)
        rates = [self._call(self.fitted._rhs, self.theta, t, y)]
        if rates[0].shape != y.shape or not np.isfinite(rates[0]).all():
            raise self._failure(
                f"at t={t:g} the right-hand side gives {show(rates[0])} for {len(y)} states"
            )
        self.calls += 1
        if self.calls % 2000 == 0:
            if abs(t - self.reached) <= 1e-6 * t or self.calls > MAX_CALLS:
                raise self._failure(f"it makes no progress at t={t:g}")
            self.reached = t
        for change, direction in zip(changes, self.directions, strict=True):

            def moved(h: Any, change: Array = change, direction: Array = direction) -> Array:
                return self._call(self.fitted._rhs, self.theta + h * direction, t, y + h * change)

            if exact:
                rates.append(moved(1j * TINY).imag / TINY)
            else:
                rates.append(
                    (8 * (moved(1e-4) - moved(-1e-4)) - moved(2e-4) + moved(-2e-4)) / 12e-4
                )
        return np.concatenate(rates)

    def _is_analytic(self, t: float, z: Array) -> bool:
        exact, rough = attempt(self._slope, t, z, True), self._slope(t, z, False)
        return bool(np.abs(exact - rough).max() <= 1e-5 * np.abs(rough).max() + 1e-10 * self._rate)

    def _failure(self, reason: str) -> SpecificationError:
        values = self.condition | dict(zip(self.fitted.parameters, self.theta, strict=True))
        at = listing(f"{name}={show(value)}" for name, value in values.items())
        return SpecificationError(f"The equation cannot be integrated for {at}: {reason}.")

    def solve(self, end: float) -> Any:
        """Integrate with the complex step; again with differences if that proves wrong."""
        from scipy.integrate import solve_ivp

        model = self.fitted._model
        with np.errstate(all="ignore"):
            self._rate = float(np.abs(self._slope(0.0, self.start, False)).max())
            size = float(np.abs(self.start).max()) or self._rate * end * 1e-3 or 1.0
            for exact in (True, False) if self._is_analytic(0.0, self.start) else (False,):
                rtol = model._rtol if exact else max(model._rtol, 1e-9)
                options = {
                    "method": model._method,
                    "max_step": model._max_step or end / 256,
                    "rtol": rtol,
                    "atol": model._atol or size * rtol / 100,
                }

                def integrate(exact: bool = exact, options: dict[str, Any] = options) -> Any:
                    return solve_ivp(
                        self._slope,
                        (0.0, end),
                        self.start,
                        args=(exact,),
                        dense_output=True,
                        **options,
                    )

                self.calls, self.reached = 0, -1.0
                solution = attempt(integrate) if exact else integrate()
                if getattr(solution, "success", False):
                    checks = np.linspace(1, len(solution.t) - 1, 12).astype(int)
                    if not exact or all(
                        self._is_analytic(solution.t[j], solution.y[:, j]) for j in checks
                    ):
                        return solution
        raise self._failure(f"{solution.message} Try method='Radau'")
