"""Declarations do not depend on units, names or later changes to their inputs."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import oedcone as oed

grid = oed.Space.grid


def test_grid_order_and_three_kinds_of_quantity():
    space, limit = grid(a=[1, 2], b=["x", "y"]), 1  # noqa: F841
    assert space.points.to_numpy().tolist() == [[1, "x"], [1, "y"], [2, "x"], [2, "y"]]
    for condition in ("a > @limit", [False, False, True, True], lambda t: t.a > 1):
        assert space.where(condition).points.to_dict("list") == {"a": [2, 2], "b": ["x", "y"]}
    wider = space.assign(c="2 * a", d=lambda t: t.c + t.b.map({"x": 0, "y": 1}))
    assert wider.points["d"].tolist() == [2, 3, 4, 5] and space.points.shape == (4, 2)
    assert oed.Problem(wider, oed.Linear.main_effects(), oed.D()).parameters == [
        "Intercept",
        "a",
        "b[T.y]",
    ]


def test_objects_do_not_change_with_their_inputs():
    table, caps = pd.DataFrame({"x": [-1.0, 0.0, 1.0]}), np.full(3, 0.4)
    space, side = oed.Space(table), oed.weights <= caps
    table.loc[0, "x"], caps[:] = 9, 0
    points = space.points
    points.loc[1, "x"] = 9
    result = oed.Problem(space, oed.Linear("x"), oed.D(), [side]).solve()
    assert result.weights == approx([0.4, 0.2, 0.4])
    with pytest.raises(ValueError, match="read-only"):
        result.weights[0] = 1


@pytest.mark.parametrize("method", ["working-set", "socp", "sdp"])
@pytest.mark.parametrize(
    ("levels", "formula", "expected"),
    [
        ({"x": np.linspace(0, 500, 101)}, "x + I(x**2) + I(x**3)", None),
        ({"x": range(2000, 2021)}, "x + I(x**2)", [2000, 2010, 2020]),
        ({"x": [0, 1e-6, 2e-6], "y": [0, 1e6, 2e6]}, "x * y + I(x**2) + I(y**2)", [0, 1e-6, 2e-6]),
    ],
)
def test_units_do_not_matter(levels, formula, expected, method):
    problem = oed.Problem(grid(**levels), oed.Linear(formula), oed.D())
    result, coded = problem.solve(method), problem.replace(model=oed.Linear(formula, coded=True))
    assert coded.evaluate(result.weights).is_optimal
    assert expected is None or sorted(set(result.design.table["x"])) == expected
    assert problem.replace(criterion=oed.A()).solve(method).is_optimal


def test_columns_named_like_ours_are_kept(tmp_path):
    space = grid(weight=[50, 70], count=[1, 2], run=["a"])
    problem = oed.Problem(space, oed.Linear("weight + count"), oed.D(), runs=4)
    design = problem.solve().design
    assert list(design.table.columns) == ["weight", "count", "run", "weight_", "count_"]
    design.save(tmp_path / "d.csv")
    assert problem.evaluate(tmp_path / "d.csv").counts.tolist() == [1, 1, 1, 1]
