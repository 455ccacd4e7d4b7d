"""Standard errors, prediction variances and comparisons of designs."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from pytest import approx

import oedcone as oed
from tests.reference import variances


def test_what_a_design_will_give(quadratic):
    x = np.array([-1, -1, 0, 0.3, 1, 1, 1])
    fit = sm.OLS(x**3, np.vander(x, 3, increasing=True)).fit()
    result, sigma = quadratic.evaluate({"x": x}), fit.scale**0.5
    assert result.standard_errors(sigma=sigma).to_numpy() == approx(fit.bse)
    assert result.correlations().to_numpy() == approx(fit.cov_params() / np.outer(fit.bse, fit.bse))
    assert result.prediction_variance({"x": [2]}, sigma=sigma) == approx(
        fit.get_prediction([1, 2, 4]).var_pred_mean
    )
    best = quadratic.solve()
    assert best.prediction_variance() == approx(variances(quadratic.regressors, best.information))
    assert quadratic.evaluate({"x": [-1, 1]}).standard_errors(runs=16).tolist() == [
        np.inf,
        approx(0.25),
        np.inf,
    ]


def test_a_table_of_designs_and_criteria(quadratic):
    designs = {"D": quadratic.solve(), "A": pd.DataFrame({"x": [-1, 0, 1], "count": [1, 2, 1]})}
    table = quadratic.compare(designs, [oed.D(), oed.A()])
    assert table.to_numpy() == approx(np.array([[1, 8 / 9], [(27 / 32) ** (1 / 3), 1]]), rel=1e-6)
