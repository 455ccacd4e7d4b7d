"""Weight regressors by the variance, or the covariance, of the errors.

If the r responses of a run have the Jacobian J and the covariance Σ = LLᵀ, the information of the
run is JᵀΣ⁻¹J = FᵀF with F = L⁻¹J. For one response, L is the standard deviation.
"""

import inspect

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.display.wording import candidate
from oedcone.errors import SpecificationError
from oedcone.language.models.user_functions import UserFunction, as_numbers, points_first
from oedcone.language.quantities import Quantity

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


def evaluate_variance(variance: Quantity, table: pd.DataFrame) -> Array:
    """Evaluate the variance of a nonlinear model, in whatever shape the user gives it.

    A function may take the table, as for any quantity, or columns by name, as the mean does. It is
    tried on the table first. It wants columns if that call fails and its arguments look like
    names of columns, or if the call returns the whole table transformed, as `lambda x: x**2` does.
    """
    given = variance.given
    arguments = list(inspect.signature(given).parameters) if callable(given) else []
    found: object = None
    try:
        found = variance.evaluate(table)
    except SpecificationError:
        takes_the_table = len(arguments) == 1 and arguments[0] not in table.columns
        if not arguments or takes_the_table:
            raise
        wants_columns = True
    else:
        wants_columns = isinstance(found, pd.DataFrame) and found.columns.equals(table.columns)
    if arguments and wants_columns:
        with np.errstate(all="ignore"):
            function = UserFunction(given, list(table.columns), "The variance")
            found = function({name: table[name].to_numpy() for name in table.columns})
    if isinstance(found, tuple | list):
        return np.real(points_first(found, len(table), "The variance"))
    return as_numbers(found, "The variance")


def weighted_regressors(jacobians: Array, variances: Array, table: pd.DataFrame) -> Array:
    """Return F = L⁻¹J at each point, for Jacobians of shape (m, r, n).

    `variances` is one number, r numbers or an r×r matrix, either constant or for each point. Where
    m = r makes the shape ambiguous, it is read as constant.
    """
    m, r, _ = jacobians.shape
    same_for_all_responses = variances.shape in ((), (m,)) and variances.shape != (r,)
    if r == 1 or same_for_all_responses:
        per_point = variances.reshape(-1) if variances.size == m else variances
        deviations = standard_deviations(Quantity(per_point, "The variance"), table)
        return np.asarray(jacobians / deviations[:, None, None])
    deviations, correlations = _correlation_form(_covariances(variances, m, r), table)
    roots = np.linalg.cholesky(correlations)
    return np.asarray(np.linalg.solve(roots, jacobians / deviations[:, :, None]))


def _covariances(variances: Array, m: int, r: int) -> Array:
    """Expand r variances or a covariance matrix to an r×r matrix for each of m points."""
    is_diagonal = variances.shape in ((r,), (m, r)) and variances.shape != (r, r)
    covariances = variances[..., None] * np.eye(r) if is_diagonal else variances
    if covariances.shape not in ((r, r), (m, r, r)):
        raise SpecificationError(
            f"For {r} responses the variance must be {r} numbers or a {r}×{r} matrix,"
            f" constant or for each of {m} points: got shape {covariances.shape}."
        )
    return np.broadcast_to(covariances, (m, r, r))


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
