"""What a model takes from a whole column is taken from the space, and holds at all other points."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import oedcone as oed

grid = oed.Space.grid
X = np.arange(10.0, 51.0, 5.0)
LINE = grid(x=X)
OFF_THE_LIST = [[48.0], [31.0, 49.0], [12.0, 31.0, 49.0]]


def above_least(x):
    return x - x.min()


def centred(x):
    return x - x.mean()


def is_high(x):
    return 1.0 * (x > x.mean())


def information(space, model, **points):
    return oed.Problem(space, model, oed.D()).evaluate(points).information


def moments(*columns):
    rows = np.column_stack(np.broadcast_arrays(*columns))
    return rows.T @ rows / len(rows)


def regressors_at(space, model, **points):
    return model._fit(space).information(pd.DataFrame(points))[0][:, 0]


@pytest.mark.parametrize("formula", ["I(x - x.min())", "above_least(x)"])
def test_existing_runs_at_the_top_are_balanced_at_the_bottom(formula):
    problem = oed.Problem(LINE, oed.Linear(formula), oed.D(), runs=2, existing={"x": [48, 49]})
    assert problem.solve().counts.tolist() == [2] + [0] * 8


@pytest.mark.parametrize("points", [*OFF_THE_LIST, [5.0, 70.0]])
@pytest.mark.parametrize(
    ("formula", "meant"),
    [
        ("I(x - x.min())", lambda x: x - 10),
        ("I(x - np.mean(x))", lambda x: x - 30),
        ("I(x / max(x))", lambda x: x / 50),
        ("I(x - x.sum() / len(x))", lambda x: x - 30),
        ("I((x - x.median()) / (x - x.min()).max())", lambda x: (x - 30) / 40),
        ("I(x - x.iloc[0])", lambda x: x - 10),
        ("I(x - x[x > 20].min())", lambda x: x - 25),
        ("I(x * np.ones(len(x)) - x.max())", lambda x: x - 50),
        ("I(x / ((x > 20) + (x > 40)).sum())", lambda x: x / 8),
        ("np.digitize(x, np.quantile(x, [0.25, 0.75]))", lambda x: 1.0 * (x >= 20) + (x >= 40)),
    ],
)
def test_summaries_in_a_formula_are_those_of_the_space(formula, meant, points):
    expected = moments(1, meant(np.array(points)))
    assert information(LINE, oed.Linear(formula), x=points) == approx(expected)


@pytest.mark.parametrize("points", OFF_THE_LIST)
def test_points_within_the_range_keep_the_extremes_of_any_model(points):
    x = np.array(points)
    cases = [
        (oed.Linear("above_least(x)"), moments(1, x - 10)),
        (oed.Linear("x", variance="x / x.max()"), moments(np.sqrt(50 / x), np.sqrt(50 * x))),
        (oed.Linear("pd.cut(x, 2)"), moments(1, x > 30)),
        (oed.GLM("above_least(x)", "gaussian", [1, 1]), moments(1, x - 10)),
        (oed.Nonlinear(lambda x, a, b: a + b * x / x.max(), {"a": 1, "b": 1}), moments(1, x / 50)),
    ]
    for model, expected in cases:
        assert information(LINE, model, x=points) == approx(expected)


def test_summaries_in_a_variance_and_in_a_constraint_are_those_of_the_space():
    x = np.array([5.0, 70.0])
    model = oed.Linear("x", variance="x / x.mean()")
    assert information(LINE, model, x=x) == approx(moments(np.sqrt(30 / x), np.sqrt(30 * x)))
    problem = oed.Problem(LINE, oed.Linear("x"), oed.D(), oed.share("x > x.mean()") >= 1)
    assert problem.evaluate({"x": [31.0, 99.0]}).is_feasible


def test_predictions_and_searches_keep_the_extremes():
    shifted = oed.Nonlinear(lambda x, a, b: a + b * (x - x.min()), {"a": 1, "b": 1})
    result = oed.Problem(LINE, shifted, oed.D()).solve()
    assert result.prediction_variance([40.0]) == approx([1.25])
    assert oed.Problem(LINE, shifted, oed.I(over={"x": [40.0]})).solve().weights[-1] > 0
    bent = oed.Nonlinear(lambda x, a, b: a * x / x.max() + b * x**2, {"a": 1, "b": 1})
    design = oed.Problem(grid(x=oed.Interval(0, 2)), bent, oed.D()).solve().design
    assert design.table["x"].tolist() == approx([1, 2], abs=1e-3)


@pytest.mark.parametrize("points", OFF_THE_LIST)
@pytest.mark.parametrize(
    "model",
    [
        oed.Linear("I(x.rank())"),
        oed.Linear("centred(x)"),
        oed.Linear("np.cumsum(x)"),
        oed.Linear("x", variance=lambda table: table.x / table.x.sum()),
        oed.Nonlinear(lambda x, a, b: a + b * np.maximum(x - x.mean(), 0), {"a": 1, "b": 1}),
    ],
    ids=repr,
)
def test_what_cannot_be_kept_is_refused(model, points):
    with pytest.raises(oed.SpecificationError, match="whole column"):
        information(LINE, model, x=points)


def test_other_points_may_not_move_the_range_or_one_another():
    with pytest.raises(oed.SpecificationError, match="whole column"):
        information(LINE, oed.Linear("above_least(x)"), x=[5.0])
    with pytest.raises(oed.SpecificationError, match="whole column"):
        information(LINE, oed.Linear("is_high(x)"), x=[31.0, 49.0])


def test_an_array_of_variances_is_not_lent_to_as_many_other_points():
    with pytest.raises(oed.SpecificationError, match="entry per candidate"):
        information(grid(x=[0, 1, 2]), oed.Linear("x", variance=[1, 2, 3]), x=[0.1, 0.2, 0.3])


def test_a_computed_category_gets_no_new_level():
    with pytest.raises(oed.SpecificationError, match="none of its levels"):
        information(LINE, oed.Linear("C(x // 20)"), x=[70.0])


@pytest.mark.parametrize(
    ("term", "meant", "tolerance"),
    [
        ("center(x)", lambda x: x - 6, 1e-12),
        ("scale(x)", lambda x: (x - 6) * np.sqrt(12) / 8, 1e-7),
        ("standardize(x)", lambda x: (x - 6) * np.sqrt(12) / 8, 1e-7),
        ("I(x - x.median())", lambda x: x - 6, 1e-12),
        ("I(x / x.std())", lambda x: x * np.sqrt(12) / 8, 1e-4),
        ("center(x**2)", lambda x: x**2 - (1000 - 8) / 24, 1e-6),
        ("poly(x, 2)", lambda x: np.sqrt(5) * (3 * ((x - 6) / 4) ** 2 - 1) / 2, 1e-6),
        ("bs(x, df=4, degree=1)", lambda x: np.maximum(x - 8, 0) / 2, 1e-12),
    ],
)
def test_transforms_learn_from_the_interval(term, meant, tolerance):
    x = np.array([2.0, 3.3, 9.0, 10.0])
    space = grid(z=oed.Interval(0, 1), x=oed.Interval(2, 10))
    assert regressors_at(space, oed.Linear(term), x=x)[:, -1] == approx(meant(x), abs=tolerance)


@pytest.mark.parametrize(("spline", "knots"), [("cr", [0, 3, 6, 9]), ("cc", [0, 3, 6])])
def test_cubic_splines_have_evenly_spaced_knots(spline, knots):
    model = oed.Linear(f"0 + {spline}(x, df={len(knots)})")
    found = regressors_at(grid(x=oed.Interval(0, 9)), model, x=knots)
    assert found == approx(np.eye(len(knots)), abs=1e-9)


def test_a_cut_region_is_uniform_on_what_remains():
    triangle = grid(a=oed.Interval(0, 1), b=oed.Interval(0, 1)).where("a + b <= 1")
    assert regressors_at(triangle, oed.Linear("center(a)"), a=[0])[0, 1] == approx(-1 / 3, abs=1e-3)
    upper = grid(x=oed.Interval(0, 1)).where("x >= 0.3337")
    coded = regressors_at(upper, oed.Linear("x", coded=True), x=[0.3337, 1])
    assert coded[:, 1] == approx([-1, 1], abs=1e-4)
    design = oed.Problem(upper, oed.Linear("bs(x, df=2, degree=1)"), oed.D()).solve().design
    assert design.table["x"].tolist() == approx([0.3337, 0.66685, 1], abs=1e-3)


def test_an_interval_has_no_levels_no_sum_and_no_mean_for_a_function():
    space = grid(x=oed.Interval(0, 1))
    with pytest.raises(oed.SpecificationError, match=r"C\(x\) needs a list of levels"):
        oed.Problem(space, oed.Linear("C(x)"), oed.D())
    for formula in ("I(x / x.sum())", "centred(x)"):
        with pytest.raises(oed.SpecificationError, match="whole column"):
            oed.Problem(space, oed.Linear(formula), oed.D()).solve()


def test_a_copy_keeps_what_was_learnt():
    fitted = oed.Linear("center(x) + I(pd.Series(x) / x.max() + (x > 20))")._fit(LINE)
    for again in (copy.deepcopy(fitted), pickle.loads(pickle.dumps(fitted))):
        assert again.model_matrix(pd.DataFrame({"x": [25.0]}))[0] == approx([1, -5, 1.5])
