"""The accuracy of sensitivities, and what is observed, copied and shared between threads."""

import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx
from scipy.special import factorial

import oedcone as oed
from tests.language.models.test_ode_closed_forms import relative_error

grid = oed.Space.grid
HOURS = np.arange(1.0, 49)


def elimination(t, y, k):
    return -k * y


def regressors(model, times):
    return oed.Problem(grid(time=times), model, oed.D()).regressors


def test_a_small_state_beside_a_large_one():
    model = oed.ODE(
        lambda t, y, r, k: [r * y[0], -k * y[1]], [1e9, 1e-3], {"r": 0.01, "k": 5}, observe=1
    )
    space = grid(time=[*np.linspace(0.05, 2, 40), 100])
    assert oed.Problem(space, model, oed.c("k")).solve().design.table["time"].tolist() == approx(
        [0.2]
    )


@pytest.mark.parametrize(
    "options",
    [
        {"variance": "mean**2"},
        {"variance": "mean**2", "observe": lambda y: np.abs(y[0])},
        {"variance": "mean**2", "method": "DOP853"},
        {"observe": lambda y: np.log(y[0])},
    ],
)
def test_a_state_that_has_decayed_by_forty_orders(options):
    model = oed.ODE(elimination, lambda c0: [c0], {"k": 2, "c0": 10}, **options)
    assert regressors(model, HOURS) == approx(np.transpose([-HOURS, 0.1 + 0 * HOURS]), rel=1e-6)


def test_a_small_state_whose_equation_is_not_analytic():
    theta = {"k": 1.0}
    model = oed.ODE(lambda t, y, k: [k * y[0], -k * abs(y[1])], [1e9, 1e-9], theta, observe=1)
    assert relative_error(model, lambda t, k: 1e-9 * np.exp(-k * t), HOURS, theta) < 1e-6


def test_the_end_of_a_chain_that_starts_at_zero():
    model = oed.ODE(
        lambda t, y, k: k * (np.append(0, y[:-1]) - y), np.eye(7)[0], {"k": 1}, observe=6
    )
    times = np.geomspace(0.01, 48, 12)
    error = relative_error(
        model, lambda t, k: (k * t) ** 6 / factorial(6) * np.exp(-k * t), times, {"k": 1}
    )
    assert error < 1e-6


def test_a_state_that_is_measured_as_it_crosses_zero():
    times = np.pi / 2 * np.arange(9)
    model = oed.ODE(lambda t, y: [y[1], -y[0]], lambda a: [0, a], {"a": 2}, observe=0)
    assert regressors(model, times).ravel() == approx(np.sin(times), abs=1e-8)


def test_a_state_that_underflows_is_zero():
    model = oed.ODE(elimination, [1], {"k": 30}, observe=lambda y: y[0])
    found = regressors(model, [1, 10, 48]).ravel()
    assert found == approx([-np.exp(-30), -10 * np.exp(-300), 0], rel=1e-5, abs=0)


def test_a_state_lost_in_rounding_error_is_reported_where_it_matters():
    def rhs(t, y, k):
        return k * (1 - (1 + y))

    plain = oed.ODE(rhs, [1], {"k": 1}, atol=1e-11)
    assert regressors(plain, HOURS).ravel() == approx(-HOURS * np.exp(-HOURS), abs=1e-8)
    with pytest.warns(oed.SpecificationWarning, match="could not be integrated accurately at time"):
        regressors(oed.ODE(rhs, [1], {"k": 1}, atol=1e-11, variance="mean**2"), HOURS)


@pytest.mark.parametrize("m", [1, 2, 3])
@pytest.mark.parametrize("r", [1, 2, 3])
@pytest.mark.parametrize("points_first", [False, True])
def test_an_observed_array_of_any_shape(m, r, points_first):
    times, starts = HOURS[:m], np.array([1.0, 2, 5])
    model = oed.ODE(
        elimination, starts, {"k": 0.3}, observe=lambda y: y[:r].T if points_first else y[:r]
    )
    expected = np.outer(-times * np.exp(-0.3 * times), starts[:r])
    assert regressors(model, times).reshape(m, r) == approx(expected)


def test_threads_solve_at_once_and_leave_the_warnings_alone():
    filters, rates = list(warnings.filters), [0.1, 0.2, 0.3, 0.4]
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda k: regressors(oed.ODE(elimination, [1], {"k": k}), HOURS), rates)
    for k, each in zip(rates, found, strict=True):
        assert each.ravel() == approx(-HOURS * np.exp(-k * HOURS), rel=1e-6)
    assert warnings.filters == filters


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_problem_and_its_result_can_be_copied(clone):
    model = oed.ODE(elimination, [0], {"k": 0.25}, doses=oed.Bolus(1), observe=0)
    problem = oed.Problem(grid(time=HOURS), model, oed.D())
    assert clone(problem.solve()).design.table["time"].tolist() == [4]
    assert clone(problem).replace(criterion=oed.I()).solve().design.table["time"].tolist() == [4]


def test_rtol_has_no_automatic_value():
    with pytest.raises(oed.SpecificationError, match="rtol must be a positive number: got None"):
        oed.ODE(elimination, [1], {"k": 1}, rtol=None)
