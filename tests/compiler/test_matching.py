"""Matching a table of runs to the candidates never invents a value that the problem uses."""

import numpy as np
import pandas as pd
import pytest

import oedcone as oed

SPACE = oed.Space.grid(x=[-1, 0, 1], site=["north", "south"])
QUOTA = oed.share("site == 'north'") <= 0.5
BY_SITE = oed.Linear("x", variance="1 + 3 * (site == 'south')")


@pytest.mark.parametrize(
    ("model", "constraints", "user"),
    [
        (BY_SITE, [], "the model"),
        (oed.Linear("x"), [QUOTA.named("quota")], "quota"),
        (oed.Linear("x"), [(oed.weights["site == 'north'"] <= 0.1).named("cap")], "cap"),
    ],
)
@pytest.mark.parametrize("runs", [{"x": [-1, -1, 1, 1]}, {"x": [-1, 1], "count": [2, 2]}])
def test_a_missing_column_that_is_used_is_said(model, constraints, user, runs):
    problem = oed.Problem(SPACE, model, oed.D(), constraints)
    with pytest.raises(oed.SpecificationError, match=f"no column 'site'.*matters to {user}"):
        problem.evaluate(runs)


def test_existing_runs_need_the_columns_of_the_variance_but_not_of_the_constraints():
    with pytest.raises(oed.SpecificationError, match="no column 'site'"):
        oed.Problem(SPACE, BY_SITE, oed.D(), runs=2, existing={"x": [-1, 1]})
    problem = oed.Problem(SPACE, oed.Linear("x"), oed.D(), [QUOTA], 2, {"x": [1, 1]})
    assert problem.solve().design.table["x"].unique().tolist() == [-1]


@pytest.mark.parametrize("runs", [{"x": [-0.5, 0.5]}, {"x": [-0.5, 0.5], "site": ["north", None]}])
def test_runs_off_the_list_need_the_columns_of_the_constraints(runs):
    with pytest.raises(oed.SpecificationError, match="no value for 'site'"):
        oed.Problem(SPACE, oed.Linear("x"), oed.D(), [QUOTA]).evaluate(runs)


def test_rows_and_counts_use_interchangeable_units_alike():
    space = oed.Space.grid(x=[-1, 1], unit=[1, 2, 3])
    problem = oed.Problem(space, oed.Linear("x"), oed.D(), [oed.counts <= 1], runs=4)
    for runs in ({"x": [-1, 1, -1, 1]}, {"x": [-1, 1], "count": [2, 2]}):
        assert problem.evaluate(runs).counts.tolist() == [1, 1, 0, 1, 1, 0]


def test_candidates_that_only_an_array_tells_apart_are_said():
    model = oed.Linear("x", variance=np.array([1.0, 9.0, 1.0]))
    problem = oed.Problem(pd.DataFrame({"x": [-1, -1, 1]}), model, oed.D())
    with pytest.warns(oed.SpecificationWarning, match="fit several candidates"):
        problem.evaluate({"x": [-1, 1]})


def test_a_factor_may_be_called_design_or_table():
    space = oed.Space.grid(design=[0, 1], table=[0, 1])
    problem = oed.Problem(space, oed.Linear.main_effects(), oed.D())
    assert problem.evaluate(space.points).counts.tolist() == [1, 1, 1, 1]


def test_runs_off_the_list_get_every_assignment_and_may_be_indexed_by_a_factor():
    space = oed.Space.grid(x=[0, 1, 2]).assign(z="x").assign(z="2 * z")
    runs = pd.DataFrame({"y": [1, 2]}, index=pd.Index([0.5, 1.5], name="x"))
    result = oed.Problem(space, oed.Linear("z"), oed.D()).evaluate(runs)
    assert result.design.table["z"].tolist() == [1, 3]


def test_a_misspelt_level_in_the_variance_is_said():
    with pytest.warns(oed.SpecificationWarning, match="north"):
        oed.Problem(SPACE, oed.Linear("x + site", variance="1 + (site == 'nort')"), oed.D())


def test_a_series_of_counts_goes_by_its_labels(quadratic):
    problem = quadratic.replace(space=oed.Space.grid(x=[-1, 0, 1]))
    counts = pd.Series([1, 1, 1, 0, 0, -1], name="x").value_counts()
    assert problem.evaluate(counts).counts.tolist() == [1, 2, 3]
    assert problem.replace(runs=3, existing=counts).solve().counts.tolist() == [2, 1, 0]
    with pytest.warns(oed.SpecificationWarning, match="another order"):
        problem.evaluate(counts.rename_axis(None))


def test_amounts_under_another_name_are_said(quadratic):
    with pytest.warns(oed.SpecificationWarning, match="If its column 'reps' says how often"):
        quadratic.evaluate({"x": [-1, 0, 1], "reps": [4, 1, 1]})
