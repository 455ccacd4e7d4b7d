"""Nonlinear models, priors, several aims, regions, and what a design will give."""

import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import integrate, stats

import oedcone as oed
from tests.reference import all_counts, information, maximise, phi, support, unfinished, variances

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


def test_a_stiff_ode_is_integrated_once_per_condition(monkeypatch):
    calls, solve_ivp = [], integrate.solve_ivp
    monkeypatch.setattr(
        integrate, "solve_ivp", lambda *a, **k: calls.append(1) or solve_ivp(*a, **k)
    )
    space, theta = grid(time=np.geomspace(1e-6, 20, 30), dose=[1, 5]), {"a": 1e5, "b": 0.3}
    ode = oed.ODE(
        lambda t, y, a, b: [-a * y[0], a * y[0] - b * y[1]], lambda dose: [dose, 0], theta
    )
    closed = oed.Nonlinear(
        lambda time, dose, a, b: (
            dose * np.exp(-a * time),
            dose * a / (a - b) * (np.exp(-b * time) - np.exp(-a * time)),
        ),
        theta,
    )
    found, expected = (oed.Problem(space, model, oed.I()).regressors for model in (ode, closed))
    assert found * [1e5, 0.3] == approx(expected * [1e5, 0.3], abs=1e-7) and len(calls) == 2


def test_an_ode_that_is_not_analytic():
    ode = oed.ODE(
        lambda t, y, k: -k * np.abs(y),
        [1.0],
        {"k": 0.5, "v": 2},
        time="x",
        observe=lambda y, v: y[0] / v,
    )
    assert rows(ode) == approx(
        np.transpose([-X / 2, -0.25 * X**0]) * np.exp(-X / 2)[:, None], abs=1e-7
    )
    with pytest.raises(oed.SpecificationError, match="cannot be integrated for k=1"):
        rows(oed.ODE(lambda t, y, k: k * y**2, [1.0], {"k": 1}, time="x"))


def test_priors_from_distributions():
    laws = {"a": stats.lognorm(0.3), "b": stats.uniform(1, 2), "c": stats.binom(2, 0.5), "d": 7}
    for options, error in (({"points": 7}, 1e-7), ({"method": "sobol", "points": 512}, 5e-3)):
        table = oed.Prior(laws, **options).table
        assert list(table["weight"] @ table[list("abcd")] ** 2) == approx(
            [math.exp(0.18), 13 / 3, 1.5, 49], rel=error
        )
    first, again, other = (oed.Prior(laws, method="sobol", seed=seed).table for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)


RATES, MASS, TIMES = np.array([0.3, 1, 4]), np.array([0.2, 0.5, 0.3]), np.linspace(0, 4, 9)
DECAY = oed.Nonlinear(
    lambda x, a, b: a * np.exp(-b * x), oed.Prior({"a": [1] * 3, "b": RATES, "weight": MASS})
)


def local_values(w):
    return np.array(
        [
            phi(information(np.exp(-b * TIMES)[:, None] * np.transpose([TIMES**0, -TIMES]), w), 0)
            for b in RATES
        ]
    )


@unfinished
def test_a_prior_maximises_the_expected_log_value():
    problem, side = oed.Problem(grid(x=TIMES), DECAY, oed.D()), oed.mean("x") <= 0.4
    best = maximise(lambda w: np.prod(local_values(w) ** MASS), 9, 1, TIMES[None], np.array([0.4]))
    check = problem.replace(constraints=[side]).cross_check()
    assert check.agree and check.results["sdp"].value == approx(best)
    assert problem.solve("away-step").value == approx(problem.solve().value)
    exact = problem.replace(runs=4).cross_check()
    assert exact.agree and exact.results["misocp"].value == approx(
        max(np.prod(local_values(c / 4) ** MASS) for c in all_counts(9, 4))
    )


def test_maximin_over_scenarios():
    optima = np.array([maximise(lambda w, j=j: local_values(w)[j], 9) for j in range(3)])
    problem = oed.Problem(grid(x=TIMES), DECAY, oed.maximin(oed.D()))
    check = problem.cross_check()
    assert check.agree and check.results["sdp"].value == approx(
        (local_values(check.results["sdp"].weights) / optima).min()
    )
    assert problem.replace(runs=5).solve().value == approx(
        max((local_values(c / 5) / optima).min() for c in all_counts(9, 5))
    )


