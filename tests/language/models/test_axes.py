"""What a user's function returns is read alike for any numbers of points and responses."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import oedcone as oed

grid = oed.Space.grid
SIZES = list(itertools.product([1, 2, 3], repeat=2))
COVARIANCE = np.array([[2, 0.3, 0.1], [0.3, 1, 0.2], [0.1, 0.2, 3]])


def slopes(x, r, n):
    """The derivatives of a linear mean, as r×n×m. No two are alike."""
    return np.array([[(1 + i + 3 * j) * x ** (1 + i) + j for j in range(n)] for i in range(r)])


def model(r, n, form=tuple, **options):
    def mean(x, **theta):
        return form(list(np.einsum("ijk,j->ik", slopes(x, r, n), list(theta.values()))))

    return oed.Nonlinear(mean, dict.fromkeys("abc"[:n], 1.5), **options)


def check(declared, m, expected):
    """Compare the information at m candidates, and at one to three other points."""
    x = np.arange(1.0, m + 1)
    experiment = oed.Problem(grid(x=x), declared, oed.D())._compiled.experiment
    assert experiment.rows[0].mT @ experiment.rows[0] == approx(expected(x))
    for count in (1, 2, 3):
        x = np.arange(count) + 0.5
        (rows,) = experiment.information(pd.DataFrame({"x": x}))
        assert rows.mT @ rows == approx(expected(x))


def information(r, n, covariance=None):
    def at(x):
        J = np.moveaxis(slopes(x, r, n), -1, 0)
        sigma = np.eye(r) if covariance is None else np.array([covariance(one) for one in x])
        return J.mT @ np.linalg.inv(sigma) @ J

    return at


@pytest.mark.parametrize(("m", "r"), SIZES)
def test_means(m, r):
    def by_point(parts):
        return [list(row) for row in zip(*parts, strict=True)]

    for form in (tuple, np.array, np.column_stack, np.squeeze, by_point):
        check(model(r, r, form), m, information(r, r))


@pytest.mark.parametrize(("m", "r"), SIZES)
@pytest.mark.parametrize("n", [1, 2, 3])
def test_jacobians(m, r, n):
    forms = [lambda J, axes=axes: J.transpose(axes) for axes in itertools.permutations(range(3))]
    forms += [
        lambda J: [list(J[:, j]) for j in range(n)],
        lambda J: {"abc"[j]: J[:, j].T for j in reversed(range(n))},
        lambda J: J.reshape(r * n, -1).T,
    ]
    for form in forms:
        declared = model(r, n, jacobian=lambda x, form=form: form(slopes(x, r, n)))
        check(declared, m, information(r, n))


@pytest.mark.parametrize(("m", "r"), SIZES)
def test_variances(m, r):
    C, levels = COVARIANCE[:r, :r], np.arange(1, r + 1)
    for variance, covariance in [
        ("1 + x", lambda x: (1 + x) * np.eye(r)),
        (lambda x: 1 + x, lambda x: (1 + x) * np.eye(r)),
        (lambda table: 1 + table.x, lambda x: (1 + x) * np.eye(r)),
        (lambda x: 1 + x["x"], lambda x: (1 + x) * np.eye(r)),
        (lambda x: np.where(x > 1, 2, 1), lambda x: (1 + (x > 1)) * np.eye(r)),
        (lambda x: np.outer(x, levels), lambda x: np.diag(x * levels)),
        (lambda x: np.outer(levels, x), lambda x: np.diag(x * levels)),
        (lambda x: C[..., None] * x, lambda x: C * x),
        (lambda x: [C * one for one in x], lambda x: C * x),
        (C, lambda x: C),
        (lambda x: C, lambda x: C),
    ]:
        check(model(r, r, variance=variance), m, information(r, r, covariance))


@pytest.mark.parametrize("m", [1, 2, 3])
def test_a_covariance_of_arrays_and_constants(m):
    def covariance(x):
        return [[1 + x, 0.3], [0.3, 2]]

    check(model(2, 2, variance=covariance), m, information(2, 2, covariance))


def test_a_constant_variance_is_ambiguous_only_at_as_many_candidates_as_responses():
    declared, expected = model(2, 2, variance=[1, 4]), information(2, 2, lambda x: np.diag([1, 4]))
    check(declared, 3, expected)
    with pytest.warns(oed.SpecificationWarning, match="2 candidates and 2 responses"):
        check(declared, 2, expected)


def test_variances_by_position_say_nothing_of_as_many_other_points():
    problem = oed.Problem(grid(x=[1, 2, 3]), model(1, 1, variance=[1, 4, 9]), oed.D())
    assert problem.regressors == approx(np.ones((3, 1)))
    with pytest.raises(oed.SpecificationError, match="off the list"):
        problem.evaluate({"x": [4, 5, 6]})
    fitted = problem.model._fit(problem.space)
    with pytest.raises(oed.SpecificationError, match="off the list"):
        fitted.information(pd.DataFrame({"x": [4, 5]}))
    assert fitted.information(problem.space._table)[0] == approx(np.ones((3, 1, 1)))


@pytest.mark.parametrize("m", [2, 100])
def test_a_mean_may_change_its_arguments_or_loop_over_them(m):
    def shifting(x, a):
        x += 1
        return a * x

    x = np.arange(m)
    for mean in (shifting, lambda x, a: [a * math.fabs(one + 1) for one in x]):
        problem = oed.Problem(grid(x=x), oed.Nonlinear(mean, {"a": 2}), oed.D())
        assert problem.regressors[:, 0] == approx(x + 1)


def test_a_mean_gets_the_points_as_they_are():
    declared = oed.Nonlinear(lambda x, a: a * np.cumsum(x) / len(x), {"a": 1})
    assert oed.Problem(grid(x=[2, 4]), declared, oed.D()).regressors[:, 0] == approx([1, 3])


def test_a_mean_that_works_by_a_coincidence_of_sizes_is_refused():
    for mean in (lambda x, a: a * x * np.array([1, 2]), lambda a: a * np.array([1, 2])):
        with pytest.raises(oed.SpecificationError, match="points"):
            oed.Problem(grid(x=[1, 2]), oed.Nonlinear(mean, {"a": 1}), oed.D())
