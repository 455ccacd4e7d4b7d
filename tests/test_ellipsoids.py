import math

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import oedcone as oed
from benchmarks.problems import clusters
from tests.reference import unfinished

POINTS = clusters(60, 3)


def radii(found, points):
    return np.array([d @ found.shape @ d for d in points - found.centre])


def test_the_ellipse_around_a_triangle_is_steiners():
    triangle = np.array([[0, 0], [4, 0], [1, 3], [1, 1]]) + 1000
    found = oed.enclosing_ellipsoid(triangle)
    assert found.centre == approx(triangle[:3].mean(axis=0)) and found.core_set.tolist() == [
        0,
        1,
        2,
    ]
    assert found.volume == approx(4 * math.pi / 27**0.5 * 6)


@unfinished
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("options", [{}, {"tol": 0.5, "method": "frank-wolfe"}, {"time_limit": 0}])
def test_the_ratio_is_true_however_early_it_stops(centred, options):
    A, b = cp.Variable((3, 3), PSD=True), np.zeros(3) if centred else cp.Variable(3)
    log_det = cp.Problem(
        cp.Maximize(cp.log_det(A)), [cp.norm(A @ x + b) <= 1 for x in POINTS]
    ).solve("CLARABEL")
    least = 4 / 3 * math.pi * math.exp(-log_det)
    found = oed.enclosing_ellipsoid(POINTS, centred=centred, **options)
    assert radii(found, POINTS).max() <= 1 and found.contains(POINTS).all()
    assert 1 - 1e-6 <= found.volume / least <= found.ratio * (1 + 1e-6)
    assert options or found.ratio <= 1 + 1e-6


def test_the_least_ball_and_the_dual_of_a():
    centre, radius = cp.Variable(3), cp.Variable()
    cp.Problem(cp.Minimize(radius), [cp.norm(x - centre) <= radius for x in POINTS]).solve(
        "CLARABEL"
    )
    assert oed.enclosing_ellipsoid(POINTS, q=-math.inf).shape == approx(
        np.eye(3) / radius.value**2, abs=1e-6
    )
    A, b = cp.Variable((3, 3), PSD=True), cp.Variable(3)
    trace = cp.Problem(cp.Maximize(cp.trace(A)), [cp.norm(A @ x + b) <= 1 for x in POINTS]).solve(
        "CLARABEL"
    )
    found = oed.enclosing_ellipsoid(POINTS, q=0.5)
    assert (
        np.sqrt(np.linalg.eigvalsh(found.shape)).sum() == approx(trace) and found.ratio <= 1 + 1e-6
    )


def test_scales_do_not_matter():
    scale = np.array([1e-6, 1, 1e6])
    found = oed.enclosing_ellipsoid(POINTS * scale)
    assert (
        found.volume == approx(oed.enclosing_ellipsoid(POINTS).volume, rel=2e-6)
        and radii(found, POINTS * scale).max() <= 1
    )


@pytest.mark.parametrize(
    "points", [[[0, 1], [1, 2], [2, 3]], [[1, 2]], [[0.1, 1], [0.1, 2], [0.1, 4]]]
)
def test_flat_points(points):
    with pytest.raises(oed.SpecificationError, match="flat"):
        oed.enclosing_ellipsoid(points)