def test_compound_criteria_and_efficiency_floors(quadratic):
    """The optima are symmetric on −1, 0, 1, with a at each end."""
    a = np.linspace(1e-6, 0.5 - 1e-6, 500_001)
    d, slope = (4 * a**2 * (1 - 2 * a)) ** (1 / 3), 2 * a
    mixed = quadratic.replace(criterion=oed.compound({oed.D(): 3, oed.c("x"): 1})).cross_check()
    assert mixed.agree and mixed.results["socp"].value == approx((d**0.75 * slope**0.25).max())
    floored = quadratic.replace(constraints=[oed.efficiency(oed.c("x")) >= 0.8])
    assert floored.cross_check().agree and floored.solve().value == approx(
        d[slope >= 0.8 - 1e-9].max(), rel=1e-5
    )
    assert floored.evaluate({"x": [-1, 0, 1]}).violations[floored.constraints[0]] == approx(
        0.8 - 2 / 3
    )
    F, few = (
        np.vander([-1, -0.5, 0, 0.5, 1], 3),
        floored.replace(space=grid(x=[-1, -0.5, 0, 0.5, 1]), runs=6),
    )
    allowed = (
        M for c in all_counts(5, 6) if phi(M := information(F, c / 6), -1, np.eye(3)[:, [1]]) >= 0.8
    )
    assert few.solve().value == approx(max(phi(M, 0) for M in allowed))


def test_g_equals_d_only_without_constraints(quadratic):
    problem, F = quadratic.replace(criterion=oed.G()), quadratic.regressors
    assert problem.solve().loss == approx(3)
    far, w = np.vander([1.5, 2, -1.2], 3, increasing=True), cp.Variable(21, nonneg=True)
    worst = cp.maximum(*(cp.matrix_frac(f, F.T @ cp.diag(w) @ F) for f in far))
    best = cp.Problem(cp.Minimize(worst), [cp.sum(w) == 1, w <= 0.2]).solve("CLARABEL")
    outside = problem.replace(
        criterion=oed.G(over={"x": [1.5, 2, -1.2]}), constraints=[oed.weights <= 0.2]
    )
    assert outside.cross_check().agree and outside.solve().loss == approx(best, rel=1e-5)
    many = problem.replace(space=grid(x=np.linspace(-1, 1, 5001)))
    assert many.solve().loss == approx(3) == many.solve("working-set").loss


def test_mixtures():
    """Kiefer (1961): the {3, 2} lattice is D-optimal for Scheffé's quadratic."""
    simplex = oed.Space.mixture(["a", "b", "c"], 6)
    result = oed.Problem(simplex, oed.Linear.scheffe(), oed.D()).solve()
    assert len(simplex) == 28 and set(result.design.table[list("abc")].to_numpy().ravel()) == {
        0,
        0.5,
        1,
    }
    sizes = [
        len(oed.Problem(simplex, oed.Linear.scheffe(degree=d), oed.D()).parameters)
        for d in ("linear", "special-cubic", "cubic")
    ]
    assert sizes == [3, 7, 10] and len(simplex * grid(t=[1, 2])) == 56
    bounded = oed.Space.mixture(["a", "b", "c"], 2, {"a": (0.13, 0.6), "b": (0, 0.3)}).points
    assert {tuple(p) for p in bounded.round(9).to_numpy()} == {
        (0.13, 0, 0.87),
        (0.13, 0.3, 0.57),
        (0.6, 0, 0.4),
        (0.6, 0.3, 0.1),
        (0.5, 0, 0.5),
    }


def test_a_region_gives_points_not_clusters_and_no_proof():
    """The D-optimal cubic design is at ±1 and ±1/√5."""
    problem = oed.Problem(
        grid(x=Interval(-1, 1), g=["a", "b"]), oed.Linear("g + x + I(x**2) + I(x**3)"), oed.D()
    )
    result = problem.solve()
    assert np.unique(support(result, "x")[0].round(4)) == approx(
        [-1, -(0.2**0.5), 0.2**0.5, 1], abs=1e-4
    )
    assert len(result.design) <= 8 and result.is_optimal and not result.certificate.is_proof
    for text in (repr(result), result.explain(), repr(result.certificate)):
        assert "search" in text and "proven" not in text and "proof" not in text


def test_a_disc():
    """Kiefer (1960): 1/6 at the centre and the rest spread over the circle."""
    disc = grid(x=Interval(-1, 1), y=Interval(-1, 1)).where("x**2 + y**2 <= 1")
    turn = 2 * np.pi * np.arange(5) / 5
    x, y = np.append(np.cos(turn), 0), np.append(np.sin(turn), 0)
    best = phi(information(np.transpose([x**0, x, y, x * y, x**2, y**2]), np.full(6, 1 / 6)), 0)
    result = oed.Problem(disc, oed.Linear.quadratic(), oed.D()).solve()
    assert (
        result.value == approx(best, rel=1e-7)
        and result.design.table.eval("x**2 + y**2").max() <= 1
    )


