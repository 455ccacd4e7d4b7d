"""The scenarios of a prior are checked against a finer rule, and refined or said to be too few."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import oedcone as oed

TIMES = np.r_[0, np.geomspace(0.005, 200, 30)]
WIDE = stats.loguniform(0.01, 100)


def decay(law, criterion=None, **options):
    prior = oed.Prior({"a": 1, "k": law}, **options)
    model = oed.Nonlinear(lambda t, a, k: a * np.exp(-k * t), prior)
    return oed.Problem(oed.Space.grid(t=TIMES), model, criterion or oed.D())


def true_value(weights):
    """The D value under WIDE, by the midpoint rule and the Cauchy–Binet formula."""
    rates = WIDE.ppf((np.arange(400) + 0.5) / 400)
    mass = weights * np.exp(-2 * np.outer(rates, TIMES))
    determinants = np.einsum("si,sj,ij->s", mass, mass, np.subtract.outer(TIMES, TIMES) ** 2) / 2
    return np.exp(np.log(determinants).mean() / 2)


def test_a_default_rule_is_refined():
    problem = decay(WIDE)
    result = problem.solve()
    assert result.value == approx(true_value(result.weights), rel=0.01)
    assert true_value(result.weights) > 0.995 * true_value(decay(WIDE, points=40).solve().weights)
    assert problem.evaluate(result).value == approx(result.value)


def test_a_rule_that_the_user_chose_is_kept_and_its_error_is_said():
    with pytest.warns(
        oed.SpecificationWarning, match=r"more than 3 scenarios.*% efficient.*points=7"
    ):
        result = decay(WIDE, points=3).solve()
    assert result.value > 1.2 * true_value(result.weights)


def test_an_ordinary_prior_keeps_its_scenarios():
    law = stats.lognorm(0.5)
    listed = oed.Prior(oed.Prior({"a": 1, "k": law}).table)
    problem = decay(law)
    model = oed.Nonlinear(lambda t, a, k: a * np.exp(-k * t), listed)
    assert problem.solve().value == approx(problem.replace(model=model).solve().value)


def test_an_exact_design_is_scored_under_the_finer_rule_too():
    """One run has the value sin²(kx), whose logarithm no short rule integrates."""
    prior = oed.Prior({"k": stats.uniform(0, 9)}, points=20)
    model = oed.Nonlinear(lambda x, k: np.cos(k * x) / x, prior)
    problem = oed.Problem(oed.Space.grid(x=np.linspace(1, 2, 6)), model, oed.D())
    assert problem.solve().is_optimal
    with pytest.warns(oed.SpecificationWarning, match="more than 20 scenarios"):
        problem.replace(runs=1).solve()


def test_a_prior_whose_tails_break_the_model_is_said():
    model = oed.Nonlinear(lambda x, k: np.log(k) * x, oed.Prior({"k": stats.norm(3, 1)}))
    with pytest.warns(oed.SpecificationWarning, match="could not be checked"):
        oed.Problem(oed.Space.grid(x=[1, 2]), model, oed.D()).solve()


def test_maximin_says_which_values_it_guards_against():
    with pytest.warns(oed.SpecificationWarning, match="k from 1.211 to 1.789"):
        decay(stats.uniform(1, 1), oed.maximin(oed.D()), points=2).solve()
    assert decay(stats.randint(1, 3), oed.maximin(oed.D())).solve().is_optimal
