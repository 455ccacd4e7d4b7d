"""Constraints whose coefficients span many orders of magnitude."""

import math

import numpy as np
import pytest
from pytest import approx

import oedcone as oed
from tests.compiler.wide_problems import best_exact, declare, dot, draw, holds, vertices, worst_miss

G, on = oed.Space.grid, oed.Problem.from_regressors


@pytest.mark.parametrize("seed", range(60))
def test_weights_against_all_vertices(seed):
    F, rows = draw(seed)
    corners, n = vertices(rows, len(F)), F.shape[1]
    if not corners or np.array(corners, dtype=float).any(axis=0).sum() < n:
        with pytest.raises(oed.NotEstimableError if corners else oed.InfeasibleError):
            declare(F, rows).solve()
        return
    result = declare(F, rows).solve()
    assert result.is_optimal and worst_miss(rows, result.weights) <= 1e-9
    # The bound again from the witness alone, with the vertices in place of the multipliers.
    root = result.certificate._witness.factors[0]
    root = result._compiled.experiment.basis(0).transform @ root
    ceiling = float(max(dot(np.square(F @ root).sum(axis=1), corner) for corner in corners))
    bound = ceiling / (n * abs(np.linalg.det(root)) ** (2 / n))
    assert bound <= result.certificate.upper_bound * (1 + 1e-8)
    assert result.value == approx(bound, rel=2e-6, abs=0)


@pytest.mark.parametrize("seed", range(60))
def test_whole_runs_against_enumeration(seed):
    F, rows = draw(seed, runs=4)
    best = best_exact(F, rows, 4)
    if best <= 0:
        with pytest.raises(oed.DesignError) as caught:
            declare(F, rows, 4).solve()
        assert caught.type is oed.NotEstimableError or (best, caught.type) == (
            -1,
            oed.InfeasibleError,
        )
        return
    result = declare(F, rows, 4).solve()
    assert result.is_optimal and holds(rows, result.counts.tolist())
    assert result.value == approx(best, rel=1e-6)


@pytest.mark.parametrize("huge", [[1e10], [1e12, 3e12]])
@pytest.mark.parametrize("block", [oed.share("dose > 10") <= 0, oed.share("dose <= 10") >= 1])
@pytest.mark.parametrize("least", [5, 8.2])
@pytest.mark.parametrize("method", ["auto", "interior-point", "socp"])
def test_a_huge_dose_that_is_ruled_out(huge, block, least, method):
    space, mean = G(dose=[1, 10, *huge]), oed.mean("dose") >= least
    problem = oed.Problem(space, oed.Linear("np.log(dose)"), oed.D(), [mean, block])
    result, w = problem.solve(method), max(0.5, (least - 1) / 9)
    assert result.is_optimal and result.weights[:2] == approx([1 - w, w], abs=1e-4)
    assert not result.weights[2:].any()
    # The value is log(10)·√(w(1 − w)), and a run at a huge dose has the sensitivity d.
    price = (1 - 2 * w) / (18 * w * (1 - w))
    assert result.shadow_prices[mean] == approx(price, abs=1e-4)
    if least > 5:
        assert abs(result.shadow_prices[block]) == approx(-price * huge[-1], rel=1e-3)


@pytest.mark.parametrize("huge", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_costly_candidate_that_is_needed(huge, unit):
    """Three points for three parameters: each gets a third of the budget."""
    cost = np.array([1, 1, huge]) * unit
    budget = oed.total(cost) <= 30 * unit
    result = on(np.vander([-1, 0, 1], 3), oed.D(), [budget], "free").relaxed().solve()
    assert result.is_optimal
    assert result.value == approx((4 * 1000 / huge) ** (1 / 3), rel=1e-6)
    assert result.shadow_prices[budget] * unit == approx(1 / 30, rel=1e-4)


@pytest.mark.parametrize("huge", [1e9, 1e12])
def test_a_costly_candidate_that_no_run_can_afford(huge):
    F, budget = np.vander([-1, 0, 1], 2), oed.total([1, 1, huge]) <= 10
    result = on(F, oed.D(), [budget], "free").solve()
    assert result.is_optimal and result.counts.tolist() == [5, 5, 0]


@pytest.mark.parametrize("sense", ["__ge__", "__eq__"])
def test_a_useless_candidate_that_a_mean_needs(sense):
    F, dose = np.array([[1.0, 0], [0, 1], [0, 0]]), np.array([1, 3, 1e12])
    result = on(F, oed.D(), [getattr(oed.mean(dose), sense)(5)]).solve()
    assert result.is_optimal and result.value == approx(0.5)
    assert 5 * (1 - 1e-9) <= result.weights @ dose <= (math.inf if sense == "__ge__" else 5 + 5e-9)


def test_a_tiny_bound_is_not_taken_for_zero():
    F, need = np.array([[1.0, 0], [0, 1], [0, 0]]), oed.mean([0, 0, 1e12]) >= 5
    assert on(F, oed.D(), [need], 5).solve().counts.tolist() == [2, 2, 1]
    assert on(F, oed.D(), [need]).evaluate([0.5, 0.5, 0]).violations
    with pytest.raises(oed.InfeasibleError):
        on(F, oed.D(), [need, oed.mean([0, 0, 1e12]) <= 4.5]).solve()


def test_a_region_with_huge_doses_that_are_ruled_out():
    space = G(x=oed.Interval(-1, 1), dose=[1, 10, 1e10])
    sides = [oed.mean("dose") >= 8.2, oed.share("dose > 10") <= 0]
    result = oed.Problem(space, oed.Linear("x + np.log10(dose)"), oed.D(), sides).solve()
    assert result.value == approx(0.16 ** (1 / 3), rel=1e-5) and result.efficiency_bound > 0.9999


@pytest.mark.parametrize("huge", [1e8, 1e10, 1e12])
@pytest.mark.parametrize("runs", [None, 10])
def test_shares_that_jointly_rule_out_a_huge_dose(huge, runs):
    space, model = G(dose=[1, 10, huge], z=[-1, 1]), oed.Linear("z + np.log10(dose)")
    shares = oed.share(by="dose") >= {1: 0.2, 10: 0.8}
    result = oed.Problem(space, model, oed.D(), [oed.mean("dose") >= 8, shares], runs).solve()
    assert result.is_optimal and result.value == approx(0.16 ** (1 / 3), rel=1e-6)
    if runs is None:  # A share that is given up goes to the huge dose, and changes log det M / 3.
        at_huge = 2 + (math.log10(huge) - 0.8) ** 2 / 0.16
        expected = [(6 - at_huge) / 3, (2.25 - at_huge) / 3]
        assert result.shadow_prices[shares].tolist() == approx(expected, rel=1e-4)
    with pytest.raises(oed.InfeasibleError):
        oed.Problem(space, model, oed.D(), [oed.mean("dose") >= 9, shares], runs).solve()


@pytest.mark.parametrize("highest", [1e8, 1e10, 1e12])
def test_many_doses_on_a_log_scale(highest):
    """The optimum uses no dose above 1e4, so it is that of a list that ends there."""
    doses = np.geomspace(1, highest, 30_000)
    model, limit = oed.Linear("np.log10(dose) + I(np.log10(dose)**2)"), oed.mean("dose") <= 50
    wide, narrow = (
        oed.Problem(G(dose=levels), model, oed.D(), [limit]).solve()
        for levels in (doses, doses[doses < 1e4])
    )
    assert wide.is_optimal and wide.value == approx(narrow.value, rel=2e-6)
