"""Conditions and quantities mean what a scientist means, in strings and in functions."""

import datetime
import itertools
import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import oedcone as oed
from oedcone.language.quantities import Quantity, with_further_points
from oedcone.language.rounding import same_levels

grid = oed.Space.grid
TENTHS = np.linspace(0, 1, 11)


def kept(table, condition):
    return np.flatnonzero(Quantity(condition).mask(oed.Space(table).points)).tolist()


@pytest.mark.parametrize(
    "condition",
    [
        "(a > 0) + (b > 0) + (c > 0) + (d > 0) + (e > 0) <= 2",
        "-(a > 0) - (b > 0) - (c > 0) - (d > 0) - (e > 0) >= -2",
        lambda t: (t.a > 0) + (t.b > 0) + (t.c > 0) + (t.d > 0) + (t.e > 0) <= 2,
        lambda t: (t.a.values > 0) + (t.b.values > 0) + (t[["c", "d", "e"]] > 0).sum(axis=1) <= 2,
    ],
)
@pytest.mark.parametrize("levels", [[0, 0.5], [False, True]])
def test_truth_values_count(condition, levels):
    assert len(grid(dict.fromkeys("abcde", levels)).where(condition)) == 1 + 5 + 10


def test_a_sum_of_conditions_is_a_count_and_as_a_condition_means_any():
    space = grid(a=[False, True], b=[False, True])
    assert space.assign(n="a + b").points["n"].tolist() == [0, 1, 1, 2]
    assert len(space.where("a + b")) == len(space.where(lambda t: t.a + t.b)) == 3
    assert len(space.where("~(a + b)")) == len(space.where("(a + b) & (a * b)")) == 1


@pytest.mark.parametrize(
    ("condition", "in_tenths"),
    [
        ("a + b <= 0.3", lambda a, b, c: a + b <= 3),
        ("a + b - 0.3 <= 0", lambda a, b, c: a + b <= 3),
        ("a + b + c == 1", lambda a, b, c: a + b + c == 10),
        ("a == 0.3", lambda a, b, c: a == 3),
        ("a < 0.3", lambda a, b, c: a < 3),
        ("a + b != c", lambda a, b, c: a + b != c),
        ("0.3 < a + b <= 0.6", lambda a, b, c: 3 < a + b <= 6),
        ("a + b in [0.3, 0.8]", lambda a, b, c: a + b in (3, 8)),
        ("(a - b).isin([0.1])", lambda a, b, c: a - b == 1),
        ("(a + b).between(0.8, 1.2)", lambda a, b, c: 8 <= a + b <= 12),
        ("abs(a - b) <= 0.1", lambda a, b, c: abs(a - b) <= 1),
        ("sqrt(1 - a**2 - b**2) >= 0", lambda a, b, c: a * a + b * b <= 100),
        ("a / (b + 0.1) >= 3", lambda a, b, c: a >= 3 * (b + 1)),
        ("a % 0.2 == 0", lambda a, b, c: a % 2 == 0),
        ("floor(a / 0.1) == 3", lambda a, b, c: a == 3),
        ("a == 100.3 - 100", lambda a, b, c: a == 3),
        ("a - 0.5 >= (a - 0.5).mean()", lambda a, b, c: a >= 5),
        (lambda t: t.a + t.b <= 0.3, lambda a, b, c: a + b <= 3),
        (lambda t: 3 * np.where(t.c > 0, t.a, 0) <= 0.3, lambda a, b, c: a <= 1 or c == 0),
        (lambda t: t.sum(axis=1) == 1, lambda a, b, c: a + b + c == 10),
        (lambda t: t.to_numpy() @ [1, 1, -1] == 0, lambda a, b, c: a + b == c),
        (lambda t: np.abs(t.a.to_numpy() - t.b.values) <= 0.1, lambda a, b, c: abs(a - b) <= 1),
    ],
)
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_comparisons_agree_with_integer_arithmetic(condition, in_tenths, dtype):
    rows = list(itertools.product(range(11), repeat=3))
    table = pd.DataFrame(TENTHS[np.array(rows)].astype(dtype), columns=list("abc"))
    assert kept(table, condition) == [i for i, row in enumerate(rows) if in_tenths(*row)]


@pytest.mark.parametrize("unit", [1e-30, 1e-9, 7.3, 1e12, 1e25])
def test_units_do_not_matter(unit):
    assert len(grid(a=TENTHS * unit, b=TENTHS * unit).where("a + b <= 0.3 * @unit")) == 10


