"""Doses, and the inputs and switches that are written into a right-hand side."""

import math
import operator

import numpy as np
import pytest
from pytest import approx
from scipy.interpolate import interp1d
from scipy.special import erf

import oedcone as oed
from tests.language.models.test_ode_closed_forms import bolus_curve, infusion_curve, relative_error

grid = oed.Space.grid
TIMES = [10, 37.5, 40, 60, 100]
THETA = {"k": 0.05, "a": 3.0}
START, WIDTH = 37.123, 0.01


def elimination(t, y, k):
    return [-k * y[0]]


def regressors(model, **factors):
    return oed.Problem(grid(**factors), model, oed.D()).regressors


@pytest.mark.parametrize("declared", [True, False])
def test_short_daily_infusions_decide_the_design(declared):
    def rhs(t, y, cl, v):
        return [(2000 if t % 24 < 0.05 and not declared else 0) - cl / v * y[0]]

    doses = [oed.Infusion(100, duration=0.05, every=24)] if declared else []
    model = oed.ODE(rhs, [0], {"cl": 3.75, "v": 72.8}, doses=doses, observe=lambda y, v: y[0] / v)
    design = oed.Problem(grid(time=range(1, 121)), model, oed.D()).solve().design
    assert design.table["time"].tolist() == [1, 97, 111]


def is_on(t):
    return START <= t < START + WIDTH


@pytest.mark.parametrize(
    "pulse",
    [
        is_on,
        lambda t: np.where((t >= START) & (t < START + WIDTH), 1, 0),
        lambda t: (t - START) % 70 < WIDTH,
        lambda t: np.heaviside(t - START, 1) - np.heaviside(t - START - WIDTH, 1),
        lambda t: np.any(np.abs(t - np.array([START + WIDTH / 2])) < WIDTH / 2),
    ],
)
def test_a_pulse_of_a_ten_thousandth_of_the_span(pulse):
    model = oed.ODE(lambda t, y, k, a: [a * pulse(t) - k * y[0]], [0], THETA)
    error = relative_error(
        model, lambda t, k, a: a * infusion_curve(t - START, k, WIDTH), TIMES, THETA
    )
    assert error < 1e-6


@pytest.mark.parametrize("sd", [0.002, 0.03, 0.1])
@pytest.mark.parametrize("exp", [np.exp, math.exp])
def test_a_steep_bell_curve_at_an_unknown_time(sd, exp):
    theta = THETA | {"at": 33.3}

    def rhs(t, y, k, a, at):
        return [a * exp(-(((t - at) / sd) ** 2) / 2) - k * y[0]]

    def mean(t, k, a, at):
        area = sd * math.sqrt(math.pi / 2) * (1 + erf((t - at - k * sd**2) / sd / math.sqrt(2)))
        return np.exp(-k * t) + a * area * np.exp(k * (at - t) + (k * sd) ** 2 / 2)

    assert relative_error(oed.ODE(rhs, [1], theta), mean, TIMES, theta) < 1e-5


def test_an_interpolated_spike():
    knots = START + WIDTH * np.array([0, 0.5, 1])
    model = oed.ODE(lambda t, y, k, a: [k + a * np.interp(t, knots, [0, 200, 0])], [0], THETA)
    assert relative_error(model, lambda t, k, a: k * t + a * (t > START), TIMES, THETA) < 1e-6


def test_an_input_that_is_undefined_beyond_the_last_time():
    ramp = interp1d([0, 100], [0, 2])
    model = oed.ODE(lambda t, y, k, a: [k + a * ramp(t)], [0], THETA)
    assert relative_error(model, lambda t, k, a: k * t + a * t**2 / 100, TIMES, THETA) < 1e-6


def test_a_pulse_that_is_timed_by_a_state():
    model = oed.ODE(lambda t, y, k, a: [a * is_on(y[1]) - k * y[0], 1], [0, 0], THETA, observe=0)
    error = relative_error(
        model, lambda t, k, a: a * infusion_curve(t - START, k, WIDTH), TIMES, THETA
    )
    assert error < 1e-6


@pytest.mark.parametrize("has_begun", [operator.gt, operator.ge])
def test_a_lag_that_is_guessed_to_be_zero(has_begun):
    theta = {"a": 3.0, "lag": 0.0}
    model = oed.ODE(lambda t, y, a, lag: [a * has_begun(t, lag)], [0], theta)
    assert relative_error(model, lambda t, a, lag: a * (t - lag), TIMES, theta) < 1e-6


@pytest.mark.parametrize("a", [50.0, 0.0])
def test_a_pulse_that_multiplies_a_state_at_a_time_that_is_a_factor(a):
    theta = THETA | {"a": a}
    model = oed.ODE(lambda t, y, k, a, at: [k - a * (at <= t < at + WIDTH) * y[0]], [0], theta)

    def mean(t, k, a):
        # The integral of exp(−a u) over the pulse, as a series that holds at a = 0 too.
        kept = WIDTH * sum((-a * WIDTH) ** j / math.factorial(j + 1) for j in range(20))
        after = k * (START * np.exp(-a * WIDTH) + kept + t - START - WIDTH)
        return np.where(t < START, k * t, after)

    assert relative_error(model, mean, TIMES, theta, at=[START]) < 1e-6


