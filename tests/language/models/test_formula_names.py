"""The names and the types in a formula mean what they seem to."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import oedcone as oed

grid = oed.Space.grid
MICRO, MU = "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"


def declared(space, model, criterion=None):
    model = oed.Linear(model) if isinstance(model, str) else model
    return oed.Problem(space, model, criterion or oed.D())


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", object])
@pytest.mark.parametrize("formula", ["x:on", "0 + on + x", "x * on", "on / x"])
def test_a_boolean_is_a_category_like_no_and_yes(formula, dtype):
    words = grid(x=[1, 2, 4], on=["no", "yes"]).points
    truths = words.assign(on=(words["on"] == "yes").astype(dtype))
    assert declared(truths, formula).regressors == approx(declared(words, formula).regressors)


def test_the_effect_of_a_boolean_answers_to_both_names():
    space = grid(x=[1, 2, 4], on=[False, True])
    assert declared(space, "x * on").parameters == ["Intercept", "x", "on", "x:on"]
    for name in ("on", "on[T.True]"):
        assert declared(space, "x + on", oed.c(name)).solve().value == approx(1 / 4)
        assert declared(space, oed.GLM("x + on", "poisson", {"Intercept": 0, "x": 0, name: 1}))
    slopes = oed.Linear("x:on")._fit(space)
    assert slopes.parameters == ("Intercept", "x:on[False]", "x:on[True]")
    assert (slopes.positions("x:on"), slopes.single_positions("on:x")) == ([1, 2], [2])


@pytest.mark.parametrize("dtype", ["string", "string[pyarrow]", "large_string[pyarrow]"])
def test_digits_in_text_are_categories(dtype):
    lots = pd.DataFrame({"lot": pd.Series(["1", "2", "10"], dtype=dtype)})
    assert declared(lots, "lot").parameters == ["Intercept", "lot[T.10]", "lot[T.2]"]


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I((a > 0) + (b > 0))", [0, 1, 1, 2]),
        ("I((a > 0) - (b > 0))", [0, -1, 1, 0]),
        ("I(-on)", [0, 0, -1, -1]),
        ("I(on + on)", [0, 0, 2, 2]),
        ("I(~on & (b > 0))", [0, 1, 0, 0]),
        ("I(np.isin(a, [1]) + np.isin(b, [1]))", [0, 1, 1, 2]),
        ("exp(on)", [1, 1, np.e, np.e]),
    ],
)
def test_truth_values_count_in_arithmetic(term, values):
    table = {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "on": [False, False, True, True]}
    assert declared(table, term).regressors[:, 1] == approx(values, rel=1e-12)


@pytest.mark.parametrize(
    "name", [f"dose {MICRO}g", f"dose_{MICRO}g", "m³/h", "x²", "class", "Temp (°C)", "it's", "1"]
)
def test_any_name_works_in_backticks(name):
    problem = declared({name: [1, 2, 4]}, f"`{name}` + I(`{name}`**2) + log(`{name}`) - 1")
    assert problem.parameters == [name, f"I(`{name}` ** 2)", f"log(`{name}`)"]
    assert problem.regressors[2] == approx([4, 16, np.log(4)])


def test_comparisons_forgive_rounding():
    table = {"a": [0.1, 0.2, 0.3], "b": [0.2, 0.2, 0.2]}
    formula = "I(a + b <= 0.3) + np.where(a + b > 0.3, 1, 0) + C(3 * a == 0.6)"
    assert declared(table, formula).regressors[:, 1:].T.tolist() == [
        [1, 0, 0],
        [0, 1, 1],
        [0, 1, 0],
    ]


def test_similar_names_stay_apart():
    table = {"a b": [1, 2], "a_b": [3, 5], "a-b": [7, 11], MICRO: [13, 17], MU: [19, 23]}
    problem = declared(table, f"I(`a b` + 10 * a_b + 100 * `a-b`) + I({MICRO} - {MU}) - 1")
    assert problem.regressors[0] == approx([731, -6])


def test_the_micro_sign_finds_a_greek_mu():
    problem = declared({f"{MU}g": [0, 1, 2]}, f"{MICRO}g + I({MICRO}g**2)", oed.c(f"{MU}g"))
    assert problem.regressors[2] == approx([1, 2, 4])


@pytest.mark.parametrize("name", ["Temp (°C)", "Temp(°C)", "time(h)", "m³/h", "dose mg"])
def test_a_missing_backtick_is_pointed_out(name):
    with pytest.raises(oed.SpecificationError, match="backticks"):
        declared({name: [0, 1]}, name)


def test_a_factor_that_could_be_a_constant_is_said():
    k = 2
    space = grid(x=[1, 2, 3], k=[1, k], pi=[0.5, 1])
    with pytest.warns(oed.SpecificationWarning, match="k is the factor.*not your variable"):
        declared(space, oed.Linear("pi + I(x**k)"))
    with pytest.warns(oed.SpecificationWarning, match="not the number π"):
        declared(space, oed.Linear("k + sin(pi * x)"))
    assert declared(space, oed.Linear("I(x**`k`) + I(`pi` * x)")).regressors[-1] == approx(
        [1, 9, 3]
    )
    assert declared(space, oed.Linear("pi + k + I(x * k)")).regressors[-1] == approx([1, 1, 2, 6])


def test_the_callers_names_are_not_taken_for_the_formulas_own():
    def scale(x):
        return x / 10

    from oedcone import I  # noqa: F401 - The criterion is no rival to I().

    center = 5
    space = grid(x=[1, 2, 3])
    assert declared(space, oed.Linear("I(x - center)")).regressors[:, 1] == approx(
        [1 - center, -3, -2]
    )
    with pytest.warns(oed.SpecificationWarning, match="not your own scale"):
        declared(space, oed.Linear("scale(x)"))
    with pytest.warns(oed.SpecificationWarning, match="center is your variable"):
        declared(space, oed.Linear("0 + x + I(center**2)"))


@pytest.mark.parametrize("factors", [(3,), ([0, 1],), (None,)])
def test_shorthands_take_names(factors):
    with pytest.raises(oed.SpecificationError, match="Give the names of factors"):
        oed.Linear.quadratic(*factors)


def test_running_out_of_memory_is_not_blamed_on_the_formula(monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    space = grid(x=range(1000))
    with pytest.raises(oed.UnsupportedError, match=r"memory ran out.*1,000 points and about 3 col"):
        declared(space, oed.Linear("x + exhausted(x)"))
    monkeypatch.setattr("formulaic.materializers.PandasMaterializer._combine_columns", exhausted)
    with pytest.raises(oed.UnsupportedError, match=r"memory ran out.*0\.016 MB"):
        declared(space, oed.Linear("x"))
