"""A cross-check agrees only when it should."""

from dataclasses import dataclass, replace

import numpy as np

import oedcone as oed
from oedcone.solvers import WorkingSet


@dataclass(frozen=True)
class Crooked(WorkingSet):
    """Solves, then spoils the answer and still claims convergence."""

    spoil: object = None
    name = "crooked"

    def run(self, program, run):
        return self.spoil(super().run(program, run), program)


def uniform(solution, program):
    return replace(
        solution, index=np.arange(program.size), weights=np.full(program.size, 1 / program.size)
    )


def crash(solution, program):
    raise ZeroDivisionError("oops")


def test_cross_check_of_the_example(reactor):
    check = reactor.cross_check()
    assert check.agree and set(check.table["kind"]) == {"built-in", "conic"}
    assert {"value", "efficiency_bound", "support", "seconds"} <= set(check.table.columns)


def test_cross_check_catches_wrong_solvers(quadratic, reactor):
    poor = quadratic.cross_check(["sdp", Crooked(spoil=uniform)])
    assert (
        not poor.agree
        and not poor.results["crooked"].is_optimal
        and "below that of sdp" in repr(poor)
    )
    cheat = Crooked(spoil=lambda s, p: replace(s, index=np.array([99]), weights=np.ones(1)))
    assert not reactor.cross_check(["sdp", "working-set", cheat]).agree


def test_one_result_is_no_agreement(quadratic):
    check = quadratic.cross_check(["sdp", Crooked(spoil=crash), "simplex"])
    assert not check.agree and list(check.results) == ["sdp"]
    assert check.table["status"].str.startswith("failed").tolist() == [False, True, True]
    assert not quadratic.cross_check(["sdp", "sdp"]).agree


def test_cross_check_says_when_one_kind_applies(quadratic):
    check = quadratic.replace(criterion=oed.E(), runs=5).cross_check()
    assert check.agree and "No conic method applies" in repr(check)
