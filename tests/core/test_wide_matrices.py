"""Matrices with fewer rows than columns, which the singular optima of the trace produce."""

import numpy as np
import pytest
from pytest import approx

import oedcone as oed
from oedcone.core.linalg import graded_svd


@pytest.mark.parametrize("full", [False, True])
def test_the_graded_svd_of_a_wide_matrix(full):
    orthonormal = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 3)))[0].T
    sizes = np.array([1, 1e-9, 1e-20])
    u, sigma, v = graded_svd(sizes[:, None] * orthonormal, full=full)
    assert sigma / sizes == approx(1) and u.shape == (3, 3)
    assert (u * sigma) @ v.T == approx(sizes[:, None] * orthonormal)


@pytest.mark.parametrize("degree", range(9, 14))
@pytest.mark.parametrize("points", [8, 11])
def test_the_trace_under_caps_fills_the_longest_regressors(degree, points):
    F = np.vander(np.linspace(0, 1, 21), degree)
    result = oed.Problem.from_regressors(F, oed.Phi(1), [oed.weights <= 1 / points]).solve()
    longest = np.sort(np.square(F).sum(axis=1))[-points:]
    assert result.value == approx(longest.mean() / degree, rel=1e-6) and result.is_optimal
