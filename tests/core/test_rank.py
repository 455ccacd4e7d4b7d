"""Candidates that do not span every direction."""

import numpy as np
from pytest import approx

import oedcone as oed


def test_deficient_rank_duplicates_and_zero_rows():
    x = np.array([-1, -1, 0.5, 1, 1])
    F = np.vstack([np.column_stack([x**0, x, 2 * x]), np.zeros(3)])
    check = oed.Problem.from_regressors(F, oed.c([0, 1, 2])).cross_check()
    assert check.agree and check.results["working-set"].loss == approx(1)
    assert oed.Problem.from_regressors(F, oed.I()).solve().weights[-1] == 0


def test_a_direction_that_one_candidate_in_a_million_sees():
    F = np.column_stack([np.random.default_rng(0).uniform(-1, 1, 300_000), np.zeros(300_000)])
    F[123_456] = 0, 1e-9
    assert oed.Problem.from_regressors(F, oed.D()).solve().weights[123_456] == approx(0.5, abs=1e-5)


def test_a_target_that_the_constraints_leave_estimable(quadratic):
    for side in (oed.mean("x**2") >= 1, oed.weights["abs(x) < 1"] <= 0):
        check = quadratic.replace(criterion=oed.c("x"), constraints=[side]).cross_check()
        assert check.agree and all(
            r.is_optimal and r.loss == approx(1) for r in check.results.values()
        )
