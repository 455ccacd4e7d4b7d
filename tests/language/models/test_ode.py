"""Models from differential equations."""

import math

import numpy as np
import pytest
from pytest import approx

import oedcone as oed
from oedcone.language.models.refinement import CheckedSolution

grid, Interval = oed.Space.grid, oed.Interval
X = np.linspace(0, 2, 9)


def rows(model, x=X):
    return oed.Problem(grid(x=x), model, oed.D()).regressors


def test_a_stiff_ode_is_integrated_once_per_condition(monkeypatch):
    calls = []
    monkeypatch.setattr(
        "oedcone.language.models.ode.CheckedSolution",
        lambda *arguments: calls.append(1) or CheckedSolution(*arguments),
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


def test_an_ode_does_not_step_over_an_infusion():
    model = oed.ODE(
        lambda t, y, k, r: [-k * y[0] + r * (24 <= t < 24.5)], [0], {"k": 0.1, "r": 10}, time="x"
    )
    expected = (1 - math.exp(-0.05)) / 0.1 * np.exp(-0.1 * np.array([11.5, 23.5]))
    assert rows(model, [1, 36, 48])[1:, 1] == approx(expected, rel=1e-6)
