"""Functions that NumPy would read otherwise than they were meant."""

import numpy as np
import pytest
from pytest import approx

import oedcone as oed

grid = oed.Space.grid
TIMES = np.array([1.0, 2, 3])
PAIRS = grid(a=[0, 0.1], b=[0, 0.2])
PRESENT = np.array([0, 1, 1, 2])


def rows(space, model):
    return oed.Problem(space, model, oed.D()).regressors


def chain(observe):
    return oed.ODE(lambda t, y, k: [-k * y[0], k * y[0]], [100, 0], {"k": 0.5}, observe=observe)


@pytest.mark.parametrize(
    "observe", [lambda y: y[1] / y.sum(), lambda y: y[1] / np.sum([y[0], y[1]])]
)
def test_an_observation_sums_over_the_states(observe):
    assert rows(grid(time=TIMES), chain(observe))[:, 0] == approx(TIMES * np.exp(-TIMES / 2))


def test_a_summary_over_the_times_gets_a_warning():
    with pytest.warns(oed.SpecificationWarning, match="other points"):
        rows(grid(time=TIMES), chain(lambda y: y[1] / y[1].max()))


@pytest.mark.parametrize(
    "mean",
    [
        lambda x, a, b: np.exp(-a * x) / np.sum([np.exp(-a * x), np.exp(-b * x * x)]),
        lambda x, a, b: np.min([a * x, b + 0 * x]) + x * a,
        lambda x, z, a, b: a * x + b * np.max([x, z]),
    ],
)
def test_a_mean_that_sums_over_the_points_gets_a_warning(mean):
    space = grid(x=TIMES, z=[1, 2]) if "z" in mean.__code__.co_varnames else grid(x=TIMES)
    with pytest.warns(oed.SpecificationWarning, match="other points"):
        rows(space, oed.Nonlinear(mean, {"a": 1, "b": 2}))


def test_a_summary_of_a_factor_passes():
    model = oed.Nonlinear(lambda x, a: np.exp(a * (x - x.mean())), {"a": 1})
    assert rows(grid(x=TIMES), model)[:, 0] == approx((TIMES - 2) * np.exp(TIMES - 2))


def test_the_order_of_odeint():
    with pytest.warns(oed.SpecificationWarning, match="odeint"):
        found = rows(grid(time=TIMES), oed.ODE(lambda y, t, k: -k * y, [1], {"k": 0.5}))
    assert found[:, 0] == approx(-TIMES * np.exp(-TIMES / 2))
    state_called_t = oed.ODE(lambda x, t, k: [-k * t[0]], [1], {"k": 0.5})
    assert rows(grid(time=TIMES), state_called_t) == approx(found)


def test_truth_values_count_in_means_jacobians_and_variances():
    def mean(a, b, k):
        return np.exp(-k * ((a > 0) + (b > 0)))

    def jacobian(a, b, k):
        return [-mean(a, b, k) * ((a > 0) + (b > 0))]

    for given in (None, jacobian):
        found = rows(PAIRS, oed.Nonlinear(mean, {"k": 0.3}, given))
        assert found[:, 0] == approx(-PRESENT * np.exp(-0.3 * PRESENT))
    noisy = oed.Nonlinear(lambda k: k, {"k": 1}, variance=lambda a, b: 1 + ((a > 0) + (b > 0)))
    assert rows(PAIRS, noisy)[:, 0] == approx((1 + PRESENT) ** -0.5)
    switches = grid(a=[False, True], b=[False, True])
    assert rows(switches, oed.Nonlinear(lambda a, b, k: k * (a + b), {"k": 1}))[:, 0] == approx(
        PRESENT
    )


def test_a_sum_of_truth_values_still_serves_as_a_mask():
    def mean(a, b, k):
        on = np.zeros(len(a))
        on[(a > 0) + (b > 0)] = 1
        return k * on

    assert rows(PAIRS, oed.Nonlinear(mean, {"k": 1}))[:, 0] == approx([0, 1, 1, 1])


def test_comparisons_forgive_rounding():
    model = oed.Nonlinear(lambda a, b, k: k * (a + b <= 0.3), {"k": 1})
    assert rows(PAIRS, model)[:, 0] == approx(np.ones(4))
    ode = oed.ODE(lambda t, y, a, b, k: [k * (a + b <= 0.3)], [0], {"k": 1})
    with pytest.warns(oed.SpecificationWarning, match="Rounding"):
        rows(PAIRS * grid(time=[1]), ode)


def test_truth_values_count_in_equations():
    steps = oed.ODE(lambda t, y, k: [k * ((y[0] > 1) + (y[0] > 2))], [3], {"k": 1})
    assert rows(grid(time=TIMES), steps)[:, 0] == approx(2 * TIMES)
    squared = oed.ODE(
        lambda t, y, k: [k * y[0]],
        lambda a, b: [(a > 0) + (b > 0)],
        {"k": 1},
        observe=lambda y, a, b: y[0] * ((a > 0) + (b > 0)),
    )
    assert rows(PAIRS * grid(time=[1]), squared)[:, 0] == approx(np.e * PRESENT**2)


@pytest.mark.parametrize(
    "is_tie",
    [np.isclose, np.equal, lambda a, b: abs(a - b) < 1e-8, lambda a, b: abs(a - b) < 1e-4],
)
def test_a_branch_for_a_limit_has_the_slope_of_the_curve(is_tie):
    def oral(t, ka, ke):
        if is_tie(ka, ke):
            return ka * t * np.exp(-ka * t)
        return ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))

    found = rows(grid(t=TIMES), oed.Nonlinear(oral, {"ka": 0.5, "ke": 0.5}))
    decay = TIMES * np.exp(-TIMES / 2)
    assert found == approx(np.column_stack([decay * (1 - TIMES / 4), -decay * TIMES / 4]))


def test_a_narrow_feature_keeps_its_slope():
    model = oed.Nonlinear(lambda x, c: (x - c) * (1 + np.exp(-((x - c) ** 2))), {"c": 1e4})
    assert rows(grid(x=[1e4]), model)[0, 0] == approx(-2)
