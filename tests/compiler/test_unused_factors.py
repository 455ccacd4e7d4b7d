"""A declared factor that nothing uses is said, and one that anything uses is not."""

import numpy as np
import pandas as pd
import pytest

import oedcone as oed

SPACE = oed.Space.grid(x=[-1, 0, 1], site=["a", "b"])
LINE = oed.Linear("x")


def test_a_process_factor_beside_a_mixture_model():
    space = oed.Space.mixture(["a", "b", "c"], 4) * oed.Space.grid(temp=[40, 60, 80])
    with pytest.warns(oed.SpecificationWarning, match="'temp' is in neither") as caught:
        oed.Problem(space, oed.Linear.scheffe(), oed.D(), runs=24)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("space", "constraints"),
    [
        (SPACE, [oed.mean("x") <= 0]),
        (SPACE.assign(cost="x + 2"), [oed.mean("cost") <= 2]),
        (oed.Space.grid(x=oed.Interval(0, 1), site=["a", "b"]), []),
        (oed.Space.grid(x=[0, 1], site=oed.Interval(0, 1)), []),
    ],
)
def test_an_unused_factor_is_said(space, constraints):
    with pytest.warns(oed.SpecificationWarning, match="'site'"):
        oed.Problem(space, LINE, oed.D(), constraints)


@pytest.mark.parametrize(
    ("space", "model", "constraints"),
    [
        (SPACE, LINE, [oed.share(by="site") == 0.5]),
        (SPACE, LINE, [oed.share(lambda table: table.site == "a") <= 0.5]),
        (SPACE, LINE, [oed.weights <= 0.3]),
        (SPACE, oed.Linear("x", variance=lambda table: np.where(table.site == "a", 1, 2)), []),
        (SPACE.assign(far="site == 'b'"), oed.Linear("x + far"), []),
        (oed.Space.grid(x=[0, 1], site=["only"]), LINE, []),
        (oed.Space.mixture(["x", "y", "rest"], 3), oed.Linear("x + y"), []),
        (oed.Space(pd.DataFrame({"x": [0, 0, 1], "label": ["p", "q", "r"]})), LINE, []),
    ],
)
def test_a_used_factor_or_a_label_is_not(space, model, constraints, recwarn):
    oed.Problem(space, model, oed.D(), constraints)
    assert not recwarn.list
