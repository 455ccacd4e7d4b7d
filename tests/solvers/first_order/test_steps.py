"""The first-order methods' steps and options, against brute force."""

import itertools
import math

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize, minimize_scalar

import oedcone as oed
from benchmarks.problems import clusters
from oedcone import solvers
from oedcone.core.kiefer import Kiefer
from oedcone.solvers.first_order.rank_one import RankOne, elimination_threshold
from oedcone.solvers.first_order.starts import project
from oedcone.solvers.kernels import pair_step
from tests.reference import information, phi, unfinished, variances

on = oed.Problem.from_regressors
RNG = np.random.default_rng(0)
F, W = RNG.standard_normal((12, 3)), RNG.dirichlet(np.ones(12))


def best_along(p, path, low, high):
    options = {"xatol": 1e-11}
    return minimize_scalar(
        lambda t: -phi(information(F, path(t)), p), bounds=(low, high), options=options
    ).x


@pytest.mark.parametrize("p", [0, -1])
def test_frank_wolfe_steps_and_updates(p):
    frame = np.linalg.inv(np.linalg.cholesky(information(F, W))).T
    state = RankOne(
        Kiefer.of(p, np.eye(3)), F, W.copy(), frame, math.log(phi(information(F, W), p))
    )
    for j in itertools.islice(itertools.cycle(range(12)), 30):
        x, length = state.x.copy(), float(state.length(j))
        searched = best_along(p, lambda t, x=x, j=j: (x + t * np.eye(12)[j]) / (1 + t), -x[j], 5)
        assert length == approx(searched, abs=1e-6)
        state.step(j, length)
    inverse = np.linalg.inv(information(F, state.x))
    assert state.inverse == approx(inverse) and state.omega == approx(np.diag(F @ inverse @ F.T))
    assert state.zeta == approx(np.diag(F @ np.linalg.matrix_power(inverse, 1 - p) @ F.T))
    assert state.value == approx(math.log(phi(information(F, state.x), p)))


@pytest.mark.parametrize("p", [0, -1])
def test_exchange_steps_and_updates(p):
    inverse = np.linalg.inv(information(F, W))
    omega, zeta = F @ inverse @ F.T, F @ np.linalg.matrix_power(inverse, 1 - p) @ F.T
    for j, k in itertools.permutations(range(12), 2):
        if zeta[j, j] > zeta[k, k]:
            step = pair_step(
                p == -1, omega[j, j], omega[k, k], omega[j, k], zeta[j, j], zeta[k, k], zeta[j, k]
            )
            searched = best_along(
                p, lambda t, j=j, k=k: W + t * (np.eye(12)[j] - np.eye(12)[k]), 0, W[k]
            )
            assert min(step, W[k]) == approx(searched, abs=1e-6)
    # The history's values come from updates; a run that stops there recomputes them.
    problem = on(F, oed.Phi(p), [oed.weights <= 0.2])
    with pytest.warns(oed.ConvergenceWarning):
        long, short = (problem.solve(solvers.Exchange(W, steps), tol=1e-12) for steps in (9, 6))
    assert long.history["value"][6] == approx(phi(information(F, short.weights), p), rel=1e-10)


def test_projection_onto_the_box_is_exact():
    point, room = RNG.standard_normal(8), RNG.uniform(0.1, 0.3, 8)
    total = {"type": "eq", "fun": lambda x: x.sum() - 1}
    found = minimize(
        lambda x: ((x - point) ** 2).sum(),
        room,
        bounds=[(0, u) for u in room],
        constraints=total,
        tol=1e-14,
    )
    assert project(point, room, 1.0) == approx(found.x, abs=1e-6)


CLOUD = clusters(400, 5)


@pytest.mark.parametrize("criterion", [oed.D(), oed.A()])
@pytest.mark.parametrize(
    "options",
    [{}, {"start": "khachiyan"}, {"start": "mv"}, {"start": np.arange(400) % 2}, {"rule": "all"}],
)
def test_away_step_options(criterion, options):
    result = on(CLOUD, criterion).solve(solvers.AwayStep(**options), tol=1e-7)
    assert result.value == approx(on(CLOUD, criterion).solve("socp").value, rel=1e-7)
    assert (np.diff(result.history["value"]) > -1e-11).all()
    assert (
        {"start", "increase", "decrease"}
        <= set(result.history["step"])
        <= {"start", "add", "increase", "decrease", "drop"}
    )


@unfinished
def test_only_away_steps_take_weight_off():
    plain = on(CLOUD, oed.D()).solve(solvers.FrankWolfe(max_iterations=3000), tol=1e-7)
    assert set(plain.history["step"]) == {"start", "add", "increase"} and not plain.is_optimal
    away = on(CLOUD, oed.D()).solve(solvers.AwayStep("khachiyan"), tol=1e-7)
    steps = away.history["step"].value_counts()
    assert 400 + steps.get("add", 0) - steps["drop"] == len(away.design)


def test_elimination_keeps_every_support_point():
    best = on(CLOUD, oed.D()).solve("sdp")
    rough = on(CLOUD, oed.D()).solve("away-step", tol=0.02)
    omega = variances(CLOUD, rough.information)
    kept = omega >= elimination_threshold(omega.max(), 5)
    assert kept[best.weights > 0].all() and kept.mean() < 0.5
    assert on(CLOUD, oed.D()).solve(solvers.AwayStep("khachiyan", eliminate=True)).value == approx(
        best.value
    )


@unfinished
def test_the_multiplicative_power():
    """With λ = 1 and a saturated design, A jumps between two designs for ever."""
    problem = on(np.diag([1.0, 3.0]), oed.A())
    assert not problem.solve(solvers.Multiplicative(1, max_iterations=200)).is_optimal
    assert problem.solve("multiplicative").weights == approx([0.75, 0.25])
