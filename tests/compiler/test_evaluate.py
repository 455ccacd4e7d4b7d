"""Scoring a design that the user supplies."""

import math

import numpy as np
import pandas as pd
from pytest import approx

import oedcone as oed
from tests.reference import variances


def test_a_rounded_design_scores_near_one(quadratic):
    for criterion in (oed.D(), oed.E(), oed.c([0.3, 0.4, 0.3])):
        problem = quadratic.replace(criterion=criterion)
        assert problem.evaluate(problem.solve().weights.round(3)).efficiency_bound > 0.9999


def test_a_design_that_cannot_estimate_scores_zero(quadratic):
    ends = pd.DataFrame({"x": [-1, 1]})
    result = quadratic.evaluate(ends)
    assert (result.value, result.loss, result.efficiency_bound, result.is_optimal) == (
        0,
        math.inf,
        0,
        False,
    )
    assert "confounded" in result.explain()
    assert quadratic.replace(criterion=oed.c("x")).evaluate(ends).is_optimal


def test_an_infeasible_design_names_what_it_breaks(reactor):
    result = reactor.evaluate(reactor.replace(constraints=[]).solve().design)
    assert not result.is_feasible and not result.is_optimal and result.value > reactor.solve().value
    assert result.violations[reactor.constraints[0]] == approx(0.2, abs=1e-5)
    assert (
        "energy" in result.violations
        and "energy" in repr(result)
        and "weights <= 0.15" not in result.violations
    )
    wrong_size = reactor.replace(runs=24, constraints=[]).evaluate(np.ones(100))
    assert wrong_size.violations == {"runs = 24": 76}


def test_runs_off_the_candidates(quadratic):
    x = np.array([-0.97, 0.033, 0.033, 1.0])
    result = quadratic.replace(criterion=oed.I()).evaluate({"x": x})
    F = np.vander(x, 3, increasing=True)
    assert result.loss == approx(variances(quadratic.regressors, F.T @ F / 4).mean())
    assert len(result.space) == len(result.weights) == 23 and result.counts.sum() == 4
