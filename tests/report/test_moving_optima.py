"""Under efficiencies, a shadow price includes how the constraint moves the optima behind them."""

import math

import numpy as np
import pytest
from pytest import approx

import oedcone as oed

SPACE = oed.Space.grid(x=[-1, -0.5, 0, 0.5, 1]).assign(cost="2 + x", side="x > 0")
PARABOLA = oed.Linear("x + I(x**2)")
DECAY = oed.Nonlinear(lambda x, a, k: a * np.exp(-k * x), oed.Prior({"a": [1, 1], "k": [0.5, 3]}))
WORST = oed.maximin(oed.D(), oed.A())
FLOOR = oed.efficiency(oed.c("x")) >= 0.9
BOTH = oed.compound({oed.D(): 1, oed.c("x"): 2})


def cap(level):
    return oed.share("x > 0") <= level


def budget(level):
    return oed.total("cost") <= level


CASES = {
    "maximin": (PARABOLA, WORST, [], cap, 0.2, {}),
    "floor": (PARABOLA, oed.D(), [FLOOR], cap, 0.2, {}),
    "slack here, binding there": (PARABOLA, oed.D(), [FLOOR], cap, 0.47, {}),
    "maximin and floor": (PARABOLA, WORST, [FLOOR], cap, 0.2, {}),
    "compound floor": (PARABOLA, oed.A(), [oed.efficiency(BOTH) >= 0.97], cap, 0.2, {}),
    "compound in maximin": (PARABOLA, oed.maximin(BOTH, oed.A()), [], cap, 0.2, {}),
    "bounds": (PARABOLA, WORST, [], lambda level: oed.weights <= level, 0.3, {}),
    "prior": (DECAY, oed.maximin(oed.D()), [], lambda level: oed.mean("x") >= level, 0.2, {}),
    "prior, floor": (DECAY, oed.D(), [oed.efficiency(oed.c("k")) >= 0.99], cap, 0.1, {}),
    "existing": (PARABOLA, WORST, [], budget, 15, {"runs": 10, "existing": {"x": [0, 0, 1]}}),
    "free": (PARABOLA, oed.D(), [FLOOR], budget, 50, {"runs": "free"}),
    "free, share": (PARABOLA, WORST, [budget(50)], cap, 0.1, {"runs": "free"}),
    "free, existing": (PARABOLA, WORST, [], budget, 20, {"runs": "free", "existing": {"x": [0]}}),
}


@pytest.mark.parametrize("case", CASES)
def test_prices_are_finite_differences(case):
    model, criterion, others, limit, level, keywords = CASES[case]

    def solve(at):
        problem = oed.Problem(SPACE, model, criterion, [*others, limit(at)], **keywords)
        return (problem.relaxed() if keywords else problem).solve(tol=1e-7)

    step = 1e-3 * level
    slope = math.log(solve(level + step).value / solve(level - step).value) / (2 * step)
    price = solve(level).shadow_prices[limit(level)]
    assert price * level == approx(slope * level, rel=2e-3, abs=2e-5)


def test_multipliers_still_make_the_reduced_sensitivity():
    result = oed.Problem(SPACE, PARABOLA, WORST, [cap(0.2)]).solve()
    proof = result.certificate
    charge = proof.multipliers[cap(0.2)] * ((SPACE.points["x"].to_numpy() > 0) - 0.2)
    assert proof.reduced_sensitivity == approx(proof.sensitivity - charge)
    assert result.shadow_prices[cap(0.2)] == approx(-0.0107, abs=1e-4)
    assert "-0.002%" in result.explain() and "can lower the value" in " ".join(
        result.explain().split()
    )
