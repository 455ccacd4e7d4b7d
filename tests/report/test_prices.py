"""Shadow prices are derivatives of the optimal value."""

import math

import numpy as np
import pytest
from pytest import approx

import oedcone as oed

SIDES = [
    (lambda x: oed.mean("x") <= x, -0.3),
    (lambda x: 1000 * oed.mean("x") >= x, 200),
    (lambda x: oed.share("x > 0.5") == x, 0.2),
    (lambda x: oed.weights <= x, 0.12),
    (lambda x: 2 * oed.weights["x > 0.2"] >= x, 0.02),
    (lambda x: oed.weights[10] == x, 0.1),
    (lambda x: oed.share(by="side") <= x, 0.5 + 1e-3),
    (lambda x: oed.weights[0] - oed.weights[-1] >= x, 0.1),
    (lambda x: oed.mean("x") <= x, 0.5),
    (lambda x: oed.efficiency(oed.c("x")) >= x, 0.8),
]


@pytest.mark.parametrize("method", ["working-set", "sdp"])
@pytest.mark.parametrize("criterion", [oed.D(), oed.A(), oed.E()])
@pytest.mark.parametrize(("side", "level"), SIDES)
def test_shadow_prices_are_derivatives(quadratic, side, level, criterion, method):
    base = quadratic.replace(space=quadratic.space.assign(side="x > 0"), criterion=criterion)
    step = 1e-3 * abs(level)
    up, down = (
        base.replace(constraints=[side(level + h)]).solve("sdp").value for h in (step, -step)
    )
    result = base.replace(constraints=[side(level)]).solve(method)
    assert result.shadow_prices[side(level)] * level == approx(
        math.log(up / down) / 2 / step * level, rel=2e-3, abs=2e-5
    )


def test_prices_take_the_shape_of_the_right_hand_side(reactor):
    sides = [
        (oed.share(by="catalyst") <= {"Pt": 0.3}).named("quota"),
        (oed.weights <= np.full(100, 0.1)).named("caps"),
    ]
    prices = reactor.replace(constraints=sides).solve().shadow_prices
    assert list(prices["quota"].index) == ["Pt"] and prices["quota"]["Pt"] > 0
    assert prices["caps"].shape == (100,) and prices["caps"].min() >= 0 < prices["caps"].max()
