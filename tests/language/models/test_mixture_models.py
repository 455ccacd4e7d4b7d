"""Scheffé's polynomials, alone and crossed with process factors."""

import numpy as np
import pytest
from pytest import approx

import oedcone as oed

scheffe = oed.Linear.scheffe
BLENDS = oed.Space.mixture(["a", "b", "c"], 4)
SETTINGS = oed.Space.grid(temp=[40, 60, 80], oven=["gas", "wood"])
SPACE = BLENDS * SETTINGS


def declared(space, model, **more):
    return oed.Problem(space, model, oed.D(), **more)


@pytest.mark.parametrize("degree", ["linear", "special-cubic"])
def test_the_degree_needs_no_keyword(degree):
    expected = declared(BLENDS, scheffe(degree=degree)).parameters
    for model in (scheffe(degree), scheffe("a", "b", "c", degree), scheffe(list("abc"), degree)):
        assert declared(BLENDS, model).parameters == expected


def test_a_component_may_have_the_name_of_a_degree():
    space = oed.Space.mixture(["linear", "branched"], 2)
    assert declared(space, scheffe("linear", "branched")).parameters[-1] == "linear:branched"


def test_a_crossed_model_is_the_kronecker_product():
    a, b, c = BLENDS.points.to_numpy().T
    temp, wood = SETTINGS.points["temp"], SETTINGS.points["oven"] == "wood"
    blending = np.column_stack([a, b, c, a * b, a * c, b * c])
    process = np.column_stack([np.ones(6), temp, temp**2, wood])
    expected = np.array([np.kron(setting, blend) for blend in blending for setting in process])
    problem = declared(SPACE, scheffe(process="temp + I(temp**2) + oven"))
    assert problem.regressors == approx(expected)
    assert problem.parameters[5:7] == ["b:c", "a:temp"]
    assert problem.parameters[-1] == "b:c:oven[T.wood]"
    assert problem.solve().is_optimal
    row = np.kron([1, 50, 2500, 1], [0.1, 0.9, 0, 0.09, 0, 0])
    run = {"a": [0.1], "b": [0.9], "c": [0], "temp": [50], "oven": ["wood"]}
    assert problem.evaluate(run).information == approx(np.outer(row, row))


def test_each_part_takes_the_factors_that_the_other_leaves():
    coded = declared(SPACE, scheffe("linear", process=oed.Linear.quadratic(coded=True)))
    assert np.linalg.matrix_rank(coded.regressors) == len(coded.parameters) == 3 * 5
    assert np.abs(coded.regressors).max() == 1
    assert len(declared(SPACE.points, scheffe("linear", process="temp + oven")).parameters) == 9
    two = BLENDS * oed.Space.mixture(["u", "v"], 2)
    model = scheffe("linear", process=scheffe("u", "v", "linear"))
    assert declared(two, model).parameters == ["a:u", "b:u", "c:u", "a:v", "b:v", "c:v"]


def test_a_process_is_checked():
    with pytest.raises(oed.SpecificationError, match="a cannot be both"):
        declared(SPACE, scheffe(process="temp + a"))
    with pytest.raises(oed.SpecificationError, match="process must be a formula"):
        scheffe(process=["temp"])
    with pytest.raises(oed.SpecificationError, match="neither a variance"):
        scheffe(process=oed.Linear("temp", variance="temp"))


def test_components_without_a_constant_sum_are_said():
    with pytest.warns(
        oed.SpecificationWarning, match="a, b, c, temp sum to anything from 41 to 81"
    ):
        declared(SPACE.points.drop(columns="oven"), scheffe("linear"))
    with pytest.warns(oed.SpecificationWarning, match="sum to 1 in the space, but to 100"):
        declared(BLENDS, scheffe(), runs=6, existing={"a": [20], "b": [30], "c": [50]})


def test_per_cent_and_rounded_recipes_are_mixtures():
    recipes = (100 * oed.Space.mixture(["a", "b", "c"], 3).points).round()
    assert declared(recipes, scheffe()).solve().is_optimal
