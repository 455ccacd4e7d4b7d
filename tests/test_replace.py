"""`Problem.replace` equals declaring afresh, with the existing runs as the user gave them."""

import pandas as pd
import pytest
from pytest import approx

import oedcone as oed

LINE = oed.Space.grid(x=[-1, 0, 1])
PLANE = oed.Space.grid(x=[-1, 0, 1], z=[-1, 1])


def made():
    return pd.DataFrame({"x": [-1, 1, 1], "z": [1, 1, -1]})


def value(problem):
    return problem.relaxed().solve().value


@pytest.mark.parametrize("in_file", [False, True])
def test_existing_runs_keep_their_columns_whatever_becomes_of_the_original(in_file, tmp_path):
    table, path = made(), tmp_path / "runs.csv"
    table.to_csv(path, index=False)
    problem = oed.Problem(
        LINE, oed.Linear("x"), oed.D(), runs=1, existing=path if in_file else table
    )
    table.loc[:, "z"] = 0
    path.unlink()
    replaced = problem.replace(runs=2).replace(space=PLANE, model=oed.Linear("x + z"))
    afresh = oed.Problem(PLANE, oed.Linear("x + z"), oed.D(), runs=2, existing=made())
    assert value(replaced) == approx(value(afresh))


def test_derived_columns_of_existing_runs_come_from_the_new_space():
    model, runs, doubled = oed.Linear("u"), {"x": [1, 1]}, LINE.assign(u="2 * x")
    problem = oed.Problem(LINE.assign(u="x"), model, oed.D(), runs=2, existing=runs)
    assert value(problem.replace(space=doubled)) == approx(2)  # Two runs at each of u = ±2.
