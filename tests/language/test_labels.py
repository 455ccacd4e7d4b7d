"""Labelled numbers pair up with groups by label, in every operation."""

from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pytest import approx
from scipy import sparse

import oedcone as oed

SPACE = oed.Space.grid(site=["north", "south"], x=[-1, 1])
MODEL = oed.Linear("site + x")
SITE = oed.share(by="site")
RIGHT = oed.share("x > 0", by="site")
FEES = {"south": 10, "north": 1}
LIMITS = pd.Series({"south": 0.2, "north": 0.9})
TABLE = {"south": [10, 0], "north": [1, 2]}
DESIGN = [0.1, 0.2, 0.3, 0.4]  # The north has 0.3, and the south 0.7.


def excess(constraint, space=SPACE, design=DESIGN, model=MODEL):
    problem = oed.Problem(space, model, oed.D(), [constraint])
    return problem.evaluate(design).violations.get(constraint, 0)


def entries(expression):
    affine = expression._affine(SPACE.points, 1)
    values = (affine.matrix @ DESIGN + affine.constant).round(9).tolist()
    return values if affine.labels is None else dict(zip(affine.labels, values, strict=True))


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_arithmetic_goes_by_label(kind):
    fees = kind(FEES)
    assert entries(fees * SITE) == entries(SITE * fees) == {"north": 0.3, "south": 7}
    assert entries(fees + SITE) == entries(SITE + fees) == {"north": 1.3, "south": 10.7}
    assert entries(fees - SITE) == entries(-(SITE - fees)) == {"north": 0.7, "south": 9.3}
    assert entries(SITE / fees) == {"north": 0.3, "south": 0.07}
    assert entries(SITE @ fees) == entries((fees * SITE).sum()) == [7.3]
    assert entries(SITE + fees * oed.share("x > 0")) == {"north": 0.9, "south": 6.7}
    assert entries(SITE[["south"]] * fees) == {"south": 7}


@pytest.mark.parametrize("left", [SITE, 1 * SITE, SITE + 0.0, 2 * SITE - SITE, SITE[list(FEES)]])
def test_bounds_and_prices_go_by_label(left):
    result = oed.Problem(SPACE, MODEL, oed.D(), [left <= LIMITS]).solve()
    assert result.weights == approx([0.4, 0.4, 0.1, 0.1], abs=1e-4)
    # The log value is a constant plus log(s(1 − s))/3, for the south's share s.
    prices = result.shadow_prices[left <= LIMITS]
    assert prices.to_dict() == approx({"south": 1.25, "north": 0}, abs=1e-4)


def test_the_columns_of_a_table_go_by_label():
    frame = pd.DataFrame(TABLE, index=["money", "time"])
    assert entries(SITE @ frame.T) == {"money": 7.3, "time": 0.6}
    assert entries((SITE @ frame.T)["time"]) == {"time": 0.6}
    assert excess(pd.Series({"time": 9, "money": 7}) >= SITE @ frame.T) == approx(0.3)
    assert entries(pl.DataFrame(TABLE) @ SITE) == entries(pa.table(TABLE) @ SITE) == [7.3, 0.6]
    assert entries(SITE * pl.Series([1, 10])) == entries(SITE * pa.array([1, 10]))


def test_pandas_on_the_left_of_a_product_is_told_where_to_stand():
    for left, right in [(LIMITS, SITE), (pd.DataFrame(TABLE), SITE), (LIMITS, oed.weights)]:
        with pytest.raises(oed.SpecificationError, match="Put it on the right"):
            left @ right
    with pytest.raises(oed.SpecificationError, match="on the right of weights"):
        pl.Series([1.0, 2.0]) @ oed.weights
    assert entries(sparse.eye_array(4) @ oed.weights) == DESIGN


def test_a_single_group_is_a_number():
    assert entries(SITE["south"] - SITE["north"]) == [0.4]
    assert entries(SITE["north"] - SITE) == {"north": 0, "south": -0.4}
    assert excess(SITE["south"] <= {"south": 0.5}) == approx(0.2)


def test_finer_groups_meet_the_coarser_group_that_holds_them():
    cells = oed.share(by=["x", "site"])
    assert entries(SITE - cells)[1, "south"] == 0.3 == -entries(cells - SITE)[1, "south"]
    assert set(entries(cells - oed.share(by=["site", "x"])).values()) == {0}
    by_site_first = SPACE.points.assign(w=DESIGN).groupby(["site", "x"])["w"].sum()
    assert excess(cells == by_site_first) == 0


