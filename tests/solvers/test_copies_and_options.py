"""Results can be copied, witnesses cannot be changed, and bad options get clear errors."""

import copy
import pickle

import numpy as np
import pytest
from pytest import approx

import oedcone as oed
from oedcone import solvers
from oedcone.core.information_function import PredictionWeights
from oedcone.core.program import Witness

COPIES = [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]


@pytest.mark.parametrize("duplicate", COPIES)
@pytest.mark.parametrize("constraints", [[], [oed.mean("x") <= -0.15]])
def test_a_copy_of_an_exact_result_still_verifies(duplicate, constraints):
    space = oed.Space.grid(x=[-1, -0.5, 0, 0.5, 1])
    problem = oed.Problem(space, oed.Linear.quadratic(), oed.A(), constraints, runs=5)
    result = problem.solve(progress=lambda row: None)
    assert result.history["nodes"].max() > 0
    twin = duplicate(result)
    assert twin.counts.tolist() == result.counts.tolist() and twin.is_optimal
    assert twin.certificate.verify() == approx(result.efficiency_bound, abs=1e-12)


@pytest.mark.parametrize("duplicate", [lambda thing: thing, *COPIES])
def test_no_array_of_a_witness_can_change(duplicate):
    given = [np.eye(2), np.ones(1), np.ones(3), np.arange(1, 3), np.full(2, 0.5)]
    witness = duplicate(Witness((given[0],), *given[1:3], (PredictionWeights(*given[3:]),)))
    kept = [*witness.factors, witness.objective_weights, witness.multipliers]
    for original, array in zip(given, [*kept, *witness.prediction_weights[0]], strict=True):
        original[:] = 0
        assert array.any() and array.dtype == original.dtype and not array.flags.writeable


BAD_OPTIONS = {
    "start must be a design.*'abc'": lambda: solvers.KLExchange(start="abc"),
    "heuristic must be True or False: got 'no'": lambda: solvers.BranchAndBound(heuristic="no"),
}


@pytest.mark.parametrize("message", BAD_OPTIONS)
def test_bad_options(message):
    with pytest.raises(oed.SpecificationError, match=message):
        BAD_OPTIONS[message]()


def test_a_design_as_the_start_of_an_inner_solver():
    few, many = (
        oed.Problem(oed.Space.grid(x=np.linspace(-1, 1, size)), oed.Linear("x"), oed.D())
        for size in (3, 301)
    )
    result = few.solve(solvers.WorkingSet(solvers.AwayStep(start=[1, 1, 1])))
    assert result.weights == approx([0.5, 0, 0.5], abs=1e-5)
    starts = [result, result.design, result.design.table, {"x": [-1, 1]}, [1, 1], [0, 0, 0]]
    for problem, start in [(many, np.ones(301)), *((few, start) for start in starts)]:
        with pytest.raises(oed.SpecificationError, match="inner solver cannot start from"):
            problem.solve(solvers.WorkingSet(solvers.AwayStep(start=start)))
