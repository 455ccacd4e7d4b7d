"""Compound criteria, efficiency constraints, and G beside D."""

import cvxpy as cp
import numpy as np
from pytest import approx

import oedcone as oed
from tests.reference import all_counts, information, phi

grid, Interval = oed.Space.grid, oed.Interval


def test_compound_criteria_and_efficiency_floors(quadratic):
    """The optima are symmetric on −1, 0, 1, with a at each end."""
    a = np.linspace(1e-6, 0.5 - 1e-6, 500_001)
    d, slope = (4 * a**2 * (1 - 2 * a)) ** (1 / 3), 2 * a
    mixed = quadratic.replace(criterion=oed.compound({oed.D(): 3, oed.c("x"): 1})).cross_check()
    assert mixed.agree and mixed.results["socp"].value == approx((d**0.75 * slope**0.25).max())
    floored = quadratic.replace(constraints=[oed.efficiency(oed.c("x")) >= 0.8])
    assert floored.cross_check().agree and floored.solve().value == approx(
        d[slope >= 0.8 - 1e-9].max(), rel=1e-5
    )
    assert floored.evaluate({"x": [-1, 0, 1]}).violations[floored.constraints[0]] == approx(
        0.8 - 2 / 3
    )
    F, few = (
        np.vander([-1, -0.5, 0, 0.5, 1], 3),
        floored.replace(space=grid(x=[-1, -0.5, 0, 0.5, 1]), runs=6),
    )
    allowed = (
        M for c in all_counts(5, 6) if phi(M := information(F, c / 6), -1, np.eye(3)[:, [1]]) >= 0.8
    )
    assert few.solve().value == approx(max(phi(M, 0) for M in allowed))


def test_g_equals_d_only_without_constraints(quadratic):
    problem, F = quadratic.replace(criterion=oed.G()), quadratic.regressors
    assert problem.solve().loss == approx(3)
    far, w = np.vander([1.5, 2, -1.2], 3, increasing=True), cp.Variable(21, nonneg=True)
    worst = cp.maximum(*(cp.matrix_frac(f, F.T @ cp.diag(w) @ F) for f in far))
    best = cp.Problem(cp.Minimize(worst), [cp.sum(w) == 1, w <= 0.2]).solve("CLARABEL")
    outside = problem.replace(
        criterion=oed.G(over={"x": [1.5, 2, -1.2]}), constraints=[oed.weights <= 0.2]
    )
    assert outside.cross_check().agree and outside.solve().loss == approx(best, rel=1e-5)
    many = problem.replace(space=grid(x=np.linspace(-1, 1, 5001)))
    assert many.solve().loss == approx(3) == many.solve("working-set").loss
