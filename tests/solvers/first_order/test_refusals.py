"""A refusal names every condition that an option needs."""

import pytest

import oedcone as oed


@pytest.mark.parametrize("option", [{"rule": "all"}, {"eliminate": True}])
def test_closed_form_options_say_that_they_take_no_existing_runs(quadratic, option):
    problem = quadratic.replace(existing=quadratic.replace(runs=3).solve("round").design, runs=3)
    with pytest.raises(oed.UnsupportedError, match="no existing runs"):
        problem.relaxed().solve(oed.solvers.AwayStep(**option))
