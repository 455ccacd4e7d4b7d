"""The cvxpy model as users extend it, and solvers that are absent or unlicensed."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import oedcone as oed
from oedcone.solvers import MISOCP, Conic


@pytest.mark.parametrize("form", [None, "sdp"])
@pytest.mark.parametrize("way", ["list", "problem", "by hand"])
def test_an_added_constraint(quadratic, form, way):
    F, w = quadratic.regressors, cp.Variable(21, nonneg=True)
    by_hand = cp.Problem(
        cp.Maximize(cp.log_det(F.T @ cp.diag(w) @ F)),
        [cp.sum(w) == 1, cp.norm(w) <= 0.3, F[:, 1] @ w <= 0],
    )
    best = np.exp(by_hand.solve(solver="CLARABEL") / 3)
    model = quadratic.replace(constraints=[(oed.mean("x") <= 0).named("left")]).to_cvxpy(form)
    spread = cp.norm(model.weights) <= 0.3
    wider = cp.Problem(model.problem.objective, [*model.problem.constraints, spread])
    if way == "by hand":
        wider.solve(solver="CLARABEL")
    result = model.result({"list": [spread], "problem": wider, "by hand": None}[way])
    assert result.value == approx(best, rel=1e-6) and np.linalg.norm(result.weights) <= 0.3 + 1e-7
    assert result.efficiency_bound == approx(best / (4 / 27) ** (1 / 3), rel=1e-6)
    assert result.certificate.accounts_for == ("left",) and "declared constraints" in repr(result)
    assert len(result.certificate.ignores) == (way != "by hand")


def test_the_plain_model_is_certified(reactor):
    model = reactor.to_cvxpy()
    assert model.result().is_optimal and "second-order" in repr(model)
    assert "positive semidefinite" in set(reactor.to_cvxpy("sdp").cones["cone"])


def test_added_constraints_that_conflict(quadratic):
    model = quadratic.to_cvxpy()
    with pytest.raises(oed.InfeasibleError):
        model.result([model.weights[0] >= 2])


def test_a_form_that_does_not_apply_says_why(reactor):
    with pytest.raises(oed.UnsupportedError, match=r"no side constraints.*socp, sdp"):
        reactor.replace(criterion=oed.c("temp")).to_cvxpy("lp")
    with pytest.raises(oed.UnsupportedError, match=r"not E.*These can: working-set"):
        reactor.replace(criterion=oed.E()).solve("socp")


def test_other_installed_solvers(quadratic):
    assert quadratic.solve(Conic("sdp", solver="SCS"), tol=1e-4).value == approx(
        (4 / 27) ** (1 / 3), rel=1e-4
    )
    assert quadratic.replace(criterion=oed.c("x")).solve(
        Conic("lp", solver="highs")
    ).loss == approx(1)


def test_absent_solvers_name_their_extra(quadratic, monkeypatch):
    monkeypatch.setattr(cp, "installed_solvers", lambda: ["CLARABEL"])
    with pytest.raises(oed.SolverError, match=r"MOSEK is not installed.*'mosek' extra"):
        quadratic.solve(Conic("sdp", solver="MOSEK"))
    with pytest.raises(oed.SolverError, match="'scip' extra"):
        quadratic.replace(runs=4).solve(MISOCP())


def test_mosek_without_a_licence(quadratic, monkeypatch):
    def refuse(*args, **kwargs):
        # What mosek.Error, which is no cvxpy SolverError, says.
        raise Exception("rescode.err_missing_license_file(1008): License cannot be located.")

    monkeypatch.setattr(cp, "installed_solvers", lambda: ["MOSEK"])
    monkeypatch.setattr(cp.Problem, "get_problem_data", refuse)
    with pytest.raises(oed.SolverError, match="MOSEK is installed, but has no valid licence"):
        quadratic.solve(Conic("socp", solver="MOSEK"))
