"""The average that I takes over a region, against closed forms."""

import math

import numpy as np
import pytest
from pytest import approx

import oedcone as oed

grid, Interval = oed.Space.grid, oed.Interval
UNIT = Interval(0, 1)


def average_square(space, term, run):
    """The mean of term² over the space: I's loss for one run, times term² at that run."""
    model = oed.Linear(f"0 + I({term})")
    single = {name: [value] for name, value in run.items()}
    height = oed.Problem(single, model, oed.D()).regressors.item()
    return oed.Problem(space, model, oed.I()).evaluate(single).loss * height**2


@pytest.mark.parametrize("length", [30, 1e5, 1e9])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_decay_at_either_end_of_a_long_interval(length, sign):
    model = oed.Nonlinear(lambda t, a, k: a * np.exp(-k * sign * t), {"a": 1, "k": 1})
    space = grid(t=Interval(*sorted([0, sign * length])))
    rows = np.array([[1, 0], [1, -1]]) * [[1], [1 / math.e]]
    moments = np.array([[1 / 2, -1 / 4], [-1 / 4, 1 / 4]]) / length
    expected = np.trace(np.linalg.solve(rows.T @ rows / 2, moments))
    loss = oed.Problem(space, model, oed.I()).evaluate({"t": [0, sign]}).loss
    assert loss == approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        ("1 + 9.0 * (x > 0.337)", 0.337 + 100 * 0.663),
        ("np.abs(x - 0.337) ** 0.5", (0.337**2 + 0.663**2) / 2),
        ("np.exp(-((x - 0.4) / 1e-4) ** 2)", 1e-4 * (math.pi / 2) ** 0.5),
        ("np.cos(200 * np.pi * x)", 0.5),
    ],
    ids=["step", "kink", "spike", "wave"],
)
@pytest.mark.parametrize("others", [{}, {"y": UNIT, "z": UNIT, "g": [1, 2]}], ids=["alone", "more"])
def test_rough_models(function, expected, others):
    product = f"({function}) * y * z * g" if others else function
    run = {"x": 0.4} | dict.fromkeys(others, 1)
    found = average_square(grid(x=UNIT, **others), product, run)
    assert found == approx(expected * (2.5 / 9 if others else 1), rel=1e-5)


def test_a_decay_in_a_cut_region():
    triangle = grid(x=UNIT, y=UNIT).where("x + y <= 1")
    found = average_square(triangle, "np.exp(-1e5 * x) * y", {"x": 0, "y": 1})
    assert found == approx(1e-5 / 3, rel=2e-3)


def test_a_slanted_kink():
    found = average_square(grid(x=UNIT, y=UNIT), "np.abs(x - y) ** 0.5", {"x": 1, "y": 0})
    assert found == approx(1 / 3, rel=1e-3)


def test_an_isolated_point_has_no_mass():
    space = grid(x=Interval(-3, 10)).where("(x == 0) | (x >= 5)")
    assert average_square(space, "x", {"x": 10}) == approx(175 / 3, rel=1e-12)
    with pytest.raises(oed.SpecificationError, match="volume"):
        oed.Problem(space.where("x in [0, 7]"), oed.Linear("x"), oed.I())


def test_every_scenario_of_a_prior_is_resolved_over_another_region():
    model = oed.Nonlinear(lambda t, k: np.exp(-k * t), oed.Prior({"k": [0.01, 100]}))
    problem = oed.Problem(grid(t=[0.01]), model, oed.I(over=grid(t=Interval(0, 1e6))))
    losses = [1e-6 / (4 * k**3) / (0.01 * math.exp(-0.01 * k)) ** 2 for k in (0.01, 100)]
    assert problem.solve().loss == approx(math.sqrt(math.prod(losses)), rel=1e-6)


def test_a_polynomial_in_many_intervals_is_exact():
    space = grid({f"x{j}": Interval(-1, 1) for j in range(8)})
    corners = grid({f"x{j}": [-1, 1] for j in range(8)})
    problem = oed.Problem(corners, oed.Linear.main_effects(), oed.I(over=space))
    assert problem.evaluate(corners.points).loss == approx(1 + 8 / 3, rel=1e-12)


def test_an_average_that_does_not_exist_is_said():
    over = grid(x=UNIT).where("x > 0")
    with pytest.warns(oed.SpecificationWarning, match="uncertain"):
        oed.Problem(grid(x=[0.5, 1]), oed.Linear("I(1 / x)"), oed.I(over=over))
