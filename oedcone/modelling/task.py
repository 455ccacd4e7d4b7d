"""Compile and solve a declared problem, on a list of candidates or on a continuous region."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from oedcone.modelling.compiled import REFERENCE_TOL, Compiled, compile_layout
from oedcone.modelling.criteria import Criterion
from oedcone.modelling.layout import Layout
from oedcone.modelling.spec import Spec
from oedcone.solvers import dispatch
from oedcone.solvers.base import Run, Solver


class Solved(NamedTuple):
    compiled: Compiled
    outcome: dispatch.Outcome


class Task:
    """A declared problem, with what has been worked out about it so far."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self.layout = spec, Layout(spec)

    @cached_property
    def compiled(self) -> Compiled:
        return compile_layout(self.layout, self.optimum)

    def solve(self, solver: Solver | None, run: Run) -> Solved:
        return Solved(self.compiled, dispatch.solve(self.compiled.program, solver, run))

    @cached_property
    def reference(self) -> Solved:
        """A solution whose witness bounds the optimum tightly, to score other designs by."""
        return self.solve(None, Run(1e-6 if self.spec.whole else REFERENCE_TOL))

    def optimum(self, criterion: Criterion, scenario: int | None) -> float:
        """A criterion's best log value under the linear constraints, in approximate designs."""
        spec = self.spec
        if (criterion, scenario) not in spec.optima:
            alone = Task(
                replace(
                    spec,
                    criterion=criterion,
                    constraints=spec.linear,
                    whole=False,
                    scenario=scenario,
                )
            )
            spec.optima[criterion, scenario] = alone.reference.outcome.log_value
        return spec.optima[criterion, scenario]
