"""The table's columns work in any code as those of pandas do, and doubtful answers are named."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

import oedcone as oed

grid = oed.Space.grid
OVEN = grid(temp=[40, 60, 80], time=[10, 30])
TENTHS = grid(a=np.linspace(0, 1, 11), b=np.linspace(0, 1, 11))


def column(space, given):
    return space.assign(z=given).points["z"].tolist()


def either_in_place(t):
    mask = t.temp > 70
    mask += t.time > 20
    return mask


def either_in_arrays(t):
    mask = t.temp.values > 70
    mask += t.time.values > 20
    mask |= t.time.values > 99
    return mask


def set_in_array(t, mask):
    cost = np.full(len(t), 10.0)
    cost[mask] = 50
    return cost


def set_by_label(t, mask):
    t["cost"] = 10.0
    t.loc[mask, "cost"] = 50
    return t.cost


@pytest.mark.parametrize(
    "mask",
    [
        lambda t: (t.temp > 70) * (t.time > 20),
        lambda t: (t.temp > 70) + (t.time > 20),
        lambda t: (t.temp > 70).values + (t.time > 20).values,
        lambda t: ~((t.temp > 70) + (t.time > 20)),
        lambda t: ((t.temp > 70) + (t.time > 20)) * (t.temp > 50),
        lambda t: ((t.temp > 70) + (t.time > 20)) == True,  # noqa: E712
        lambda t: -(t.temp > 70),
        either_in_place,
        either_in_arrays,
    ],
)
@pytest.mark.parametrize(
    "use",
    [
        set_in_array,
        set_by_label,
        lambda t, mask: set_in_array(t, np.asarray(mask)),
        lambda t, mask: set_in_array(t, pickle.loads(pickle.dumps(mask))),
        lambda t, mask: t.time - t[mask].time.max(),
        lambda t, mask: t.time.where(mask, 0),
        lambda t, mask: np.select([mask], [t.time], 1),
        lambda t, mask: t.groupby(mask).time.transform("max"),
    ],
)
def test_masks_work_as_in_pandas(mask, use):
    table = OVEN.points
    assert len(OVEN.where(mask)) == mask(table).sum()
    assert column(OVEN, lambda t: use(t, mask(t))) == list(use(table, mask(table)))


def test_a_product_of_truth_values_is_a_truth_value():
    assert OVEN.assign(hot="(temp > 70) * (time > 20)").points["hot"].dtype == bool
    assert column(OVEN, "time.where((temp > 70) * (time > 20), 0)") == [0, 0, 0, 0, 0, 30]
    assert column(OVEN, "time.where((temp > 70) + (time > 20), 0)") == [0, 30, 0, 30, 10, 30]


@pytest.mark.parametrize("total", [either_in_place, either_in_arrays])
def test_a_mask_built_in_place_stays_a_mask(total):
    assert len(OVEN.where(total)) == 4


@pytest.mark.parametrize(
    "use",
    [
        lambda n: n,
        lambda n: 2 * n / 2,
        lambda n: n.map({0: 0, 1: 1, 2: 2}),
        lambda n: np.arange(3)[n],
        lambda n: 2 * n.isin([2]) + n.between(1, 1),
    ],
)
def test_a_sum_used_as_a_number_is_a_count(use):
    assert column(OVEN, lambda t: use((t.temp > 70) + (t.time > 20))) == [0, 1, 0, 1, 1, 2]
    assert column(OVEN, either_in_place) == [0, 1, 0, 1, 1, 2]


@pytest.mark.parametrize(
    "given",
    [
        "((temp > 70) + (time > 20)).astype('int')",
        lambda t: t.assign(n=(t.temp > 70) + (t.time > 20)).n <= 1,
        lambda t: (np.array(t.temp) > 70) + (np.asarray(t.time) > 20) <= 1,
        lambda t: t.apply(lambda r: (r.temp > 70) + (r.time > 20) <= 1, axis=1),
    ],
)
def test_a_lost_count_is_pointed_out(given):
    with pytest.warns(oed.SpecificationWarning, match="adds truth values"):
        OVEN.assign(z=given)


def test_dates_text_and_python_numbers_count():
    days = pd.date_range("2024-01-01", periods=2)
    space = grid(a=days, b=days)
    assert len(space.where(lambda t: (t.a.dt.day > 1) + (t.b.dt.day > 1) <= 1)) == 3
    assert len(space.where("a.dt.day.isin([2]) + (b.dt.day_name() == 'Tuesday') <= 1")) == 3
    space = grid(a=["x", "y"], b=["x", "y"])
    assert len(space.where(lambda t: t.a.str.contains("x") + t.b.isin(["x"]) <= 1)) == 3
    assert len(OVEN.where(lambda t: [(a > 70) + (b > 20) <= 1 for a, b in t.values.tolist()])) == 5


def insists_on_pandas(t):
    if type(t.temp) is not pd.Series:
        raise TypeError
    return t.temp


@pytest.mark.parametrize(
    "function",
    [
        insists_on_pandas,
        lambda t: np.interp(t.temp, [0, 100], [0, 1]),
        lambda t: special.expit(t.temp / 100),
        lambda t: pd.concat([t.temp + t.time, t.temp * t.time], axis=1)[1],
    ],
)
def test_other_libraries_accept_the_columns(function):
    assert column(OVEN, function) == pytest.approx(list(function(OVEN.points)))


@pytest.mark.parametrize(
    "function",
    [
        lambda t: t.apply(lambda r: 50 if r.a + r.b > 0.3 else 10, axis=1),
        lambda t: pd.cut(t.a + t.b, [-1, 0.3, 3], labels=False) == 0,
        lambda t: np.digitize(t.a + t.b, [0.3], right=True),
        lambda t: [a + b <= 0.3 for a, b in zip(t.a, t.b, strict=True)],
        lambda t: t.a.apply(lambda a: 3 * a <= 0.3),
    ],
)
def test_an_answer_that_rounding_decides_is_pointed_out(function):
    with pytest.warns(oed.SpecificationWarning, match="Rounding error decides"):
        TENTHS.assign(z=function)


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda t: t.a.apply(lambda a: a <= 0.5), 66),
        (lambda t: t.a.apply(lambda a: 2 * a < 0.6), 33),
        (lambda t: pd.cut(t.a, [-1, 0.3, 3], labels=False) == 0, 44),
        (lambda t: t.apply(lambda r: round(r.a + r.b, 10) <= 0.3, axis=1), 10),
    ],
)
def test_exact_borders_pass_in_silence(function, count):
    assert len(TENTHS.where(function)) == sum(column(TENTHS, function)) == count


def test_integers_and_truth_values_in_strings():
    space = grid(b=[False, True], n=[0, 2])
    assert column(space, "n.astype('str')") == ["0", "2", "0", "2"]
    assert space.where("-b").points["b"].tolist() == [False, False]
    assert space.where("b & n").points.to_numpy().tolist() == [[True, 2]]


def test_a_dict_is_no_column():
    with pytest.raises(oed.SpecificationError, match=r"t\.site\.map"):
        grid(site=["north", "south"]).assign(cost={"north": 1, "south": 2})


def test_long_columns_forgive_rounding_too():
    a, b = np.divmod(np.arange(101 * 201), 201)
    table = pd.DataFrame({"a": a * 0.01 - 0.3, "b": b * 0.01})
    assert len(oed.Space(table).where("a + b <= 0.3")) == (a + b <= 60).sum()
