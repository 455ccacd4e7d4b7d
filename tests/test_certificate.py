"""Any witness gives a true bound; evaluate, shadow prices and cross-checks."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import oedcone as oed
from oedcone.core.program import Witness
from oedcone.solvers import WorkingSet
from tests.reference import information, phi, unfinished, variances


@dataclass(frozen=True)
class Crooked(WorkingSet):
    """Solves, then spoils the answer and still claims convergence."""

    spoil: object = None
    name = "crooked"

    def run(self, program, run):
        return self.spoil(super().run(program, run), program)


def uniform(solution, program):
    return replace(
        solution, index=np.arange(program.size), weights=np.full(program.size, 1 / program.size)
    )


def crash(solution, program):
    raise ZeroDivisionError("oops")


@unfinished
@pytest.mark.parametrize("p", [0, -1, -math.inf, -4, 0.5, 1])
def test_no_witness_or_multiplier_gives_a_false_bound(p):
    rng = np.random.default_rng(0)
    F, cost = rng.standard_normal((10, 3)), rng.random(10)
    sides = [oed.mean(cost) <= cost.mean() + 1e-9, oed.weights <= 0.3]
    problem = oed.Problem.from_regressors(F, oed.Phi(p, of=[0, 1]), sides)
    best, bounds = phi(information(F, problem.solve("sdp").weights), p, np.eye(3)[:, :2]), []
    for noise in [1e-6, 1e-3, 0.1, 1, 1e6, np.nan] * 5:

        def spoil(solution, program, noise=noise):
            factor, y = solution.witness.factors[0], solution.witness.multipliers
            factor = (factor + noise * rng.standard_normal(factor.shape))[:, : rng.integers(1, 3)]
            return replace(
                uniform(solution, program), witness=Witness.single(factor, y + noise * rng.normal())
            )

        result = problem.solve(Crooked(spoil=spoil))
        bounds.append(result.efficiency_bound)
        assert 0 <= result.efficiency_bound <= result.value / best * (1 + 1e-8)
    assert max(bounds) == approx(result.value / best, rel=1e-4)


def test_the_certificate_can_be_checked_by_hand(reactor):
    """Hölder's inequality and a greedy fill, from the public witness and multipliers."""
    result, F, table = reactor.solve(), reactor.regressors, reactor.space.points
    W, y = result.certificate.witness, list(result.certificate.multipliers.values())
    d = np.einsum("ia,ab,ib->i", F, W, F)
    assert result.certificate.sensitivity == approx(d, rel=1e-8)
    assert d == approx(variances(F, result.information), rel=1e-5)
    reduced = np.sort(d - y[0] * (table["catalyst"] == "Pt") - y[1] * table["temp"] * table["time"])
    ceiling = 0.3 * y[0] + 450 * y[1] + 0.15 * reduced[-6:].sum() + 0.1 * reduced[-7]
    assert result.certificate.upper_bound == approx(
        ceiling / (6 * np.linalg.det(W) ** (1 / 6)), rel=1e-8
    )


def test_verify_notices_changed_regressors():
    F = np.random.default_rng(0).standard_normal((100_000, 3))
    result = oed.Problem.from_regressors(F, oed.D()).solve()
    F[np.argmin(result.weights)] = 50
    with pytest.raises(oed.SolverError, match="regressors changed"):
        result.certificate.verify()


SIDES = [
    (lambda x: oed.mean("x") <= x, -0.3),
    (lambda x: 1000 * oed.mean("x") >= x, 200),
    (lambda x: oed.share("x > 0.5") == x, 0.2),
    (lambda x: oed.weights <= x, 0.12),
    (lambda x: 2 * oed.weights["x > 0.2"] >= x, 0.02),
    (lambda x: oed.weights[10] == x, 0.1),
    (lambda x: oed.share(by="side") <= x, 0.5 + 1e-3),
    (lambda x: oed.weights[0] - oed.weights[-1] >= x, 0.1),
    (lambda x: oed.mean("x") <= x, 0.5),
    (lambda x: oed.efficiency(oed.c("x")) >= x, 0.8),
]


