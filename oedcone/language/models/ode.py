"""Models whose responses are observed from the solution of an ordinary differential equation."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Sequence
from typing import SupportsIndex, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from oedcone.core.arguments import check_choice
from oedcone.core.linalg import Array
from oedcone.display import mathml
from oedcone.display.blocks import Block, Heading
from oedcone.display.wording import unknown
from oedcone.errors import SpecificationError
from oedcone.language.arguments import real_array
from oedcone.language.models.derivatives import ParameterValues, value_and_jacobian
from oedcone.language.models.forward_sensitivities import (
    InitialValueProblem,
    IntegrationMethod,
    IntegrationOptions,
    SensitivityEquations,
    Trajectory,
    parameter_scales,
)
from oedcone.language.models.linearised import FunctionModel, LinearisedModel, VarianceLike
from oedcone.language.models.prior import NamedTheta
from oedcone.language.models.user_functions import (
    ModelFunction,
    UserFunction,
    by_name,
    points_first,
)
from oedcone.language.quantities import is_numeric
from oedcone.language.spaces.space import Space
from oedcone.tracebacks import public_class

StateIndex: TypeAlias = SupportsIndex | Sequence[int] | NDArray[np.integer | np.bool_] | slice
"""What picks the observed states from the state vector."""

MIN_RTOL = 1e-13
"""A smaller `rtol` is raised to this. SciPy itself warns below 100 times the machine precision."""

MAX_CACHED_TRAJECTORIES = 4096
"""The cache is emptied at this size, so that a search over many conditions has bounded memory."""


@public_class
class ODE(FunctionModel):
    """A model whose mean comes from an ordinary differential equation, dy/dt = rhs(t, y, …).

    A run starts the system at time 0, and measures it once, at the time that one of the factors
    gives. The state y is integrated together with its derivatives in the parameters, once for each
    combination of the other factors. As for `Nonlinear`, the design is best for the guessed values
    of the parameters.

    Parameters
    ----------
    rhs : callable
        The right-hand side, which returns the rate of change of each state. Its first two
        arguments are the time and the array of states. Each further argument is named after a
        factor or a parameter, and gets a single value.
    initial : array_like or callable
        The state at time 0, or a function that computes it from factors and parameters by name.
    theta : dict, pandas.Series or Prior
        The guessed value of each parameter, by name.
    time : str, default "time"
        The numeric factor that holds the time of the measurement, which cannot be negative.
    observe : int, list of int or callable, optional
        What is measured: the position of a state, a list of positions, or a function of y and then
        of factors and parameters by name. In that function, `y[j]` and the factors are arrays with
        an entry per point. By default every state is a response.
    variance : str, array_like or callable, optional
        The variance of the error, or the covariance of several responses, as for `Nonlinear`.
    method : {"LSODA", "Radau", "BDF", "DOP853", "RK45", "RK23"}, default "LSODA"
        The method of `scipy.integrate.solve_ivp`. The first three can solve stiff systems.
    rtol : float, default 1e-10
        The relative tolerance of the integration. It is raised to at least 1e-13, or to 1e-9 if
        `rhs` is not analytic, as when it uses `abs`.
    atol : float, optional
        The absolute tolerance. By default it is `rtol` / 100 times the size of the initial state.
    max_step : float, optional
        The longest step of the integration, by default 1/256 of the last time. An input that is on
        for less than that, such as a short infusion, can be stepped over unnoticed: set `max_step`
        below its length.

    Raises
    ------
    SpecificationError
        If an option is invalid, or `theta` does not give one finite number for each name. An
        equation that cannot be integrated is reported when the model meets a space in a `Problem`.

    Examples
    --------
    A drug is eliminated at a rate proportional to its amount, and its concentration is measured.
    The D-optimal design takes the highest dose, and samples at the times 0 and 1/rate.

    >>> import oedcone as oed
    >>> model = oed.ODE(
    ...     lambda t, y, rate: [-rate * y[0]],
    ...     initial=lambda dose: [dose],
    ...     theta={"rate": 0.25, "volume": 30},
    ...     observe=lambda y, volume: y[0] / volume,
    ... )
    >>> space = oed.Space.grid(dose=[50, 100], time=range(13))
    >>> design = oed.Problem(space, model, oed.D()).solve().design
    >>> design.table[["dose", "time"]].to_numpy().tolist()
    [[100, 0], [100, 4]]
    """

    def __init__(
        self,
        rhs: ModelFunction,
        initial: ArrayLike | ModelFunction,
        theta: NamedTheta,
        *,
        time: str = "time",
        observe: StateIndex | ModelFunction | None = None,
        variance: VarianceLike | None = None,
        method: IntegrationMethod = "LSODA",
        rtol: float = 1e-10,
        atol: float | None = None,
        max_step: float | None = None,
    ) -> None:
        super().__init__(rhs, theta, variance)
        check_choice("method", method, get_args(IntegrationMethod))
        for name, value in (("rtol", rtol), ("atol", atol), ("max_step", max_step)):
            if value is not None and not (isinstance(value, numbers.Real) and value > 0):
                raise SpecificationError(f"{name} must be a positive number: got {value!r}.")
        self._initial = initial if callable(initial) else real_array(initial, "The initial state")
        self._time = time
        self._observe = observe
        self._options = IntegrationOptions(method, max(rtol, MIN_RTOL), atol, max_step)

    def _fit(self, space: Space) -> FittedODE:
        return FittedODE(self, space)

    def _blocks(self) -> list[Block]:
        return [Heading(self._summary()), mathml.formula("dy / dt = g(t, y, x, θ)")]


class FittedODE(LinearisedModel):
    """An `ODE` model whose functions are matched with the columns of a space.

    A condition is a value for each factor that the equation or its initial state depends on.
    Points that share a condition lie on one trajectory, which is integrated once and kept.
    """

    def __init__(self, model: ODE, space: Space) -> None:
        super().__init__(model, space)
        table = space._table
        self._time = model._time
        self._options = model._options
        if self._time not in table.columns or not is_numeric(table[self._time]):
            numeric = [name for name in table.columns if is_numeric(table[name])]
            raise unknown("numeric factor", self._time, numeric, " for the time (see time=)")

        all_but_time = [name for name in self._known_names if name != self._time]
        rhs = UserFunction(model._function, all_but_time, "The right-hand side", positional=2)
        initial = UserFunction(_initial_function(model._initial), all_but_time, "The initial state")
        self._problem = InitialValueProblem(rhs, initial, self.parameters)
        self._observe = UserFunction(
            _observation_function(model._observe),
            self._known_names,
            "The observation",
            positional=1,
        )

        self._condition_factors = self._factors_of(rhs, initial)
        used = self._factors_of(rhs, initial, self._observe)
        self.factors = tuple(dict.fromkeys([self._time, *used]))
        self._last_time = float(table[self._time].max())
        self._trajectories: dict[tuple[Hashable, ...], Trajectory] = {}

    def _linearise(self, columns: dict[str, Array], m: int, theta: Array) -> tuple[Array, Array]:
        solution = self._solution_at_points(columns, m, theta)
        states, sensitivities = solution[0], solution[1:]
        scales = parameter_scales(theta)

        def observed(values: ParameterValues) -> Array:
            # The states move along their tangent, so differentiating this applies the chain rule.
            y = states + np.tensordot((np.array(values) - theta) / scales, sensitivities, 1)
            found = self._observe(columns | by_name(self.parameters, values), y)
            return points_first(found, m, self._observe.what).reshape(m, -1)

        return value_and_jacobian(observed, theta)

    def _solution_at_points(self, columns: dict[str, Array], m: int, theta: Array) -> Array:
        """Return the states and then their n scaled sensitivities, in shape (1 + n, states, m)."""
        times = columns[self._time]
        if not (times >= 0).all() or not np.isfinite(times).all():
            raise SpecificationError(f"The times in {self._time!r} must be finite, from 0 up.")
        groups = self._rows_by_condition(columns, m)
        parts = []
        for rows in groups:
            condition = {name: columns[name][rows[0]] for name in self._condition_factors}
            trajectory = self._trajectory(condition, theta, float(times[rows].max()))
            parts.append(trajectory.at(times[rows]))
        table_order = np.argsort(np.concatenate(groups))
        solution = np.concatenate(parts, axis=1)[:, table_order]
        return solution.reshape(1 + len(theta), -1, m)

    def _rows_by_condition(self, columns: dict[str, Array], m: int) -> list[Array]:
        """Group the positions of the points. With no factor in the equation, there is one group."""
        names = list(self._condition_factors)
        conditions = pd.DataFrame({name: columns[name] for name in names}, index=range(m))
        grouped = conditions.groupby(names or np.zeros(m), dropna=False)
        return [np.asarray(rows) for rows in grouped.indices.values()]

    def _trajectory(self, condition: dict[str, Hashable], theta: Array, until: float) -> Trajectory:
        """Return a trajectory that reaches the time `until`, from the cache if one does."""
        key = (*condition.values(), *theta)
        trajectory = self._trajectories.get(key)
        if trajectory is None or trajectory.end < until:
            end = max(self._last_time, until) or 1.0  # The interval must not be empty.
            equations = SensitivityEquations(self._problem, condition, theta)
            trajectory = equations.solve(end, self._options)
            if len(self._trajectories) >= MAX_CACHED_TRAJECTORIES:
                self._trajectories = {}
            self._trajectories[key] = trajectory
        return trajectory


def _initial_function(initial: Array | ModelFunction) -> ModelFunction:
    """Turn a constant initial state into a function."""
    return initial if callable(initial) else lambda: initial


def _observation_function(observe: StateIndex | ModelFunction | None) -> ModelFunction:
    """Turn the positions of the observed states into a function of the state."""
    if callable(observe):
        return observe
    observed = slice(None) if observe is None else observe
    return lambda y: tuple(np.atleast_2d(y[observed]))
