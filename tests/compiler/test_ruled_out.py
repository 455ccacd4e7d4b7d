"""A huge candidate that may not be used changes nothing, even if the model sees its size."""

import numpy as np
import pytest
from pytest import approx

import oedcone as oed


@pytest.mark.parametrize("huge", [1e10, 1e13])
@pytest.mark.parametrize("runs", [None, 4])
def test_a_line_between_two_doses(huge, runs):
    sides = [oed.mean("dose") >= 5, oed.share("dose > 10") <= 0]
    problem = oed.Problem(
        oed.Space.grid(dose=[1, 10, huge]), oed.Linear("dose"), oed.D(), sides, runs
    )
    result = problem.solve()
    assert result.is_optimal and result.value == approx(4.5, rel=1e-9)  # Half of the range.
    assert result.certificate.verify() >= 1 - 1e-6 and "Kiefer" in result.explain()
    assert problem.evaluate([1, 3, 0]).efficiency_bound == approx(0.75**0.5, rel=1e-5)
    assert not problem.evaluate([2, 0, 2]).is_feasible


@pytest.mark.parametrize("criterion", [oed.D(), oed.A(), oed.E(), oed.c("x"), oed.D(of="x")])
@pytest.mark.parametrize("runs", [None, 5, "free"])
def test_the_optimum_is_that_of_the_shorter_list(criterion, runs):
    levels = np.random.default_rng(0).uniform(0, 3, 7)
    model, sides = oed.Linear("x + I(x**2)"), [oed.count() <= 6] if runs == "free" else []
    short = oed.Problem(oed.Space.grid(x=levels), model, criterion, sides, runs).solve()
    space, sides = oed.Space.grid(x=[1e4, *levels, 1e5]), [*sides, oed.share("x > 3") <= 0]
    wide = oed.Problem(space, model, criterion, sides, runs).solve()
    assert wide.is_optimal and wide.value == approx(short.value, rel=2e-6)
    assert wide.certificate.upper_bound >= short.value * (1 - 1e-9)