@unfinished
def test_constraints_on_a_region():
    space = grid(x=Interval(0, 3)).assign(cost="1 + x**2")
    sides = [oed.mean("cost") <= 2.2, oed.share("x > 2.1234") >= 0.12]
    problem = oed.Problem(space, oed.Linear("x + I(x**2)"), oed.A(), sides)
    fine = problem.replace(space=grid(x=np.linspace(0, 3, 30_001)).assign(cost="1 + x**2")).solve()
    result = problem.solve()
    assert (
        fine.value * (1 - 1e-6) <= result.value <= fine.value * (1 + 1e-4)
        and len(result.design) <= 4
    )
    sheet = problem.replace(runs=8).solve().design.run_sheet()
    assert sheet["cost"].mean() <= 2.2 + 1e-9 and (sheet["x"] > 2.1234).mean() >= 0.12


def test_i_integrates_over_a_cut_region():
    triangle = grid(x=Interval(0, 1), y=Interval(0, 1)).where("x + y <= 1")
    corners = oed.Problem(triangle, oed.Linear("x + y"), oed.I()).evaluate(
        {"x": [0, 1, 0], "y": [0, 0, 1]}
    )
    assert corners.loss == approx(1.5, rel=1e-3)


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


def sigmoid(x, e0, top, ed50, h):
    return e0 + top * x**h / (ed50**h + x**h)


@pytest.mark.parametrize(
    ("high", "model"),
    [
        (300, oed.Nonlinear(sigmoid, {"e0": 0, "top": 1, "ed50": 1, "h": 1})),
        (1e4, oed.Nonlinear(sigmoid, {"e0": 0, "top": 1, "ed50": 0.01, "h": 3})),
        (
            336,
            oed.Nonlinear(
                lambda x, a, b, c, d: a * np.exp(-b * x) + c * np.exp(-d * x),
                {"a": 10, "b": 30, "c": 1, "d": 0.01},
            ),
        ),
    ],
)
def test_models_that_live_on_a_log_scale(high, model):
    problem = oed.Problem(grid(x=Interval(0, high)), model, oed.D())
    fine = problem.replace(space=grid(x=[0, *np.geomspace(high / 1e9, high, 20_000)])).solve()
    result = problem.solve()
    assert result.value == approx(fine.value, rel=2e-6) and len(result.design) <= 5
    assert problem.replace(runs=4).solve(tol=1e-5).value == approx(fine.value, rel=1e-5)


@unfinished
def test_g_finds_the_worst_point_of_a_region():
    model = oed.Nonlinear(
        lambda x, e0, top, ed50: sigmoid(x, e0, top, ed50, 1), {"e0": 0, "top": 1, "ed50": 0.3}
    )
    region, fine = grid(x=Interval(0, 1000)), [0, *np.geomspace(1e-4, 1000, 50_000)]
    problem = oed.Problem(region, model, oed.G())
    listed = problem.replace(space=grid(x=[0, 0.1, 1, 10, 1000]), criterion=oed.G(over=region))
    results = [
        problem.evaluate({"x": [0, 2.5, 1000]}),
        problem.solve(),
        listed.solve(),
        problem.replace(runs=4).solve(),
    ]
    for result in results:
        assert result.loss == approx(result.prediction_variance(fine, runs=1).max(), rel=1e-6)
        assert not result.certificate.is_proof
    assert (
        results[1].loss == approx(3)
        and results[2].is_optimal
        and results[0].efficiency_bound == approx(3 / results[0].loss)
    )


def test_a_design_outside_the_region_is_infeasible(quadratic):
    problem = quadratic.replace(space=grid(x=Interval(-1, 1)).where("x <= 0.5"))
    assert problem.evaluate({"x": [-1.1, 0, 0.5, 0.9]}).violations == {"the region": 0.5}
    assert problem.compare({"wide": {"x": [-1, 0, 1]}}).isna().all(axis=None)


def test_an_ode_does_not_step_over_an_infusion():
    model = oed.ODE(
        lambda t, y, k, r: [-k * y[0] + r * (24 <= t < 24.5)], [0], {"k": 0.1, "r": 10}, time="x"
    )
    expected = (1 - math.exp(-0.05)) / 0.1 * np.exp(-0.1 * np.array([11.5, 23.5]))
    assert rows(model, [1, 36, 48])[1:, 1] == approx(expected, rel=1e-6)
