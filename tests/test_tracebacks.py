"""Errors and warnings point at the user's line."""

import traceback

import pytest

import oedcone as oed

SPACE = oed.Space.grid(x=[-1, 1])
MISTAKES = {
    "declaring": lambda: oed.Problem(SPACE, oed.Linear("y"), oed.D()),
    "solving": lambda: oed.Problem(SPACE, oed.Linear("x + I(x**2)"), oed.D()).solve(),
    "a class method": lambda: oed.Space.grid(x=[]),
    "an operator": lambda: oed.weights <= "a half",
    "a function": lambda: oed.maximin(oed.D),
    "a solver's option": lambda: oed.solvers.Conic("qp"),
    "a plot": lambda: oed.plots.convergence([]),
}


def our_frames(mistake):
    with pytest.raises(oed.DesignError) as caught:
        mistake()
    return [frame for frame in traceback.extract_tb(caught.tb) if frame.filename != __file__]


@pytest.mark.parametrize("mistake", MISTAKES.values(), ids=MISTAKES)
def test_an_error_ends_a_short_traceback(mistake):
    assert len(our_frames(mistake)) <= 1


def test_the_full_traceback_can_be_asked_for(monkeypatch):
    monkeypatch.setenv("OEDCONE_FULL_TRACEBACK", "1")
    assert len(our_frames(MISTAKES["solving"])) > 5


def test_a_failure_in_the_users_function_keeps_its_place():
    def mean(x, a):
        raise ZeroDivisionError

    with pytest.raises(oed.SpecificationError) as caught:
        oed.Problem(SPACE, oed.Nonlinear(mean, {"a": 1}), oed.D())
    assert traceback.extract_tb(caught.value.__cause__.__traceback__)[-1].name == "mean"


def test_a_warning_names_the_users_file(reactor):
    with pytest.warns(oed.ConvergenceWarning) as caught:
        reactor.solve(time_limit=0)
    assert caught[0].filename == __file__
