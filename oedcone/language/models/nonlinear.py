"""Nonlinear regression models, whose mean is a function that the user writes."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from oedcone.core.linalg import Array
from oedcone.display import mathml
from oedcone.display.blocks import Block, Heading
from oedcone.display.wording import listing
from oedcone.errors import SpecificationError
from oedcone.language.models.derivatives import ParameterValues, value_and_jacobian
from oedcone.language.models.linearised import FunctionModel, LinearisedModel, VarianceLike
from oedcone.language.models.prior import NamedTheta
from oedcone.language.models.user_functions import (
    ModelFunction,
    UserFunction,
    by_name,
    points_first,
)
from oedcone.language.spaces.space import Space
from oedcone.tracebacks import public_class

PADDING = 64
"""A short table is repeated until it has this many more rows than there are parameters. The points
are then the longest axis of what a function returns, and cannot be mistaken for the responses."""


@public_class
class Nonlinear(FunctionModel):
    """A nonlinear regression model, y = η(x, θ) + ε, whose mean η is a NumPy function.

    The information of a run comes from the derivatives of η in the parameters θ, and so depends on
    their values. With one guess of θ the design is *locally optimal*: best if the guess is right.
    A `Prior` guards against a wrong guess.

    Parameters
    ----------
    mean : callable
        The mean response. Each argument is named after a factor or a parameter, in any order.
        Factors arrive as arrays with an entry per point, so write `np.exp` for `math.exp` and
        `np.where` for `if`. For several responses, return a tuple, or an array with a column for
        each.
    theta : dict, pandas.Series or Prior
        The guessed value of each parameter, by name.
    jacobian : callable, optional
        The derivatives of the mean, with arguments as for `mean`. It returns one entry per
        parameter, in the order of `theta` or in a dict by name, and is used without a check. By
        default, derivatives are computed numerically: to machine precision for an analytic
        function, and to about ten digits for others.
    variance : str, array_like or callable, optional
        The variance of the error, up to a constant factor; by default it is the same everywhere.
        A string or a function may use the factors, the parameters and `mean`, which for several
        responses becomes `mean0`, `mean1` and so on. A function takes either these by name or one
        table of them all. For r responses, the variance may also be r numbers or an r×r
        covariance matrix, constant or for each candidate. It weights the runs, and is not itself
        a source of information about θ.

    Raises
    ------
    SpecificationError
        If `mean` is not a function, or `theta` does not give one finite number for each name. The
        arguments of the functions are checked when the model meets a space in a `Problem`.

    See Also
    --------
    GLM : For binary responses and counts.
    ODE : For a mean that solves a differential equation.

    Examples
    --------
    For exponential decay, the D-optimal design measures at the times 0 and 1/rate.

    >>> import numpy as np
    >>> import oedcone as oed
    >>> def decay(time, level, rate):
    ...     return level * np.exp(-rate * time)
    >>> model = oed.Nonlinear(decay, theta={"level": 10, "rate": 0.25})
    >>> space = oed.Space.grid(time=range(13))
    >>> oed.Problem(space, model, oed.D()).solve().design.table["time"].tolist()
    [0, 4]

    If the error is proportional to the mean, the second measurement is as late as possible.

    >>> model = oed.Nonlinear(decay, {"level": 10, "rate": 0.25}, variance="mean**2")
    >>> oed.Problem(space, model, oed.D()).solve().design.table["time"].tolist()
    [0, 12]
    """

    def __init__(
        self,
        mean: ModelFunction,
        theta: NamedTheta,
        jacobian: ModelFunction | None = None,
        variance: VarianceLike | None = None,
    ) -> None:
        super().__init__(mean, theta, variance)
        self._jacobian = jacobian

    def _fit(self, space: Space) -> FittedNonlinear:
        return FittedNonlinear(self, space)

    def _blocks(self) -> list[Block]:
        return [
            Heading(self._summary()),
            mathml.formula(r"y = η(x, θ) + ε,\text{  } f(x) = ∂η / ∂θ"),
        ]


class FittedNonlinear(LinearisedModel):
    """A `Nonlinear` model whose functions are matched with the columns of a space."""

    def __init__(self, model: Nonlinear, space: Space) -> None:
        super().__init__(model, space)
        self._mean = UserFunction(model._function, self._known_names, "The mean function")
        self._jacobian = None
        if model._jacobian:
            self._jacobian = UserFunction(model._jacobian, self._known_names, "The jacobian")
        self.factors = self._factors_of(self._mean, self._jacobian)

    def _linearise(self, columns: dict[str, Array], m: int, theta: Array) -> tuple[Array, Array]:
        copies = 1 + (PADDING + len(theta)) // m
        padded_size = copies * m
        if copies > 1:
            columns = {name: np.tile(column, copies) for name, column in columns.items()}

        def mean_at(values: ParameterValues) -> Array:
            found = self._mean(columns | by_name(self.parameters, values))
            return points_first(found, padded_size, self._mean.what).reshape(padded_size, -1)

        if self._jacobian is None:
            mean, jacobian = value_and_jacobian(mean_at, theta)
            _check_real(mean)
        else:
            with np.errstate(all="ignore"):
                mean = mean_at(theta)
                given = self._jacobian(columns | by_name(self.parameters, theta))
            _check_real(mean)
            jacobian = self._read_jacobian(given, mean)
        # Where the mean is undefined, a finite derivative must not hide that.
        jacobian = np.where(np.isfinite(mean)[..., None], jacobian, np.nan)
        return mean[:m], jacobian[:m]

    def _read_jacobian(self, given: object, mean: Array) -> Array:
        """Bring the result of the user's `jacobian` to the shape (m, r, n)."""
        m, r = mean.shape
        n = len(self.parameters)
        if isinstance(given, Mapping) and set(given) == set(self.parameters):
            given = [given[name] for name in self.parameters]
        jacobian = points_first(given, m, "The jacobian")
        if jacobian.size != m * r * n:
            raise SpecificationError(
                f"The jacobian must give {n} derivatives ({listing(self.parameters)})"
                f" for each of {r} responses: got {jacobian.shape[1:]} per point."
            )
        has_entry_per_parameter = (
            isinstance(given, tuple | list) and jacobian.ndim == 3 and jacobian.shape[1] == n
        )
        return jacobian.mT if has_entry_per_parameter else jacobian.reshape(m, r, -1)


def _check_real(mean: Array) -> None:
    if mean.dtype.kind == "c":
        raise SpecificationError("The mean function must give real numbers.")
