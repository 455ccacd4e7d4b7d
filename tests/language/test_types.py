"""The annotations accept what works, and reject mistakes that fail at run time.

pytest checks what happens at run time, and `mypy tests/language/test_types.py` checks the types.
Strict mypy reports a `type: ignore` that is not needed, so each one here is an assertion.
"""

from collections.abc import Callable
from typing import assert_type

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import oedcone as oed
from oedcone.language.expressions import Constraint

SPACE = oed.Space.grid(x=np.linspace(-1, 1, 3), site=["north", "south"], day=1)
MODEL = oed.Linear("x + site")


def test_each_kind_of_comparison_is_a_constraint() -> None:
    matrix, bound, quotas = np.ones((2, 6)), np.ones(2), {"north": 0.6}
    constraints = [
        assert_type(matrix @ oed.weights <= bound, Constraint),
        assert_type(sparse.csr_array(matrix) @ oed.weights <= [1, np.inf], Constraint),
        assert_type(oed.weights @ matrix.T / 2 <= bound, Constraint),
        assert_type((np.ones(6) * oed.weights).sum() <= 1, Constraint),
        assert_type(1 - 2 * oed.weights["x > 0"] >= oed.weights[[0, 1]], Constraint),
        assert_type(oed.share(by="site") <= quotas, Constraint),
        assert_type(oed.share(by="site") <= pd.Series(quotas), Constraint),
        assert_type(oed.share(by=["site", "day"]) == {("north", 1): 0.5}, Constraint),
        assert_type(oed.mean(lambda table: table["x"]) <= np.float64(1), Constraint),
        assert_type(oed.efficiency(oed.A()) >= 0.5, Constraint),
    ]
    assert_type(constraints, list[Constraint])
    assert oed.Problem(SPACE, MODEL, oed.D(), constraints).solve().is_optimal


def test_each_way_to_write_a_criterion() -> None:
    shares = {oed.D(): 0.5, oed.A(): 0.5}
    criteria = [
        oed.compound(shares),
        oed.compound({oed.D(of=["x", 0]): 1, oed.I(over=SPACE): 2}),
        oed.maximin([oed.A(of=np.eye(3)), oed.Phi(-2, of=[[1, 0], [0, 1], [0, 0.5]])]),
        oed.maximin(oed.c("x"), oed.c({"x": 1}), oed.c([0, 1, 0.5]), oed.c(pd.Series({"x": 2}))),
        oed.G(over={"x": [2.0], "site": ["north"]}),
    ]
    assert all(oed.Problem(SPACE, MODEL, each).solve().is_optimal for each in criteria)


def test_each_way_to_write_a_space() -> None:
    spaces = [
        oed.Space(pd.DataFrame({"x": [0, 1]})),
        oed.Space([{"x": 0}, {"x": 1}]),
        oed.Space([[0, "a"], [1, 0.5]]),
        oed.Space([0.0, 1.0]),
        oed.Space(np.eye(2)),
        oed.Space.grid({"odd name": range(2)}).assign(kind=pd.Categorical(["a", "b"])),
        oed.Space.grid(x={0, 1, 2}).where([True, False, True]),
        oed.Space.mixture(pd.Index(["a", "b"]), 1, {"a": (0, 0.5)}),
    ]
    assert [len(space) for space in spaces] == [2] * len(spaces)


MISTAKES: list[Callable[[], object]] = [
    lambda: oed.weights <= "a half",  # type: ignore[operator]
    lambda: oed.weights < 0.5,  # type: ignore[operator]
    lambda: oed.weights * oed.weights,  # type: ignore[operator]
    lambda: oed.efficiency(oed.D()) <= 0.9,  # type: ignore[operator]
    lambda: oed.maximin(oed.D),  # type: ignore[arg-type]
    lambda: oed.compound({"D": 1}),  # type: ignore[type-var]
    lambda: oed.share(by=1),  # type: ignore[arg-type]
    lambda: oed.Space("points.csv"),  # type: ignore[arg-type]
    lambda: oed.Space.mixture("abc", 2),  # type: ignore[arg-type]
    lambda: oed.Space.read("points.csv", sep=";"),  # type: ignore[call-arg]
]


@pytest.mark.parametrize("mistake", MISTAKES)
def test_what_the_types_reject_is_an_error(mistake: Callable[[], object]) -> None:
    with pytest.raises(oed.SpecificationError):
        mistake()
