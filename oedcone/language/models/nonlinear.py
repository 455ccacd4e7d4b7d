"""Nonlinear regression models, linearised at the parameters' guessed values."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.display import mathml
from oedcone.display.blocks import Block, Heading
from oedcone.display.wording import candidate, listing, show, unknown
from oedcone.errors import SpecificationError
from oedcone.language.models.derivatives import jacobian
from oedcone.language.models.model import FittedModel, Model, deviations
from oedcone.language.models.prior import describe, scenarios
from oedcone.language.models.user_functions import ByName, gradients, numbers
from oedcone.language.quantities import Quantity, is_numeric
from oedcone.language.size_limits import check_regressors
from oedcone.language.spaces.space import Space
from oedcone.tracebacks import public_class


class Parametric(Model):
    """What `Nonlinear` and `ODE` share: named parameters and an error variance."""

    def __init__(self, function: Any, theta: Any, variance: Any) -> None:
        names, self._thetas, self._mass = scenarios(theta)
        if names is None:
            raise SpecificationError(
                "theta must name the parameters, as in {'emax': 1, 'ed50': 25}."
            )
        if not callable(function):
            raise SpecificationError(f"The model needs a function: got {show(function)}.")
        self._function, self._names, self._theta_text = function, names, describe(theta)
        self._variance = None if variance is None else Quantity(variance)

    def _summary(self) -> str:
        variance = f", variance={self._variance.text}" if self._variance else ""
        return f"{type(self).__name__}({show(self._function)}, theta={self._theta_text}{variance})"


@public_class
class Nonlinear(Parametric):
    """A response whose mean is a NumPy function of factors and parameters, taken by name.

    `theta` is a dict of the parameters' guessed values, or a `Prior`. For several responses,
    `mean` returns a tuple, or an array with a column for each. Derivatives are automatic;
    `jacobian` replaces them, returning one entry per parameter in the order of `theta`.

    `variance` is a per-candidate quantity, which may use the parameters and the column `mean`.
    For r responses it may also be r variances or an r×r covariance, constant or per candidate.
    """

    def __init__(
        self, mean: Callable[..., Any], theta: Any, jacobian: Any = None, variance: Any = None
    ) -> None:
        super().__init__(mean, theta, variance)
        self._jacobian = jacobian

    def _fit(self, space: Space) -> "FittedNonlinear":
        return FittedNonlinear(self, space)

    def _blocks(self) -> list[Block]:
        return [
            Heading(self._summary()),
            mathml.formula(r"y = η(x, θ) + ε,\text{  } f(x) = ∂η / ∂θ"),
        ]


class Linearised(FittedModel):
    """A parametric model on a space. Subclasses give the mean and its Jacobian."""

    def __init__(self, model: Parametric, space: Space) -> None:
        self.parameters, self.terms, self.probabilities = model._names, {}, model._mass
        self._thetas, self._variance = model._thetas, model._variance
        if clash := [name for name in self.parameters if name in space._table.columns]:
            raise SpecificationError(f"{listing(clash)} names both a factor and a parameter.")
        self._known = [*space._table.columns, *self.parameters]
        check_regressors(len(space), len(self.parameters) * len(self._thetas))

    def _uses(self, *calls: ByName | None) -> None:
        names = [name for call in calls if call for name in call.names]
        self.factors = tuple(dict.fromkeys(n for n in names if n not in self.parameters))

    def _columns(self, table: pd.DataFrame) -> dict[str, Array]:
        columns = {}
        for name in self.factors:
            if name not in table.columns:
                raise unknown("column", name, list(table.columns), ", which the model needs")
            column = table[name]
            columns[name] = np.array(
                column.to_numpy(float, na_value=np.nan) if is_numeric(column) else column
            )
            columns[name].flags.writeable = False
        return columns

    def _linearise(self, columns: dict[str, Array], size: int, theta: Array) -> tuple[Array, Array]:
        """The mean (m×r) and its Jacobian (m×r×n)."""
        raise NotImplementedError

    def predictors(self, table: pd.DataFrame) -> list[Array]:
        columns = self._columns(table)
        return [self._linearise(columns, len(table), theta)[1] for theta in self._thetas]

    def information(self, table: pd.DataFrame) -> list[Array]:
        columns, found = self._columns(table), []
        for theta in self._thetas:
            mean, slope = self._linearise(columns, len(table), theta)
            usable = self._variance is not None and np.isfinite(slope).all()
            found.append(self._weighted(table, theta, mean, slope) if usable else slope)
        return found

    def _weighted(self, table: pd.DataFrame, theta: Array, mean: Array, slope: Array) -> Array:
        size, r = mean.shape
        means = {"mean": mean[:, 0]} if r == 1 else {f"mean{j}": mean[:, j] for j in range(r)}
        extra = {**means, **dict(zip(self.parameters, theta, strict=True))}
        given = self._variances(table.assign(**{k: v for k, v in extra.items() if k not in table}))
        if r == 1 or (given.shape in ((), (size,)) and given.shape != (r,)):
            flat = given.reshape(-1) if given.size == size else given
            return np.asarray(
                slope / deviations(Quantity(flat, "The variance"), table)[:, None, None]
            )
        if given.shape in ((r,), (size, r)) and given.shape != (r, r):
            given = given[..., None] * np.eye(r)
        if given.shape not in ((r, r), (size, r, r)):
            raise SpecificationError(
                f"For {r} responses the variance must be {r} numbers or a {r}×{r} matrix,"
                f" constant or for each of {size} points: got shape {given.shape}."
            )
        given = np.broadcast_to(given, (size, r, r))
        with np.errstate(all="ignore"):
            unit = np.sqrt(np.einsum("ijj->ij", given))
            scaled = np.nan_to_num(
                given / unit[:, :, None] / unit[:, None, :], nan=0, posinf=0, neginf=0
            )
        good = (np.linalg.eigvalsh(scaled)[:, 0] > 1e-13) & np.isclose(scaled, scaled.mT).all(
            axis=(1, 2)
        )
        if not good.all():
            raise SpecificationError(
                "The covariance is not symmetric positive definite at"
                f" {candidate(table, int(good.argmin()))}."
            )
        return np.asarray(np.linalg.solve(np.linalg.cholesky(scaled), slope / unit[:, :, None]))

    def _variances(self, table: pd.DataFrame) -> Array:
        """A function gets the table, or, if it cannot use that, columns by name like the mean."""
        variance = self._variance
        assert variance is not None
        names = (
            list(inspect.signature(variance.given).parameters) if callable(variance.given) else []
        )
        try:
            found = variance.evaluate(table)
        except SpecificationError:
            if not names or (len(names) == 1 and names[0] not in table.columns):
                raise
            found = table
        if names and isinstance(found, pd.DataFrame) and found.columns.equals(table.columns):
            with np.errstate(all="ignore"):
                found = ByName(variance.given, list(table.columns), "The variance")(
                    {name: table[name].to_numpy() for name in table.columns}
                )
        if isinstance(found, tuple | list):
            return np.real(stacked(found, len(table), "The variance"))
        return numbers(found, "The variance")

    def gradient(self, function: Callable[..., Any]) -> list[Array]:
        return gradients(function, self.parameters, self._thetas)


def stacked(value: Any, size: int, what: str) -> Array:
    """Nested tuples of per-point arrays or constants, with the points along the first axis."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, tuple | list) and value:
        return np.stack([stacked(part, size, what) for part in value], axis=1)
    array = numbers(value, what)
    if array.ndim == 0:
        return np.full(size, array)
    if array.ndim > 1 and array.shape[-1] == size != array.shape[0]:
        array = np.moveaxis(array, -1, 0)
    if len(array) != size:
        raise SpecificationError(
            f"{what} must give a value for each of {size} points: got shape {array.shape}."
        )
    return array


