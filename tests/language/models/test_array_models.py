"""Regressors that are given as a table."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pytest import approx

import oedcone as oed

COLUMNS = {"one": [1, 1, 1], "x": [0.5, -1.0, 2.0], "on": [True, False, False]}
F = pd.DataFrame(COLUMNS)
SPACE = pd.DataFrame({"cost": [3, 1, 2]})


def declared(regressors, space=None):
    return oed.Problem.from_regressors(regressors, oed.D(), space=space)


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame(COLUMNS),
        pl.LazyFrame(COLUMNS),
        pa.table(COLUMNS),
        F.convert_dtypes(),
        F.convert_dtypes(dtype_backend="pyarrow"),
    ],
    ids=["polars", "lazy", "pyarrow", "nullable", "arrow dtypes"],
)
def test_any_table_names_the_parameters(table):
    problem = declared(table, pl.DataFrame({"cost": [3, 1, 2]}))
    assert problem.parameters == list(COLUMNS)
    assert problem.regressors == approx(np.array(list(COLUMNS.values())).T)
    assert list(problem.space.points) == ["cost"]


def test_a_missing_entry_is_named():
    with pytest.raises(oed.SpecificationError, match=r"'x'.* NaN at candidate 1"):
        declared(pd.DataFrame({"one": [1, 1], "x": pd.array([1, None], "Int64")}))


@pytest.mark.parametrize("labels", [[0, 1, 2], ["p", "q", "r"]])
def test_indexes_in_different_orders_are_said(labels):
    regressors, space = F.set_axis(labels), SPACE.set_axis(labels)
    for pair in [(regressors.sort_values("x"), space), (regressors, space.sort_values("cost"))]:
        with pytest.warns(oed.SpecificationWarning, match="different orders"):
            declared(*pair)
    shuffled = regressors.sort_values("x")
    for fine in (space.loc[shuffled.index], None):
        assert declared(shuffled, fine).regressors[:, 1] == approx([-1, 0.5, 2])
