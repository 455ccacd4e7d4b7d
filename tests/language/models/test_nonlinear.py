"""Generalised linear and nonlinear models."""

import math

import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import stats

import oedcone as oed

grid, Interval = oed.Space.grid, oed.Interval
X = np.linspace(0, 2, 9)


def rows(model, x=X):
    return oed.Problem(grid(x=x), model, oed.D()).regressors


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(
    ("family", "link", "theirs"),
    [
        ("binomial", None, "Logit"),
        ("binomial", "probit", "Probit"),
        ("binomial", "cloglog", "CLogLog"),
        ("binomial", "identity", "Identity"),
        ("poisson", None, "Log"),
        ("poisson", "identity", "Identity"),
        ("gamma", None, "InversePower"),
        ("gamma", "log", "Log"),
        ("gaussian", None, "Identity"),
        ("gaussian", "log", "Log"),
    ],
)
def test_glm_information_agrees_with_statsmodels(family, link, theirs):
    theta, law = (
        np.array([0.3, 0.2]),
        getattr(sm.families, family.title())(getattr(sm.families.links, theirs)()),
    )
    fit = sm.GLM(np.full(9, 0.5), sm.add_constant(X), family=law)
    F = rows(oed.GLM("x", family, {"x": 0.2, "Intercept": 0.3}, link))
    assert approx(-fit.hessian(theta, scale=1, observed=False)) == F.T @ F


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_glm_at_extreme_predictors(link):
    model, near = oed.GLM("x", "binomial", [0, 1], link), np.linspace(-4, 4, 41)
    wide = oed.Problem(grid(x=[-1e6, -800, -40, *near, 40, 800, 1e6]), model, oed.D())
    assert wide.solve().value == approx(wide.replace(space=grid(x=near)).solve().value)
    assert link != "logit" or wide.regressors[2, 0] ** 2 == approx(math.exp(-40), rel=1e-12)


def hill(x, e, d, h):
    ratio = (x / d) ** h
    core = ratio / (1 + ratio) ** 2
    return [ratio / (1 + ratio), -e * h * core / d, e * core * np.log(np.where(x > 0, x, d) / d)]


HILL = {"e": 2, "d": 0.7, "h": 0.6}


@pytest.mark.parametrize(
    ("mean", "theta", "exact", "error"),
    [
        (lambda x, e, d, h: e * x**h / (d**h + x**h), HILL, hill, 1e-13),
        (lambda x, e, d, h: e / (1 + (d / x) ** h), HILL, hill, 1e-13),
        (lambda x, e, d, h: e / (1 + np.exp(h * (np.log(d) - np.log(x)))), HILL, hill, 1e-13),
        (
            lambda x, a, b: a * np.exp(-b * 1e8 * x),
            {"a": 1e9, "b": 1e-8},
            lambda x, a, b: [np.exp(-x), -1e17 * x * np.exp(-x)],
            1e-13,
        ),
        (lambda x, a, b: 1e6 + a * x + b, {"a": 1e-12, "b": 0}, lambda x, a, b: [x, x**0], 1e-13),
        (
            lambda x, a, b: a * np.abs(x - b),
            {"a": 3, "b": 0.9},
            lambda x, a, b: [abs(x - b), -a * np.sign(x - b)],
            1e-10,
        ),
        (
            lambda x, a, b: math.exp(a) * stats.norm.cdf(x - b),
            {"a": 0, "b": 1},
            lambda x, a, b: [stats.norm.cdf(x - b), -stats.norm.pdf(x - b)],
            1e-10,
        ),
        (
            lambda x, a, b: a * x + np.abs(b) * x**2,
            {"a": 1e-6, "b": -1e-9},
            lambda x, a, b: [x, -(x**2)],
            1e-9,
        ),
    ],
)
def test_derivatives(mean, theta, exact, error):
    expected = np.transpose(exact(X, **theta))
    assert (
        np.abs(rows(oed.Nonlinear(mean, theta)) - expected) <= error * np.abs(expected).max(axis=0)
    ).all()


@pytest.mark.parametrize("form", [tuple, np.array, np.column_stack])
def test_several_responses_with_a_covariance(form):
    x, cov = np.array([1.0, 2.0]), np.array([[2, 0.5], [0.5, 1]])
    J = np.array([[[v, 0], [3, 2 * v]] for v in x])
    for options in ({}, {"jacobian": lambda x, b: ((x, b), (0, 2 * x))}):
        model = oed.Nonlinear(
            lambda x, a, b: form([a * x, a * b + b * 2 * (x - 1)]),
            {"a": 2, "b": 3},
            variance=cov,
            **options,
        )
        F = rows(model, x)
        assert np.allclose(F.mT @ F, J.mT @ np.linalg.inv(cov) @ J)


@pytest.mark.parametrize(
    "variance",
    ["mean**2", lambda t: t["mean"] ** 2, lambda mean: mean**2, lambda x, a: np.exp(2 * a * x)],
)
def test_proportional_errors(variance):
    assert rows(oed.Nonlinear(lambda x, a: np.exp(a * x), {"a": -1}, variance=variance))[
        :, 0
    ] == approx(X)