def test_a_late_time_on_the_list_does_not_hide_an_early_pulse():
    theta = {"k": 1e-3, "a": 3.0}
    model = oed.ODE(lambda t, y, k, a: [a * is_on(t) - k * y[0]], [0], theta)
    alone = regressors(model, time=TIMES)
    assert regressors(model, time=[*TIMES, 2e4])[:-1] == approx(alone, rel=1e-6)
    assert alone[-1, 1] == approx(infusion_curve(np.array(100 - START), 1e-3, WIDTH))


@pytest.mark.parametrize("method", ["LSODA", "Radau", "BDF", "DOP853", "RK45", "RK23"])
@pytest.mark.parametrize("convert", [lambda x: x, float])
def test_a_switch_on_the_state(method, convert):
    model = oed.ODE(
        lambda t, y, a, b: [convert(a if y[0] < 1 else b)], [0], {"a": 1, "b": 3}, method=method
    )
    assert regressors(model, time=[0.5, 3]) == approx(np.array([[0.5, 0], [3, 2]]), abs=1e-6)


def test_a_switch_that_starts_another_state():
    theta = {"a": 0.7, "b": 3.0}
    model = oed.ODE(lambda t, y, a, b: [a, b * (y[0] > 20)], [0, 0], theta, observe=1)
    assert relative_error(model, lambda t, a, b: b * (t - 20 / a) * (t > 29), TIMES, theta) < 1e-6


def test_elimination_at_a_constant_rate_stops_at_zero():
    model = oed.ODE(lambda t, y, k: [-k if y[0] > 0 else 0], lambda a: [a], {"k": 0.07, "a": 3})
    expected = np.array([[-10, 1], [-37.5, 1], [-40, 1], [0, 0], [0, 0]])
    assert regressors(model, time=TIMES) == approx(expected, abs=1e-6)


def test_switches_that_coincide_only_at_the_guess():
    theta = {"a": 2.0, "lag": 20.0}
    model = oed.ODE(lambda t, y, a, lag: [5 * (t < 20) + a * (t > lag)], [0], theta)

    def mean(t, a, lag):
        return 5 * np.minimum(t, 20) + a * (t - lag) * (t > 20)

    assert relative_error(model, mean, TIMES, theta) < 1e-6


def test_a_switch_that_never_settles_is_refused():
    model = oed.ODE(lambda t, y, a: [a if y[0] < 1 else -a], [0], {"a": 1})
    with pytest.raises(oed.SpecificationError, match=r"no progress at t=1\b.*switch"):
        regressors(model, time=[3])


def test_a_sample_at_the_time_of_a_bolus_follows_it():
    times = np.array([0, 0.1, 0.25, 0.3])
    model = oed.ODE(elimination, [0], THETA, doses=oed.Bolus("a", every=0.1))
    expected = sum(bolus_curve(times - at, 0.05) for at in (0, 0.1, 0.2, 0.3))
    assert regressors(model, time=times)[:, 1] == approx(expected)


def test_the_settings_of_a_dose_may_be_factors():
    doses = [oed.Bolus(lambda dose, a: a * dose, every="gap", count="n", state=-1)]
    space = grid(time=[5, 30], dose=[1, 4], gap=[7, 11], n=[0, 2])
    model = oed.ODE(lambda t, y, k: [0, -k * y[1]], [1, 0], THETA, doses=doses, observe=1)
    expected = [
        dose * sum(bolus_curve(np.array(t - j * gap), 0.05) for j in range(n))
        for t, dose, gap, n in space._table.itertuples(index=False)
    ]
    assert oed.Problem(space, model, oed.D()).regressors[:, 1] == approx(expected)
    assert "doses=[Bolus(<lambda>, every='gap', count='n', state=-1)]" in repr(model)


@pytest.mark.parametrize(
    ("doses", "message"),
    [
        (lambda: [100], "list of oed.Bolus and oed.Infusion: got 100"),
        (lambda: oed.Bolus(None), "amount= of Bolus must be a finite number"),
        (lambda: oed.Bolus(1, time=-1), "time= of Bolus must be a number from 0 up"),
        (lambda: oed.Bolus(1, count=3), "needs every="),
        (lambda: oed.Bolus(1, every=1, count=2.5), "whole number"),
        (lambda: oed.Bolus(1, every=1e-6), "units of the time"),
        (lambda: oed.Bolus(1, state="gut"), "position in y"),
        (lambda: oed.Bolus(1, state=1), r"y\[1\], but the last state is y\[0\]"),
        (lambda: oed.Bolus("dos"), "'dos'"),
        (lambda: oed.Bolus(lambda a: [a, a]), "must be a finite number: got"),
        (lambda: oed.Infusion(1, 0), "duration= of Infusion must be a positive number"),
        (lambda: oed.Infusion(1, lambda a: -a), "positive number: got -3"),
    ],
)
def test_bad_doses(doses, message):
    with pytest.raises(oed.SpecificationError, match=message):
        regressors(oed.ODE(elimination, [0], THETA, doses=doses()), time=TIMES)
