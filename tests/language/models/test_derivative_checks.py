"""Derivatives are right, or are said to be doubtful: the user's and the automatic ones alike."""

import math
import pickle
import threading
import warnings

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import oedcone as oed
from oedcone.language.models.derivatives import attempt

X = np.linspace(0, 2, 9)
THETA = {"a": 2.0, "k": 1.0}


def rows(mean, theta=THETA, x=X, **options):
    model = oed.Nonlinear(mean, theta, **options)
    return oed.Problem(oed.Space.grid(x=x), model, oed.D()).regressors


def decay(x, a, k):
    return a * np.exp(-k * x)


def slopes(x, a, k):
    return [np.exp(-k * x), -a * x * np.exp(-k * x)]


def jittered(size):
    rng = np.random.default_rng(0)
    return lambda x, a, k: decay(x, a, k).real + size * rng.normal(size=len(x))


def integrated(x, a, k):
    return solve_ivp(lambda t, y: -k * y, (0, 2), [a], dense_output=True).sol(x)[0]


@pytest.mark.parametrize("x", [X, np.linspace(0, 2, 10_000)])
@pytest.mark.parametrize(
    "wrong",
    [
        lambda x, a, k: a * x * np.exp(-k * x),
        lambda x, a, k: -x * np.exp(-k * x),
        lambda x, a, k: -1.01 * a * x * np.exp(-k * x),
        lambda x, a, k: -a * np.minimum(x, 1.8) * np.exp(-k * x),
        lambda x, a, k: 0,
    ],
)
def test_a_wrong_jacobian_is_said(wrong, x):
    with pytest.warns(
        oed.SpecificationWarning, match=r"derivative in 'k' .* at candidate \d+ \(x="
    ):
        rows(decay, x=x, jacobian=lambda x, a, k: [np.exp(-k * x), wrong(x, a, k)])


def test_a_jacobian_that_is_right_in_one_scenario_only_is_said():
    prior = oed.Prior({"a": [1, 2], "k": [1, 1]})
    with pytest.warns(oed.SpecificationWarning, match="'k' .* with {'a': 2"):
        rows(decay, prior, jacobian=lambda x, k: slopes(x, 1, k))


@pytest.mark.parametrize(
    ("mean", "jacobian"),
    [
        (
            lambda x, a, k: a * np.maximum(x - k, 0),
            lambda x, a, k: [(x - k) * (x > k), -a * (x > k)],
        ),
        (
            lambda x, a, k: a * np.maximum(x - k, 0),
            lambda x, a, k: [(x - k) * (x > k), -a * (x >= k)],
        ),
        (lambda x, a, k: a * (x > k) + k * x, lambda x, k: [x > k, x]),
        (
            lambda x, a, k: 1e6 + 1e-12 * decay(x, a, k),
            lambda x, a, k: 1e-12 * np.array(slopes(x, a, k)),
        ),
        (
            lambda x, a, k: 1e6 + 1e-12 * abs(decay(x, a, k)),
            lambda x, a, k: 1e-12 * np.array(slopes(x, a, k)),
        ),
        (lambda x, a, k: decay(x, a, k).round(3), slopes),
        (lambda x, a, k: decay(x, a, k).astype(np.float32), slopes),
        (jittered(1e-9), slopes),
        (jittered(1e-2), slopes),
        (integrated, slopes),
    ],
)
def test_a_right_jacobian_raises_no_alarm(mean, jacobian):
    given = np.transpose(jacobian(X, **{n: THETA[n] for n in jacobian.__code__.co_varnames[1:]}))
    assert rows(mean, jacobian=jacobian) == approx(given.astype(float), abs=0)


@pytest.mark.parametrize(
    "mean",
    [
        lambda x, a, k: decay(x, a, k).astype(np.float32),
        lambda x, a, k: decay(x, a, k).round(7),
        jittered(1e-8),
    ],
)
def test_a_slightly_noisy_mean_is_differentiated_with_longer_steps(mean):
    assert rows(mean) == approx(np.transpose(slopes(X, **THETA)), abs=1e-4)


@pytest.mark.parametrize(
    ("mean", "theta"),
    [
        (lambda x, a, k: a * (x > k) + k * x, THETA),
        (lambda x, a, k: a * x + np.sign(x - k), THETA),
        (lambda x, a, k: a * x + np.sqrt(k) * x**2, {"a": 1, "k": 0}),
        (lambda x, a, k: a + np.exp(-k * x).round(2), THETA),
        (jittered(1e-2), THETA),
    ],
)
def test_doubtful_automatic_derivatives_are_said(mean, theta):
    with pytest.warns(oed.SpecificationWarning, match="cannot be trusted at candidate"):
        rows(mean, theta)


def test_a_kink_at_a_candidate_gets_a_slope_between_its_two():
    slope = rows(lambda x, a, k: a * np.maximum(x - k, 0))[:, 1]
    assert slope[X != 1] == approx(-2.0 * (X[X != 1] > 1)) and -2 <= slope[4] <= 0


def test_a_function_of_the_parameters_that_jumps_is_said():
    criterion = oed.c(lambda a, k: a + math.floor(k))
    with pytest.warns(oed.SpecificationWarning, match="derivative in 'k' cannot be trusted"):
        oed.Problem(oed.Space.grid(x=X), oed.Nonlinear(decay, THETA), criterion)


def test_a_trial_hides_its_own_warnings_and_no_others():
    inside, done, before = threading.Event(), threading.Event(), list(warnings.filters)
    found = []

    def trial():
        inside.set()
        done.wait(10)
        return np.array([1 + 1j]).astype(float)[0]

    thread = threading.Thread(target=lambda: found.append(attempt(trial)))
    thread.start()
    inside.wait(10)
    try:
        with pytest.raises(UserWarning):  # The tests turn warnings into errors.
            warnings.warn("Not from the trial.", stacklevel=1)
    finally:
        done.set()
        thread.join()
    assert found == [1] and warnings.filters == before


def test_problems_and_results_pickle():
    model = oed.Nonlinear(decay, THETA, jacobian=slopes, variance="1 + mean")
    problem = oed.Problem(oed.Space.grid(x=X), model, oed.D())
    result = problem.solve()
    again, copied = pickle.loads(pickle.dumps((problem, result)))
    assert again.evaluate(copied).value == approx(result.value)
