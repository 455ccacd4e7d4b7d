"""The type that lists the names of the methods, against the names that work."""

from typing import get_args

import numpy as np
import pytest
from pytest import approx

import oedcone as oed
from oedcone.solvers.methods import METHODS, MethodName

NESTED = [f"working-set+{name}" for name, solver in METHODS.items() if not solver.exact]


def test_the_type_lists_every_method_and_no_other():
    assert sorted(get_args(MethodName)) == sorted(["auto", *METHODS, *NESTED])


@pytest.mark.parametrize("name", NESTED)
def test_every_approximate_method_runs_inside_the_working_set(name):
    """A line's slope on [−1, 1] has the least variance, 1, with half the weight at each end."""
    rows = np.vander(np.linspace(-1, 1, 5), 2)
    result = oed.Problem.from_regressors(rows, oed.c([1, 0])).solve(name, tol=1e-3)
    assert result.method == name and result.loss == approx(1, rel=1e-3)


@pytest.mark.parametrize("name", [name for name, solver in METHODS.items() if solver.exact])
def test_no_exact_method_runs_inside_the_working_set(quadratic, name):
    with pytest.raises(oed.SpecificationError, match="for approximate designs"):
        quadratic.solve(f"working-set+{name}")
