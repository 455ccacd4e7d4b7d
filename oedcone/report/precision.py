"""What a design will give: standard errors, correlations and prediction variances."""

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from oedcone.core.basis import Basis
from oedcone.core.linalg import Array, weighted
from oedcone.core.regressors import Regressors
from oedcone.errors import SpecificationError
from oedcone.language.spaces.space import Space

if TYPE_CHECKING:
    from oedcone.report.result import Result


def _runs(result: "Result", runs: Any, sigma: Any) -> float | None:
    """The number of new runs: as asked, or as the design or its problem has it."""
    for name, given in (("runs", 1 if runs is None else runs), ("sigma", sigma)):
        if not isinstance(given, numbers.Real) or not 0 < float(given) < np.inf:
            raise SpecificationError(f"{name} must be a positive number: got {given!r}.")
    evaluation, compiled = result._evaluation, result._compiled
    if runs is not None or evaluation.counts is not None:
        return float(
            runs if runs is not None or evaluation.counts is None else evaluation.counts.sum()
        )
    return (
        None
        if compiled.specification.runs is None
        else float(evaluation.weights.sum() * compiled.runs)
    )


def _spreads(result: "Result", runs: float, functions: list[Array]) -> list[Array]:
    """Per scenario, rows S with SSᵀ the functions' covariance; inf where one is not estimable."""
    experiment, found = result._compiled.experiment, []
    for rows, old, wanted in zip(experiment.rows, experiment.old, functions, strict=True):
        made = np.vstack(
            [
                weighted(
                    Regressors(rows).take(result._evaluation.index),
                    runs * result._evaluation.shares,
                ),
                old,
            ]
        )
        basis = Basis.of(made)
        spread = np.column_stack([basis.whiten(wanted) / np.sqrt(len(made)), np.zeros(len(wanted))])
        spread[basis.breaks(wanted).any(axis=1)] = np.inf
        found.append(spread)
    return found


def _of_parameters(result: "Result", runs: float) -> tuple[list[Array], pd.Index]:
    experiment = result._compiled.experiment
    names = pd.Index(experiment.fitted.parameters, name="parameter")
    return _spreads(result, runs, [np.eye(len(names))] * len(experiment.rows)), names


def standard_errors(result: "Result", runs: Any, sigma: Any) -> Any:
    runs = _runs(result, runs, sigma)
    if runs is None:
        raise SpecificationError("An approximate design has no size: pass runs=, as in runs=24.")
    spreads, names = _of_parameters(result, runs)
    errors = pd.DataFrame(
        [sigma * np.linalg.norm(spread, axis=1) for spread in spreads], columns=names
    )
    return (
        errors.iloc[0].rename("standard error")
        if len(errors) == 1
        else errors.rename_axis("scenario")
    )


def correlations(result: "Result") -> pd.DataFrame:
    spreads, names = _of_parameters(result, _runs(result, None, 1) or 1.0)
    with np.errstate(invalid="ignore"):
        units = [spread / np.linalg.norm(spread, axis=1, keepdims=True) for spread in spreads]
    frames = [pd.DataFrame(unit @ unit.T, index=names, columns=names) for unit in units]
    return frames[0] if len(frames) == 1 else pd.concat(dict(enumerate(frames)), names=["scenario"])


def prediction_variance(result: "Result", points: Any, runs: Any, sigma: Any) -> Array:
    experiment = result._compiled.experiment
    if (
        np.ndim(points) == 1
        and len(experiment.fitted.factors) == 1
        and np.isscalar(next(iter(points), None))
    ):
        points = {experiment.fitted.factors[0]: np.asarray(points)}
    table = experiment.table if points is None else Space(points)._table
    if points is not None:
        experiment.check_pointwise()
    rows = [
        experiment.finite(np.asarray(x), table, "point")
        for x in experiment.fitted.predictors(table)
    ]
    flat = [x.reshape(-1, x.shape[2]) for x in rows]
    spreads = _spreads(result, _runs(result, runs, sigma) or 1.0, flat)
    variances = [np.square(spread).reshape(len(table), -1).sum(axis=1) for spread in spreads]
    return np.asarray(sigma**2 * (experiment.fitted.probabilities @ variances))