def test_either_side_of_a_comparison_may_name_some_groups():
    assert excess(SITE[["north"]] <= 1.2 * RIGHT) == approx(0.06)
    assert excess(1.2 * RIGHT[["north"]] >= SITE) == approx(0.06)
    assert excess({"north": 0.4} * oed.share("x > 0") >= SITE) == approx(0.06)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SITE * {"north": 2}, "no number for the group 'south'"),
        (lambda: SITE @ pd.Series({"north": 2, "suoth": 1}), "no number for the group 'south'"),
        (lambda: SITE * pd.Series([1, 2], ["north", "north"]), "more than once"),
        (lambda: SITE + oed.share(by="x"), "no group 'north'"),
        (lambda: SITE + RIGHT[["north"]], "no group 'south'"),
        (lambda: oed.weights * FEES, "no groups"),
        (lambda: FEES / SITE, "not linear"),
        (lambda: SITE @ SITE, "not linear"),
        (lambda: None @ oed.weights, "real numbers: got None"),
        (lambda: oed.weights @ None, "real numbers: got None"),
        (lambda: oed.weights["site == 'Nort'"], "Did you mean 'north'"),
    ],
)
def test_what_cannot_be_paired_is_refused(make, message):
    with pytest.raises(oed.SpecificationError, match=message):
        entries(make())


SORTED = pd.Series([4.0, 3, 2, 1]).sort_values()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SITE * pd.Series([1, 2]) <= 1, "taken by position, for north, south"),
        (lambda: pd.Series({"S": 1, "N": 1}) >= 1 * SITE, "taken by position"),
        (lambda: SITE[["north"]] + RIGHT <= 1, "left out.*south"),
        (lambda: oed.weights[::-1]["x > 0"] <= 1, "not the candidates"),
        (lambda: oed.weights <= SORTED, "order"),
        (lambda: SORTED * oed.weights <= 1, "order"),
        (lambda: oed.weights @ SORTED <= 9, "order"),
        (lambda: oed.weights @ SORTED.to_frame() <= 9, "order"),
        (lambda: oed.weights <= SORTED * oed.share("x > 0"), "order"),
    ],
)
def test_a_doubtful_pairing_is_said(make, message):
    with pytest.warns(oed.SpecificationWarning, match=message):
        oed.Problem(SPACE, MODEL, oed.D(), [make()])


def test_a_series_from_a_filtered_table_goes_by_position_in_silence():
    assert excess(oed.weights <= pd.Series([1, 1, 1, 0.3], [2, 3, 7, 9])) == approx(0.1)


def test_a_fraction_is_a_number():
    assert excess(Fraction(1, 2) >= SITE) == approx(0.2)
    assert excess({"south": Fraction(3, 5)} >= SITE) == approx(0.1)


def test_groups_forgive_rounding():
    space = oed.Space({"x": [0, 1, 2, 3], "level": [0.1 + 0.2, 0.3, 0.1 * 7, 0.1 * 7], "k": 1})
    line, levels = oed.Linear("x"), oed.share(by="level")
    for constraint in (
        levels <= {0.3: 0.2},
        levels[0.7] <= 0.6,
        levels * pd.Series({0.7: 0, 0.3: 1}) <= 0.2,
        oed.share(by=["k", "level"]) <= {(1, 0.7): 0.6},
    ):
        assert excess(constraint, space, model=line) == approx(0.1)


def test_a_missing_level_is_a_group():
    space = oed.Space({"x": [0, 1, 2, 3], "lot": [1.5, 1.5, np.nan, np.nan]})
    constraint = oed.share(by="lot") <= oed.share("x != 2", by="lot")
    assert excess(constraint, space, model=oed.Linear("x")) == approx(0.3)


AT_TWO = pd.Series({"x": 2, "Intercept": 1})


@pytest.mark.parametrize(
    "criterion",
    [
        oed.A(of=AT_TWO),
        oed.A(of=AT_TWO.astype(float)),
        oed.A(of=AT_TWO.to_dict()),
        oed.A(of=AT_TWO.to_frame()),
        oed.c(AT_TWO.to_frame()),
        oed.c(AT_TWO.to_frame().T),
        oed.c(pl.DataFrame(AT_TWO.to_dict())),
        oed.c(pd.Series([1, 2])[::-1]),
        oed.compound({oed.A(of=AT_TWO): 1, oed.c(AT_TWO): 1}),
    ],
)
def test_coefficients_go_to_the_parameters_that_label_them(criterion):
    problem = oed.Problem(oed.Space.grid(x=[-1, 1]), oed.Linear("x"), criterion)
    assert problem.solve().weights == approx([0.25, 0.75], abs=1e-4)


def test_a_parameter_has_one_coefficient():
    with pytest.raises(oed.SpecificationError, match="more than one coefficient for 'x'"):
        oed.c(pd.Series([1, 2], ["x", "x"]))
