"""The points at which I and G take the prediction variance, and the model's gradient there."""

from copy import copy

import pandas as pd

from oedcone.compiler.experiment import Experiment, Predictions
from oedcone.compiler.quadrature import quadrature
from oedcone.core.regressors import Regressors
from oedcone.language.spaces.space import Space


def with_prediction_points(
    experiment: Experiment, over: Space | None, more: pd.DataFrame
) -> Experiment:
    """The experiment with further points at which G(over) takes the prediction variance."""
    wider, known = (
        copy(experiment),
        experiment._prediction_points.get(over, (over or experiment.space)._table),
    )
    wider._prediction_points = {
        **experiment._prediction_points,
        over: pd.concat([known, more], ignore_index=True),
    }
    wider._predictions = {k: v for k, v in experiment._predictions.items() if k != (over, False)}
    return wider


def predictions(experiment: Experiment, over: Space | None, *, averaged: bool) -> Predictions:
    """The predictors at the points of `over`, or of the space itself for None.

    On a region the points are those of a quadrature rule if the variance is to be `averaged`,
    and otherwise those at which its maximum has been sought so far.
    """
    if (over, averaged) in experiment._predictions:
        return experiment._predictions[over, averaged]
    space = over or experiment.space
    table, mass = experiment._prediction_points.get(over, space._table), None
    if averaged and space._region is not None:
        table, mass = quadrature(space._region, experiment.fitted.mean_gradients, table)
    if table is experiment.space._table:
        found = experiment.fitted.mean_gradients(table)
    else:
        unchecked = experiment.fitted.mean_gradients(table)
        found = [experiment.finite(rows, table, "prediction point") for rows in unchecked]
    experiment._predictions[over, averaged] = [(Regressors(rows), mass) for rows in found]
    return experiment._predictions[over, averaged]
