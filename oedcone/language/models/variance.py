"""Weight regressors by the variance, or the covariance, of the errors.

If the r responses of a run have the Jacobian J and the covariance Σ = LLᵀ, the information of the
run is JᵀΣ⁻¹J = FᵀF with F = L⁻¹J. For one response, L is the standard deviation.
"""

import inspect
from contextlib import suppress

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.display.blocks import counted
from oedcone.display.wording import candidate, show
from oedcone.errors import SpecificationError, SpecificationWarning
from oedcone.language.models.axes import PointsAxis
from oedcone.language.models.user_functions import UserFunction, as_argument
from oedcone.language.quantities import Quantity
from oedcone.tracebacks import warn

MIN_CORRELATION_EIGENVALUE = 1e-13
"""A correlation matrix with a smaller eigenvalue is singular up to rounding."""


def standard_deviations(variance: Quantity, table: pd.DataFrame) -> Array:
    """Return the square root of the variance at each point, which must be positive."""
    values = variance.numbers(table)
    if (values <= 0).any():
        at = int(np.argmax(values <= 0))
        raise SpecificationError(
            f"The variance must be positive, but is {values[at]:g} at {candidate(table, at)}."
        )
    return np.sqrt(values)


class FittedVariance:
    """The variance of a nonlinear model, in whatever form the user gives it.

    A function takes columns by name, as the mean does, if its arguments are named after columns.
    Otherwise it takes the table, as for any quantity. One with a single argument may be meant
    either way, as in `lambda t: t["mean"] ** 2` beside a factor t, so it gets the table if it
    fails on the column.
    """

    def __init__(self, variance: Quantity) -> None:
        self._variance = variance
        self._axis = PointsAxis("The variance")
        self._has_warned = False
        self._functions: dict[tuple[str, ...], UserFunction] = {}

    def at(self, table: pd.DataFrame, r: int, *, are_candidates: bool) -> Array:
        """Return one number, r numbers or an r×r matrix for each point, along a first axis.

        Only the candidates can be matched with an array by position.
        """
        m = len(table)
        is_distinctive = are_candidates and m != r
        found, has_fixed_array = self._axis.read(
            lambda rows: self._evaluate(table.iloc[rows].reset_index(drop=True)),
            m,
            is_distinctive=is_distinctive,
        )
        if are_candidates and m == r and has_fixed_array:
            found = self._settle_ambiguity(found, r)
        if found.shape[1:] not in ((), (1,), (1, 1), (r,), (r, r)):
            forms = "one number" if r == 1 else f"one number, {r} numbers or a {r}×{r} matrix"
            hint = "" if are_candidates else " Use a string or a function for points off the list."
            raise SpecificationError(
                f"For {counted(r, 'response')} the variance must be {forms}, constant or for each"
                f" of {m} points: got shape {found.shape[1:]}.{hint}"
            )
        return np.real(found)

    def _settle_ambiguity(self, repeated: Array, r: int) -> Array:
        """Read a fixed array where there are as many candidates as responses.

        A matrix needs no warning: it is refused unless it is symmetric, as a covariance is.
        """
        given = repeated[0]
        if given.shape == (r, r, r):
            return np.asarray(given)
        if given.shape == (r,) and np.ptp(given) > 0 and not self._has_warned:
            self._has_warned = True
            warn(
                f"There are {r} candidates and {r} responses, so the variance {show(given)} could"
                " belong to either. It is read as one for each response. To say so, write it as"
                " np.diag(…). For one at each candidate, use a column of the space.",
                SpecificationWarning,
            )
        return repeated

    def _evaluate(self, table: pd.DataFrame) -> object:
        given = self._variance.given
        required = _required_arguments(given)
        if required is None or (len(required) == 1 and required[0] not in table.columns):
            found = self._variance.evaluate(table)
            return self._by_name(table) if _holds_table(found, table) else found
        try:
            return self._by_name(table)
        except SpecificationError:
            if len(required) <= 1:
                with suppress(SpecificationError):
                    found = self._variance.evaluate(table)
                    if not _holds_table(found, table):
                        return found
            raise

    def _by_name(self, table: pd.DataFrame) -> object:
        names = tuple(table.columns)
        if names not in self._functions:
            self._functions[names] = UserFunction(self._variance.given, names, "The variance")
        function = self._functions[names]
        with np.errstate(all="ignore"):
            return function({name: as_argument(table[name]) for name in function.names})


def _required_arguments(given: object) -> list[str] | None:
    """A function's arguments without a default, or else its first. None if it has no names."""
    if not callable(given):
        return None
    try:
        arguments = inspect.signature(given).parameters.values()
    except ValueError:
        return None
    if any(one.kind in (one.POSITIONAL_ONLY, one.VAR_POSITIONAL) for one in arguments):
        return None
    named = [one for one in arguments if one.kind is not one.VAR_KEYWORD]
    return [one.name for one in named if one.default is one.empty] or [
        one.name for one in named[:1]
    ]


def _holds_table(found: object, table: pd.DataFrame) -> bool:
    """Whether a function has treated the whole table as one column, as `lambda z: z**2` does."""
    if isinstance(found, tuple | list):
        return any(_holds_table(part, table) for part in found)
    return isinstance(found, pd.DataFrame) and found.columns.equals(table.columns)


def weighted_regressors(jacobians: Array, variances: Array, table: pd.DataFrame) -> Array:
    """Return F = L⁻¹J at each point, for Jacobians of shape (m, r, n).

    `variances` holds one number, r numbers or an r×r matrix for each point.
    """
    m, r, _ = jacobians.shape
    if variances.size == m:
        deviations = standard_deviations(Quantity(variances.reshape(m), "The variance"), table)
        return np.asarray(jacobians / deviations[:, None, None])
    covariances = variances[..., None] * np.eye(r) if variances.ndim == 2 else variances
    deviations, correlations = _correlation_form(covariances, table)
    roots = np.linalg.cholesky(correlations)
    return np.asarray(np.linalg.solve(roots, jacobians / deviations[:, :, None]))


def _correlation_form(covariances: Array, table: pd.DataFrame) -> tuple[Array, Array]:
    """Split covariances into standard deviations and correlations, and check the latter.

    Correlations have no units, so responses of very different sizes are judged alike.
    """
    with np.errstate(all="ignore"):
        deviations = np.sqrt(np.einsum("ijj->ij", covariances))
        correlations = covariances / deviations[:, :, None] / deviations[:, None, :]
        # A variance that is not positive leaves a zero on the diagonal, which fails the check.
        correlations = np.nan_to_num(correlations, nan=0, posinf=0, neginf=0)
    definite = np.linalg.eigvalsh(correlations)[:, 0] > MIN_CORRELATION_EIGENVALUE
    symmetric = np.isclose(correlations, correlations.mT).all(axis=(1, 2))
    valid = definite & symmetric
    if not valid.all():
        raise SpecificationError(
            "The covariance is not symmetric positive definite at"
            f" {candidate(table, int(valid.argmin()))}."
        )
    return deviations, correlations
