"""Conditions that keep isolated points, faces and slivers of a region."""

import copy
import math
import pickle

import numpy as np
import pytest
from pytest import approx

import oedcone as oed
from tests.reference import unfinished

grid, Interval = oed.Space.grid, oed.Interval
UNIT, CONTROL = Interval(0, 1), math.pi / 7


def lowest_run(space, constraints=(), runs=None):
    table = oed.Problem(space, oed.Linear("x"), oed.D(), constraints, runs).solve().design.table
    assert len(table) == 2 and table["x"].max() == 10
    return table["x"].min()


@pytest.mark.parametrize(
    ("condition", "control"),
    [
        ("(x == 0) | (x >= 5)", 0),
        ("x == 1 / 3 or x >= 5", 1 / 3),
        ("(x == @CONTROL) | (x >= 5)", CONTROL),
        ("x in [-0.123, 0.7] or x >= 5", -0.123),
        ("(x**3 == 2) | (x >= 5)", approx(2 ** (1 / 3), rel=1e-14)),
        ("(abs(7 * x - 1) < 7e-6) | (x >= 5)", approx(1 / 7, abs=1.01e-6)),
        ("(0.5001 < x < 0.5002) | (x >= 5)", approx(0.5001, abs=1e-5)),
        (lambda t: (t.x == math.pi / 7) | (t.x >= 5), CONTROL),
        (lambda t: (t.x.to_numpy() == CONTROL) | (t.x >= 5), CONTROL),
        (lambda t: np.isclose(t.x, math.pi / 7) | (t.x >= 5), approx(CONTROL, abs=1e-5)),
    ],
)
def test_an_isolated_control_is_kept(condition, control):
    assert lowest_run(grid(x=Interval(-3, 10)).where(condition)) == control


def test_a_control_through_an_assigned_column_in_an_exact_design():
    space = grid(x=Interval(-3, 10)).assign(z="3 * x").where("(z == 1) | (z >= 15)")
    assert lowest_run(space, runs=4) == approx(1 / 3, rel=1e-14)


def test_a_face_is_searched_and_a_point_of_two_intervals_is_kept():
    space = grid(x=Interval(-1, 1), y=UNIT).where("(y == 1 / 3) | ((x == 1 / 7) & (y == 6 / 7))")
    model = oed.Linear("x + I(x**2) + I(x**3) + y")
    table = oed.Problem(space, model, oed.D()).solve().design.table.sort_values(["y", "x"])
    assert table["x"].tolist() == approx([-1, -(0.2**0.5), 0.2**0.5, 1, 1 / 7], abs=1e-4)


@pytest.mark.parametrize(
    "condition",
    [
        "a + b == 1",
        "(a + b == 0.503) | (a >= 0.9)",
        "abs(a + b - 1.003) <= 1e-5",
        lambda t: np.isclose(t.a + t.b, 1),
    ],
)
def test_a_slanted_sliver_is_said(condition):
    with pytest.warns(oed.SpecificationWarning, match="next to no width"):
        oed.Problem(grid(a=UNIT, b=UNIT).where(condition), oed.Linear("a:b"), oed.D())


@pytest.mark.parametrize("condition", ["a + b + c <= 1", "a <= b <= c", "a * b == 0", "a != b"])
def test_an_ordinary_cut_gives_no_warning(condition, recwarn):
    oed.Problem(grid(a=UNIT, b=UNIT, c=UNIT).where(condition), oed.Linear("a + b + c"), oed.D())
    assert not recwarn


@unfinished
@pytest.mark.parametrize(("control", "runs"), [(0, None), (CONTROL, None), (CONTROL, 5)])
def test_a_share_at_a_single_value(control, runs):
    share = oed.share("x == @control") >= 0.2
    problem = oed.Problem(grid(x=Interval(-3, 10)), oed.Linear("x"), oed.D(), share, runs)
    result = problem.solve()
    listed = problem.replace(space=grid(x=[-3, control, 10])).solve()
    assert sorted(result.design.table["x"]) == [-3, control, 10]
    assert result.value == approx(listed.value, rel=1e-6)


def test_runs_beside_an_isolated_point_are_outside():
    space = grid(x=Interval(-3, 10)).where(lambda t: (t.x == CONTROL) | (t.x >= 5))
    problem = oed.Problem(space, oed.Linear("x"), oed.D())
    assert problem.evaluate({"x": [CONTROL, 0.449, 10, 11]}).violations == {"the region": 0.5}


def test_points_carry_no_rounding_noise():
    for interval in Interval(-0.1, 0.3), Interval(0.1, 0.5), Interval(1e6, 1e6 + 0.4):
        values = grid(x=interval).points["x"].iloc[49:].tolist()
        assert values == [round(value, 3) for value in values]


@pytest.mark.parametrize("criterion", [oed.I(), oed.G()])
def test_a_result_pickles_and_copies(criterion):
    space = grid(x=Interval(-3, 10)).where("(x == 0) | (x >= 5)")
    result = oed.Problem(space, oed.Linear("x"), criterion).solve()
    for other in pickle.loads(pickle.dumps(result)), copy.deepcopy(result):
        assert other.value == result.value and other.design.table.equals(result.design.table)
        assert other.explain() == result.explain()
