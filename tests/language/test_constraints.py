"""Expressions and constraints."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import oedcone as oed

X = np.arange(-10, 11) / 10
W = oed.weights


@pytest.mark.parametrize(
    "side",
    [
        oed.mean(X) <= -0.2,
        oed.mean(lambda t: -t.x) >= 0.2,
        X @ W <= -0.2,
        W @ X + 0.2 <= 0,
        (X * W).sum() <= -0.2,
        sparse.csr_array([X]) @ W <= [-0.2],
        sparse.csr_matrix([X, 0 * X]) @ W / 2 <= [-0.1, np.inf],
        np.float64(2) * oed.mean("x * (x > 0)") <= 2 * (oed.mean("-x * (x < 0)") - 0.2),
        0.8 - X[:11] @ W[:11] - X[11:] @ W["x > 0"] >= 1,
        sum(float(x) * W[j] for j, x in enumerate(X)) == -0.2,
    ],
)
def test_many_spellings_of_one_constraint(quadratic, side):
    """With the mean at −0.2 on {−1, 0, 1}, the determinant is 4·a·(a − 0.2)·(1.2 − 2a)."""
    a = np.linspace(0.2, 0.6, 40_001)
    best = (4 * a * (a - 0.2) * (1.2 - 2 * a)).max() ** (1 / 3)
    problem = quadratic.replace(constraints=[side, oed.share("(abs(x) < 1) & (x != 0)") == 0])
    assert problem.solve().value == approx(best, rel=1e-6)


def test_groups(reactor):
    sides = [
        oed.share(by="time") >= 0.2,
        oed.share(by=["catalyst", "time"]) == {("Pt", 5): 0.05},
        oed.share(by="catalyst")["Pd"] <= 0.4,
    ]
    table = reactor.replace(constraints=sides).solve().design.table
    assert table.groupby("time")["weight"].sum().min() == approx(0.2, abs=1e-9)
    assert table.query("catalyst == 'Pt' and time == 5")["weight"].sum() == approx(0.05, abs=1e-9)
    assert table.query("catalyst == 'Pd'")["weight"].sum() == approx(0.4, abs=1e-9)
