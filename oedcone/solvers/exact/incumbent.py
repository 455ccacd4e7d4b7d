"""What the exact methods share: the bounds in counts, the relaxation, and the best design."""

import math
from dataclasses import replace

import numpy as np

from oedcone.core.certificate import Prices, price
from oedcone.core.lazy import cached_property
from oedcone.core.linalg import Array
from oedcone.core.program import Program
from oedcone.core.solution import Solution, TreeProof
from oedcone.errors import SolverError
from oedcone.solvers.base import Control
from oedcone.solvers.working_set import WorkingSet


class NoExactDesign(Exception):
    """It is proven that no design in whole runs is feasible or, if `feasible`, that none is of use.

    The modelling layer finds the cause and names it.
    """

    def __init__(self, *, feasible: bool) -> None:
        super().__init__()
        self.feasible = feasible


def ridged(program: Program, ridge: float) -> Program:
    """The program with M + ridge·I: never singular, and never of smaller value."""
    terms = []
    for term in program.terms:
        fixed = np.vstack([term.candidates.fixed, math.sqrt(ridge) * np.eye(term.candidates.rank)])
        terms.append(term._replace(candidates=replace(term.candidates, fixed=fixed)))
    return replace(program, terms=tuple(terms))


class Incumbent:
    """One exact solve. `counts` is the best feasible design so far, and `merit` its score."""

    def __init__(self, program: Program, control: Control) -> None:
        assert program.runs is not None
        self.program, self.control, self.runs = program, control, program.runs
        lower, upper = program.polytope.bounds(np.arange(program.size))
        self.lower, self.upper = (
            np.round(lower * self.runs),
            np.round(np.minimum(upper, 1.0) * self.runs),
        )
        self.counts: Array | None = None
        self.merit = self.log_value = -math.inf

    @cached_property
    def relaxation(self) -> Solution:
        # The relaxation is where every design starts, so even an expired clock grants it a moment.
        inner = self.control.inner(max(1e-9, min(self.control.tol / 10, 1e-7)))
        inner.deadline += max(0.0, 0.3 - self.control.seconds_left)
        return WorkingSet().run(replace(self.program, runs=None), inner)

    @cached_property
    def prices(self) -> Prices:
        """The relaxation's certificate."""
        return price(self.program, self.relaxation.witness)

    @property
    def log_upper(self) -> float:
        return self.prices.log_upper

    def is_optimal(self, log_upper: float) -> bool:
        return self.log_value >= log_upper + 0.9 * math.log1p(-self.control.tol) > -math.inf

    def offer(self, counts: Array) -> bool:
        """Keep the design if it is feasible and better than the best. Returns whether it was."""
        index = np.flatnonzero(counts)
        weights, objectives = counts[index] / self.runs, self.program.objectives
        if not self.program.polytope.contains(index, weights):
            return False
        logs = self.program.logs(index, weights)
        log_value = objectives.log_value(logs) if objectives.efficiencies_hold(logs) else -math.inf
        # The merit only ranks designs that miss a floor.
        gain = log_value > self.log_value + 1e-12 or (
            self.log_value == -math.inf and objectives.merit(logs) > self.merit
        )
        if self.counts is not None and not gain:
            return False
        self.counts, self.merit, self.log_value = counts.copy(), objectives.merit(logs), log_value
        return True

    def solution(self, reason: str, search: TreeProof | None = None) -> Solution:
        if self.counts is None or self.log_value == -math.inf:
            if search is not None and search.log_upper == -math.inf:
                raise NoExactDesign(feasible=self.counts is not None)
            raise SolverError(
                f"The search gave up ({reason}) before it found a design of whole runs that meets"
                " the constraints and estimates the target. One may exist: allow more time, try"
                " method='branch-and-bound', or add runs."
            )
        index = np.flatnonzero(self.counts)
        return Solution(
            index, self.counts[index] / self.runs, self.relaxation.witness, reason, search
        )