class FittedNonlinear(Linearised):
    def __init__(self, model: Nonlinear, space: Space) -> None:
        super().__init__(model, space)
        self._mean = ByName(model._function, self._known, "The mean function")
        self._slope = model._jacobian and ByName(model._jacobian, self._known, "The jacobian")
        self._uses(self._mean, self._slope)

    def _linearise(self, columns: dict[str, Array], size: int, theta: Array) -> tuple[Array, Array]:
        # With few points, an array of responses by points could be read either way round.
        pad = np.arange(size * (1 + (64 + len(theta)) // size)) % size
        padded = columns if len(pad) == size else {name: c[pad] for name, c in columns.items()}

        def call(function: ByName, at: Any) -> Any:
            return function(padded | dict(zip(self.parameters, at, strict=True)))

        def mean(at: Any) -> Array:
            return stacked(call(self._mean, at), len(pad), self._mean.what).reshape(len(pad), -1)

        with np.errstate(all="ignore"):
            value, slope = (mean(theta), None) if self._slope else jacobian(mean, theta)
            given = call(self._slope, theta) if self._slope else None
        if value.dtype.kind == "c":
            raise SpecificationError("The mean function must give real numbers.")
        if slope is None:
            if isinstance(given, Mapping) and set(given) == set(self.parameters):
                given = [given[name] for name in self.parameters]
            slope = stacked(given, len(pad), "The jacobian")
            if slope.size != value.size * len(theta):
                raise SpecificationError(
                    f"The jacobian must give {len(theta)} derivatives ({listing(self.parameters)})"
                    f" for each of {value.shape[1]} responses: got {slope.shape[1:]} per point."
                )
            by_parameter = (
                isinstance(given, tuple | list) and slope.ndim == 3 and slope.shape[1] == len(theta)
            )
            slope = slope.mT if by_parameter else slope.reshape(*value.shape, -1)
        return value[:size], np.where(np.isfinite(value)[..., None], slope, np.nan)[:size]
