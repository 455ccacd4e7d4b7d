"""The simplex method, against general linear programmes."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

import oedcone as oed
from benchmarks.problems import trigonometric
from oedcone import solvers

on = oed.Problem.from_regressors


@pytest.mark.parametrize("rule", ["largest", "bland"])
@pytest.mark.parametrize("half_length", [1.2, 2.2, np.pi])
def test_simplex_against_a_general_lp(rule, half_length):
    rows = trigonometric(half_length, 121)
    for c in np.eye(7):
        norm = linprog(np.ones(242), A_eq=np.hstack([rows.T, -rows.T]), b_eq=c).fun
        result = on(rows, oed.c(c)).solve(solvers.Simplex(rule))
        assert result.loss == approx(norm**2, rel=1e-7) and len(result.design) <= 7


@pytest.mark.parametrize(("half_length", "s"), [(1.2, 0), (np.pi, 0), (2.6, 1), (np.pi, 4)])
def test_possible_support_against_one_lp_per_candidate(half_length, s):
    rows, c = trigonometric(half_length, 25, 2), np.eye(5)[s]
    problem = on(rows, oed.c(c))
    signed = {"A_eq": np.hstack([rows.T, -rows.T]), "b_eq": c}
    face = {
        "A_ub": np.ones((1, 50)),
        "b_ub": linprog(np.ones(50), **signed).fun * (1 + 1e-11),
        **signed,
    }
    most, least = (
        np.array([sign * linprog(sign * np.tile(e, 2), **face).fun for e in np.eye(25)])
        for sign in (-1, 1)
    )
    found = problem.solve().possible_support()
    assert (
        problem.plan().method == "simplex"
        and found.indices.tolist() == np.flatnonzero(most > 1e-6).tolist()
    )
    assert found.is_unique == ((most - least).max() < 1e-6)
