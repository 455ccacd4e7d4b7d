"""Criteria, their targets and their losses."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import oedcone as oed
from tests.reference import information, phi, support

grid = oed.Space.grid


def test_subsystems_by_term_name_position_or_matrix():
    problem = oed.Problem(grid(x=[0, 1, 3], g=list("abc")), oed.Linear("g + x + I(x**2)"), oed.D())
    forms = (["g", "I(x**2)"], ["g[T.b]", "g[T.c]", 4], np.eye(5)[:, [1, 2, 4]])
    w = np.arange(1, 10) / 45
    for of in forms:
        found = problem.replace(criterion=oed.A(of=of)).evaluate(w)
        assert found.value == approx(phi(information(problem.regressors, w), -1, forms[2]))
    contrast = problem.replace(criterion=oed.c({"g[T.b]": 1, "g[T.c]": -1})).solve()
    assert contrast.loss == approx(4)


@pytest.mark.parametrize(
    ("criterion", "loss"),
    [
        (oed.D(), lambda v: np.log(v).sum()),
        (oed.A(), np.sum),
        (oed.E(), np.max),
        (oed.Phi(-2), lambda v: (v**2).sum()),
        (oed.Phi(0.5), lambda v: -(v**-0.5).sum()),
        (oed.Phi(1), lambda v: -(1 / v).sum()),
    ],
)
def test_losses(quadratic, criterion, loss):
    result = quadratic.replace(criterion=criterion).evaluate(np.ones(21))
    assert result.loss == approx(loss(1 / np.linalg.eigvalsh(result.information)))


def test_the_trace_criterion_may_have_a_singular_optimum(quadratic):
    result = quadratic.replace(criterion=oed.Phi(1)).solve()
    assert result.value == approx(1) and set(support(result, "x")[0]) <= {-1, 1}


@pytest.mark.filterwarnings("ignore:The factor .* is in neither")
def test_labels_of_targets_and_the_order_of_groups():
    problem = oed.Problem(grid(x=[1, 2, 4], g=["z", "a"]), oed.Linear("x"), oed.D())
    slope = pd.Series({"x": 1, "Intercept": 0})
    for criterion in (oed.c(slope), oed.A(of=slope.to_frame())):
        assert problem.replace(criterion=criterion).solve().loss == approx(4 / 9)
    weights = problem.replace(constraints=[oed.share(by="g") == [0.8, 0.2]]).solve().weights
    assert weights[::2].sum() == approx(0.8)


def test_a_square_k_with_the_parameters_along_its_columns_is_said():
    K = pd.DataFrame([[1, 0], [1, 1]], columns=["Intercept", "x"])
    with pytest.warns(oed.SpecificationWarning, match="You may mean K.T"):
        oed.Problem(oed.Space.grid(x=[0, 1]), oed.Linear("x"), oed.A(of=K))


def test_a_boolean_interaction_names_the_slope_where_it_is_true():
    space = oed.Space.grid(x=[-1, 1], on=[False, True])
    result = oed.Problem(space, oed.Linear("0 + x:on"), oed.c("x:on")).solve()
    assert result.design.table["on"].all() and result.loss == pytest.approx(1)