def test_rounding_in_a_function_of_single_rows_is_pointed_out():
    space = grid(a=TENTHS, b=TENTHS)
    with pytest.warns(oed.SpecificationWarning, match="Rounding error decides"):
        space.where(lambda t: t.apply(lambda row: row.a + row.b <= 0.3, axis=1))
    exact = space.where(lambda t: [0.2 <= r.a <= 0.3 and r.b < 0.5 for r in t.itertuples()])
    assert len(exact) == 2 * 5


def test_real_differences_are_kept():
    assert kept({"x": [0, 1e-20, 1]}, "x > 0") == [1, 2]
    assert kept({"x": [0.3, 0.3 + 1e-13, 1e9]}, "x == 0.3") == [0]
    assert kept({"x": [1e15, 1e15 + 1]}, "x - 1 == 1e15") == [1]
    ids = {"id": [2**60, 2**60 + 1, 2**60 + 2]}
    for condition in (f"id == {2**60 + 1}", f"id in [{2**60 + 1}]", "id % 2 == 1"):
        assert kept(ids, condition) == [1]
    assert kept({"n": [10, 10**7]}, lambda t: t.n**3 > 1e20) == [1]


def test_noise_in_the_users_own_table_is_forgiven():
    assert kept({"x": np.arange(-10, 10, 0.01)}, "x == 0 | x == 0.01") == [1000, 1001]
    assert kept({"x": np.float32([1 / 3, 0.5, 2 / 3])}, "x == 1 / 3") == [0]


def test_a_function_may_change_its_columns_in_place():
    def condition(table):
        total = table.a + 0.1
        total += 0.1
        return total <= 0.3

    assert kept({"a": TENTHS}, condition) == [0, 1]


@pytest.mark.parametrize(
    "source",
    [
        "x > 1 & x < 4 | site == 'a|b'",
        "not x > 1 or ~on and x in (2, 4)",
        "`Temp (°C)` + `class` > @limit",
        "site == ['north', 'east']",
        "site not in @names",
        "'north' == site",
        "site.str.startswith('n') & (site.str.len() > 2)",
        "site.str[0] == 'n'",
        "day > '2024-01-02'",
        "day.dt.day >= 3",
        "grade >= 'mid'",
        "arctan2(x, 2) + log(x) * exp(-x) // 0.25",
        "x.clip(lower=2).round(1) ** 2",
        "@np.maximum(x, @array[1])",
        "index < 2",
        "  x < inf  ",
    ],
)
def test_the_syntax_is_that_of_pandas(source):
    limit, names, array = 25, ["north"], np.array([1.0, 3.0])  # noqa: F841
    table = pd.DataFrame(
        {
            "x": [1.0, 2.0, 3.0, 4.0],
            "on": [True, False, True, False],
            "site": ["north", "south", "east", "a|b"],
            "Temp (°C)": [10.0, 20.0, 30.0, 40.0],
            "class": [1.0, 1.0, 2.0, 2.0],
            "day": pd.date_range("2024-01-01", periods=4),
            "grade": pd.Categorical.from_codes([0, 1, 2, 0], ["low", "mid", "high"], ordered=True),
        }
    )
    assert Quantity(source).values(table).tolist() == table.eval(source, engine="python").tolist()


def test_names_and_dates_as_written():
    assert kept({"µg": [1, 2], "a#'b": [2, 1]}, "µg > `a#'b`") == [1]
    days = [datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)]
    for column in (days, pd.to_datetime(days), pd.to_datetime(days, utc=True)):
        for condition in ("day == '2024-01-02'", "day in ['2024-01-02']", "day > '2024-01-01'"):
            assert kept({"day": column}, condition) == [1]


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("x == 1 | 2", "not to numbers"),
        ("x = 1", "assignment"),
        ("y > 1", "no column 'y'"),
        (lambda t: t.y > 1, "no column 'y'"),
        ("x > @absent", "'absent' is not defined"),
        ("Temp (°C) > 1", "backticks"),
    ],
)
def test_mistakes_are_named(condition, message):
    with pytest.raises(oed.SpecificationError, match=message):
        grid({"x": [1, 2], "Temp (°C)": [1, 2]}).where(condition)


def test_misspelt_levels_are_pointed_out():
    space = grid(site=["North", "South"], lot=["10", "11"])
    with pytest.raises(oed.SpecificationError, match="Did you mean 'North'"):
        space.where("site == 'Nort'")
    for source in (
        "site == 'Nort'",
        "site in ['Nort', 'South']",
        "site.isin(['north'])",
        "lot == 10",
    ):
        with pytest.warns(oed.SpecificationWarning, match="no level"):
            space.assign(z=source)
    assert len(space.where("site in ['North', 'West'] & lot in ['10', '100']")) == 1