@pytest.mark.parametrize("method", ["working-set", "sdp"])
@pytest.mark.parametrize("criterion", [oed.D(), oed.A(), oed.E()])
@pytest.mark.parametrize(("side", "level"), SIDES)
def test_shadow_prices_are_derivatives(quadratic, side, level, criterion, method):
    base = quadratic.replace(space=quadratic.space.assign(side="x > 0"), criterion=criterion)
    step = 1e-3 * abs(level)
    up, down = (
        base.replace(constraints=[side(level + h)]).solve("sdp").value for h in (step, -step)
    )
    result = base.replace(constraints=[side(level)]).solve(method)
    assert result.shadow_prices[side(level)] * level == approx(
        math.log(up / down) / 2 / step * level, rel=2e-3, abs=2e-5
    )


def test_prices_take_the_shape_of_the_right_hand_side(reactor):
    sides = [
        (oed.share(by="catalyst") <= {"Pt": 0.3}).named("quota"),
        (oed.weights <= np.full(100, 0.1)).named("caps"),
    ]
    prices = reactor.replace(constraints=sides).solve().shadow_prices
    assert list(prices["quota"].index) == ["Pt"] and prices["quota"]["Pt"] > 0
    assert prices["caps"].shape == (100,) and prices["caps"].min() >= 0 < prices["caps"].max()


def test_a_rounded_design_scores_near_one(quadratic):
    for criterion in (oed.D(), oed.E(), oed.c([0.3, 0.4, 0.3])):
        problem = quadratic.replace(criterion=criterion)
        assert problem.evaluate(problem.solve().weights.round(3)).efficiency_bound > 0.9999


def test_a_design_that_cannot_estimate_scores_zero(quadratic):
    ends = pd.DataFrame({"x": [-1, 1]})
    result = quadratic.evaluate(ends)
    assert (result.value, result.loss, result.efficiency_bound, result.is_optimal) == (
        0,
        math.inf,
        0,
        False,
    )
    assert "confounded" in result.explain()
    assert quadratic.replace(criterion=oed.c("x")).evaluate(ends).is_optimal


def test_an_infeasible_design_names_what_it_breaks(reactor):
    result = reactor.evaluate(reactor.replace(constraints=[]).solve().design)
    assert not result.is_feasible and not result.is_optimal and result.value > reactor.solve().value
    assert result.violations[reactor.constraints[0]] == approx(0.2, abs=1e-5)
    assert (
        "energy" in result.violations
        and "energy" in repr(result)
        and "weights <= 0.15" not in result.violations
    )
    wrong_size = reactor.replace(runs=24, constraints=[]).evaluate(np.ones(100))
    assert wrong_size.violations == {"runs = 24": 76}


def test_runs_off_the_candidates(quadratic):
    x = np.array([-0.97, 0.033, 0.033, 1.0])
    result = quadratic.replace(criterion=oed.I()).evaluate({"x": x})
    F = np.vander(x, 3, increasing=True)
    assert result.loss == approx(variances(quadratic.regressors, F.T @ F / 4).mean())
    assert len(result.space) == len(result.weights) == 23 and result.counts.sum() == 4


def test_cross_check_of_the_example(reactor):
    check = reactor.cross_check()
    assert check.agree and set(check.table["kind"]) == {"built-in", "conic"}
    assert {"value", "efficiency_bound", "support", "seconds"} <= set(check.table.columns)


def test_cross_check_catches_wrong_solvers(quadratic, reactor):
    poor = quadratic.cross_check(["sdp", Crooked(spoil=uniform)])
    assert (
        not poor.agree
        and not poor.results["crooked"].is_optimal
        and "below that of sdp" in repr(poor)
    )
    cheat = Crooked(spoil=lambda s, p: replace(s, index=np.array([99]), weights=np.ones(1)))
    assert not reactor.cross_check(["sdp", "working-set", cheat]).agree


def test_one_result_is_no_agreement(quadratic):
    check = quadratic.cross_check(["sdp", Crooked(spoil=crash), "simplex"])
    assert not check.agree and list(check.results) == ["sdp"]
    assert check.table["status"].str.startswith("failed").tolist() == [False, True, True]
    assert not quadratic.cross_check(["sdp", "sdp"]).agree


def test_cross_check_says_when_one_kind_applies(quadratic):
    check = quadratic.replace(criterion=oed.E(), runs=5).cross_check()
    assert check.agree and "No conic method applies" in repr(check)
