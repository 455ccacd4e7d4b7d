"""Tables and columns of any library and dtype, and the messages for those that are refused."""

import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import oedcone as oed

pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")

NUMBERS = [0.1, 0.3, 2.5]
CODES = ["1", "2", "10"]


def as_space_and_grid(column):
    return oed.Space({"x": column}), oed.Space.grid(x=column)


@pytest.mark.parametrize(
    "column",
    [
        *(
            pd.Series(NUMBERS, dtype=dtype)
            for dtype in ("float16", "float32", "Float32", "Float64")
        ),
        *(pd.Series(NUMBERS, dtype=dtype) for dtype in (object, "Sparse", "float[pyarrow]")),
        [Decimal(str(number)) for number in NUMBERS],
        pl.Series(NUMBERS, dtype=pl.Float32),
        pl.Series([Decimal(str(number)) for number in NUMBERS]),
        pa.array(NUMBERS),
        pa.chunked_array([NUMBERS]),
    ],
)
def test_numbers_of_any_dtype(column):
    for space in as_space_and_grid(column):
        assert space.points["x"].dtype == float
        assert space.assign(z=column).points.to_dict("list") == {"x": NUMBERS, "z": NUMBERS}


@pytest.mark.parametrize(
    "column",
    [
        *(pd.Series(CODES, dtype=dtype) for dtype in ("string", pd.ArrowDtype(pa.string()))),
        pd.Series(CODES, dtype="string").astype("category"),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array(CODES).dictionary_encode())),
        *(pl.Series(CODES, dtype=dtype) for dtype in (pl.String, pl.Categorical, pl.Enum(CODES))),
        pa.array(CODES),
        pd.date_range("2024-01-01", periods=3),
        pd.timedelta_range("1D", periods=3),
        pd.period_range("2024-01", periods=3, freq="M"),
        pd.interval_range(0, 3),
    ],
)
def test_what_is_shown_as_categorical_is_categorical(column):
    for space in as_space_and_grid(column):
        assert "categorical" in str(space)
        weights = oed.Problem(space, oed.Linear("x"), oed.D()).solve().weights
        assert weights == pytest.approx([1 / 3] * 3)


def test_missing_values():
    table = pd.DataFrame(
        {
            "n": pd.array([1, None, 3], dtype="Int64"),
            "on": pd.array([True, None, False], dtype="boolean"),
            "id": pd.array([2**60, None, 2**60 + 1], dtype="Int64"),
            "site": pd.array(["a", None, "b"], dtype="string"),
        }
    )
    space = oed.Space(table)
    np.testing.assert_array_equal(space.assign(z="n + on + on").points["z"], [3, np.nan, 3])
    assert len(space.where(f"id == {2**60}")) == len(space.where("site == 'a'")) == 1
    with pytest.raises(oed.SpecificationError, match="must be a condition"):
        space.where("on")


@pytest.mark.parametrize(
    "make",
    [
        pl.DataFrame,
        pl.LazyFrame,
        pa.table,
        pa.record_batch,
        lambda c: pd.DataFrame(c).to_records(index=False),
    ],
)
def test_tables_are_read_by_name(make):
    columns = {"dose": [0, 5], "site": ["north", "south"], "on": [True, False]}
    pd.testing.assert_frame_equal(oed.Space(make(columns)).points, pd.DataFrame(columns))


def test_polars_needs_no_pyarrow():
    code = (
        "import sys; sys.modules['pyarrow'] = None; import polars as pl, oedcone as oed;"
        "print(oed.Space(pl.LazyFrame({'x': [1], 's': ['a']})).points.to_dict('list'))"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert printed.strip() == "{'x': [1], 's': ['a']}"


def test_a_named_index_labels_the_candidates_but_is_no_factor():
    table = pd.DataFrame({"x": [0, 1, 2]}, index=pd.Index(["a", "b", "c"], name="compound"))
    design = oed.Problem(table, oed.Linear.main_effects(), oed.D()).solve().design
    assert design.table["compound"].tolist() == ["a", "c"]


def test_odd_levels():
    assert oed.Space.grid(x=np.array(1)).points["x"].tolist() == [1]
    for nested in ([[1, 2], [3, 4]], [np.arange(3)], np.eye(2)):
        with pytest.raises(oed.SpecificationError, match="flat list"):
            oed.Space.grid(x=nested)


def test_limits_are_told_in_the_users_figures():
    with pytest.raises(oed.UnsupportedError, match="in 12 columns"):
        oed.Space.mixture(list("abcdefghijkl"), 30)
    with pytest.raises(oed.UnsupportedError, match="2,001 parameters"):
        oed.Problem(oed.Space.grid(x=range(2001)), oed.Linear("C(x)"), oed.D())
