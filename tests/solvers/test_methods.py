"""The papers' algorithms: their steps, updates, options, limits and interruptions."""

import numpy as np
import pytest
from pytest import approx

import oedcone as oed
from oedcone.core.expansion import Expansion
from oedcone.solvers.newton_system import low_rank_solver

on = oed.Problem.from_regressors
RNG = np.random.default_rng(0)
F, W = RNG.standard_normal((12, 3)), RNG.dirichlet(np.ones(12))


@pytest.mark.parametrize(
    "criterion",
    [
        oed.D(),
        oed.A(),
        oed.D(of=[0, 2]),
        oed.Phi(-3),
        oed.Phi(0.5, of=[1, 2]),
        oed.E(),
        oed.E(of=[0, 1]),
        oed.maximin(oed.D(), oed.A()),
    ],
)
@pytest.mark.parametrize("responses", [1, 2])
def test_gradients_and_hessians_match_differences(criterion, responses):
    rows = np.random.default_rng(1).standard_normal((12, responses, 3))
    program = on(
        rows, criterion, [oed.efficiency(oed.I()) >= 0.3] * (responses - 1)
    )._compiled.program
    at = Expansion(program, W, 0.05)
    pairs = [[Expansion(program, W + s * 1e-6 * e, 0.05) for s in (1, -1)] for e in np.eye(12)]
    assert at.gradient == approx([(a.value - b.value) / 2e-6 for a, b in pairs], rel=1e-5)
    hessian = np.array([(b.gradient - a.gradient) / 2e-6 for a, b in pairs])
    assert at.hessian() == approx(hessian, abs=1e-5) and at.features() @ at.features().T == approx(
        hessian, abs=1e-5
    )


def test_woodbury_steps_stay_accurate_on_the_support():
    features, diagonal = (
        RNG.standard_normal((400, 6)),
        np.append(np.full(4, 1e-12), np.full(396, 1e6)),
    )
    right = RNG.standard_normal(400)
    assert low_rank_solver(features, diagonal)(right) == approx(
        np.linalg.solve(features @ features.T + np.diag(diagonal), right)
    )
