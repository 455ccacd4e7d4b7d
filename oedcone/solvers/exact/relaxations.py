"""A node's relaxation: a certified bound on all designs within a box of counts."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from oedcone.core.certificate import normal_mix, price
from oedcone.core.expansion import Expansion
from oedcone.core.linalg import Array
from oedcone.core.linear_programmes import feasible_vertex
from oedcone.core.program import Program
from oedcone.core.solution import CONVERGED, Solution
from oedcone.errors import SolverError
from oedcone.solvers.base import Control
from oedcone.solvers.central_path import Schedule, follow_path
from oedcone.solvers.exact.incumbent import ridged
from oedcone.solvers.first_order.exchange import kernel_data
from oedcone.solvers.first_order.loop import closed_form
from oedcone.solvers.working_set import WorkingSet


class Relaxed(NamedTuple):
    """No design of the node has a log value above `bound`; `x` is the relaxation's, in counts.

    The bound comes from a linear function of the counts, to the power `exponent`. A run at
    candidate i changes that function by the share surplus[i] of its largest value, against a run
    at the threshold. `work` estimates seconds from operation counts.
    """

    bound: float
    x: Array
    surplus: Array | None = None
    exponent: float = 1.0
    work: float = 0.0


class Relaxer:
    """Solves nodes by the compiled exchange where it applies, and by Newton's method otherwise."""

    def __init__(self, program: Program, control: Control) -> None:
        assert program.runs is not None
        self.program, self.control, self.runs = (
            replace(program, runs=None, start=None),
            control,
            program.runs,
        )
        # The ridge keeps singular nodes solvable, and raises a bound by far less than tol.
        self.ridged = ridged(self.program, max(1e-13, min(1e-9, control.tol * 1e-3)))
        criterion, self.data = closed_form(program), None
        if criterion and not program.polytope.has_rows and len(criterion.sizes) == program.rank:
            columns, weight, base, offset = kernel_data(criterion, self.ridged)
            self.data = columns / math.sqrt(self.runs), weight, base, offset
            self.notes = np.empty((2, 300 + 30 * program.rank))

    def __call__(self, lower: Array, upper: Array, start: Array, cutoff: float) -> Relaxed:
        """Stops as soon as it is clear whether the bound is above or below `cutoff`."""
        if self.data is not None:
            return self._exchange(lower, upper, start, cutoff)
        try:
            return self._newton(lower, upper, start, cutoff)
        except (np.linalg.LinAlgError, SolverError):
            return Relaxed(math.inf, start, work=5e-3)  # No bound: the node keeps its parent's.

    def _exchange(self, lower: Array, upper: Array, start: Array, cutoff: float) -> Relaxed:
        from oedcone.solvers.kernels import relax_node

        assert self.data is not None
        columns, weight, base, offset = self.data
        x, surplus = start.copy(), np.zeros(len(start))
        bound, operations = relax_node(
            columns,
            weight,
            base,
            lower,
            upper,
            x,
            self.runs,
            self.control.tol / 10,
            cutoff - offset,
            self.notes,
            surplus,
        )
        return Relaxed(bound + offset, x, surplus, 1.0, 3e-5 + 1e-9 * operations)

    def _newton(self, lower: Array, upper: Array, start: Array, cutoff: float) -> Relaxed:
        box = replace(self.program.polytope, lower=lower / self.runs, upper=upper / self.runs)
        node, free = replace(self.program, polytope=box), np.flatnonzero(upper > lower)
        work = 2e-4 * len(node.terms)
        if node.objectives.merit(node.logs(np.arange(node.size), upper)) == -math.inf:
            return Relaxed(-math.inf, start, work=work)
        small, inner = (
            replace(self.ridged, polytope=box).restrict(free),
            self.control.inner(self.control.tol / 10),
        )
        solution: Solution
        if len(free) > 600:
            if box.has_rows and feasible_vertex(box) is None:
                return Relaxed(-math.inf, start, work=work + 1e-2)
            solution = WorkingSet().run(small.program, inner)
            steps = 60
        else:

            def decided(at: Expansion, gap: float, violation: float) -> bool:
                above = violation < 1e-7 and gap <= 0.25 * (at.value - cutoff) < math.inf
                return above or (node.smooth and violation < 1e-9 and at.value + gap < cutoff)

            guess = np.maximum(start - lower, 0.0)[free] / self.runs
            schedule = Schedule(max_steps=25 if node.smooth else 150, decided=decided)
            solution = follow_path(small.program, inner, inner.tol, schedule, guess, 0.1)
            steps = inner.steps
            # Most nodes show by their iterates that they are feasible, and need no LP.
            if box.has_rows and solution.stop_reason != CONVERGED and feasible_vertex(box) is None:
                return Relaxed(-math.inf, start, work=work + 3e-3 + 3e-4 * steps)
        prices = price(node, solution.witness)
        x = lower.copy()
        x[free[solution.index]] += solution.weights * self.runs
        size = min(len(free), 600)
        work += (
            (3 + steps)
            * len(node.terms)
            * (3e-4 + 2e-9 * size * size * min(size, node.rank**2) / 8)
        )
        if not -745 < prices.log_upper < math.inf:  # Below, a floor cannot be met: the value is 0.
            return Relaxed(math.copysign(math.inf, prices.log_upper), x, work=work)
        surplus = (prices.reduced - prices.threshold) / (prices.ceiling * self.runs)
        return Relaxed(
            prices.log_upper, x, surplus, float(normal_mix(node, solution.witness).sum()), work
        )
