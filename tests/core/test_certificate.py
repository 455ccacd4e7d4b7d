"""Any witness gives a true bound; evaluate, shadow prices and cross-checks."""

import math
from dataclasses import dataclass, replace

import numpy as np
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