def test_a_series_in_another_order_is_pointed_out():
    table = pd.DataFrame({"x": [0, 1, 2], "cost": [3.0, 1.0, 2.0], "name": ["c", "a", "b"]})
    for series in (table.cost.sort_values(), table.set_index("name").cost.sort_index()):
        with pytest.warns(oed.SpecificationWarning, match="by position"):
            assert oed.Space(table).assign(z=series).points["z"].tolist() == [1, 2, 3]
    for rows in (table[table.x != 1], table.sort_values("cost"), table.set_index("name")):
        assert oed.Space(rows).assign(z=2 * rows.cost).points["z"].tolist() == list(2 * rows.cost)


def test_a_summary_in_an_assigned_column_is_that_of_the_candidates():
    space = grid(x=range(10, 51, 5)).assign(z="x - x.mean()")
    space = pickle.loads(pickle.dumps(space))
    problem = oed.Problem(space, oed.Linear("z"), oed.D(), runs=2, existing={"x": [48, 49]})
    assert problem.solve().design.table["x"].tolist() == [10]


@pytest.mark.parametrize("column", [lambda t: t.x - t.x.mean(), "x.rank()"])
def test_other_uses_of_a_whole_column_are_pointed_out(column):
    space = grid(x=range(10, 51, 5)).assign(z=column)
    with pytest.warns(oed.SpecificationWarning, match="whole column"):
        oed.Problem(space, oed.Linear("z"), oed.D(), runs=2, existing={"x": [48, 49]})


def test_further_points_do_not_move_a_summary():
    above = Quantity("x > x.mean()")
    more = pd.DataFrame({"x": [100.0]})
    for levels, expected in (([0, 1, 2], [0, 0, 1, 1]), ([0, 1, 2, 9], [0, 0, 0, 1, 1])):
        table = pd.DataFrame({"x": levels})
        assert above.mask(with_further_points(table, more, len(table))).tolist() == expected
    with pytest.raises(oed.SpecificationError, match="whole column"):
        above.mask(with_further_points(table, more, None))


@pytest.mark.parametrize(
    "column", ["x - x.min()", "x.cumsum()", lambda t: t.x - t.x.min(), lambda t: 1e-12 * t.x.max()]
)
def test_an_interval_refuses_a_whole_column(column):
    with pytest.raises(oed.SpecificationError, match="whole column"):
        grid(x=oed.Interval(1, 2)).assign(z=column)


def test_levels_equal_up_to_rounding_form_one_group():
    column = pd.Series([0.1 + 0.2, 0.3, 1 / 3, 1 - 2 / 3, 1e-20, 0.0, np.nan])
    expected = [0.3, 0.3, 1 / 3, 1 / 3, 1e-20, 0.0, np.nan]
    np.testing.assert_array_equal(same_levels(column), expected)


@pytest.mark.parametrize(
    ("levels", "first", "step"),
    [
        (TENTHS, "0", "0.1"),
        (np.linspace(-0.3, 0.4, 8), "-0.3", "0.1"),
        (np.arange(-100, 100, 0.01), "-100", "0.01"),
        (np.arange(1, -0.05, -0.1), "1", "-0.1"),
        (TENTHS * 1e-30, "0", "1e-31"),
        (np.arange(-1, 1, 0.1, dtype=np.float32), "-1", "0.1"),
    ],
)
def test_levels_lose_their_rounding_error(levels, first, step):
    expected = [float(Fraction(first) + i * Fraction(step)) for i in range(len(levels))]
    assert grid(x=levels).points["x"].tolist() == expected


@pytest.mark.parametrize(
    "levels",
    [
        [0, 1 / 3, 2 / 3, 1],
        [1e-20, 1],
        [0.3, 0.1 + 0.2],
        [0.5, 1e15, 2e15],
        2.0 ** np.arange(-70, 1),
    ],
)
def test_other_levels_stay_as_they_are(levels):
    assert grid(x=levels).points["x"].tolist() == list(levels)


def test_derived_columns_and_corners_lose_their_rounding_error():
    space = grid(a=TENTHS, b=TENTHS).assign(z="a + b - 0.3", w=lambda t: t.a + t.b - 0.3)
    assert set(space.points["z"]) == set(space.points["w"]) == {k / 10 for k in range(-3, 18)}
    blends = oed.Space.mixture(["a", "b"], 2, bounds={"a": (1 - 0.9, 0.1 + 0.6)})
    assert blends.points.to_numpy().tolist() == [[0.1, 0.9], [0.5, 0.5], [0.7, 0.3]]
