"""A declared problem on its way to a design: compiled once, then solved or used as a yardstick."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from oedcone.compiler.compiled import REFERENCE_TOL, Compiled, Solved, compile_layout
from oedcone.compiler.exact_diagnosis import no_whole_design
from oedcone.compiler.matching import place
from oedcone.compiler.specification import Spec
from oedcone.compiler.translation import Layout
from oedcone.core.lazy import cached_property
from oedcone.core.linalg import Array
from oedcone.errors import SolverError, SpecificationError
from oedcone.language.criteria import Criterion
from oedcone.search import regions as refine
from oedcone.search import sensitivity as landscape
from oedcone.solvers import KLExchange, dispatch
from oedcone.solvers.base import Run, Solution, Solver
from oedcone.solvers.exact.incumbent import NoWholeDesign


class Task:
    """A declared problem, with what has been worked out about it so far."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self.layout = spec, Layout(spec)
        self.region = spec.setting.space._region

    @cached_property
    def compiled(self) -> Compiled:
        return compile_layout(self.layout, self.optimum)

    def relaxed(self) -> "Task":
        return Task(replace(self.spec, whole=False)) if self.spec.whole else self

    def searched(self, points: pd.DataFrame) -> "Task":
        """The task with more points of its region as candidates."""
        return Task(replace(self.spec, setting=self.spec.setting.extended(points, searched=True)))

    def route(self) -> dispatch.Route:
        """What "auto" runs."""
        if self.region is not None and self.spec.whole:
            reason = (
                "a proof on the grid would say nothing of the region; the runs then leave the grid"
            )
            return dispatch.Route(KLExchange(), reason)
        return dispatch.route(self.compiled.program)

    def solve(self, solver: Solver | None, run: Run) -> Solved:
        """Where G looks at a region, solve again with the worst points that the design leaves."""
        task = self
        for _ in range(3 if self.spec.whole else refine.MAX_ROUNDS):
            found = task._solve_once(solver, run)
            if not self.layout.watched:
                return found
            outcome = found.outcome
            task = Task(found.compiled.layout.spec).watching(outcome.index, outcome.weights)
            solved = task.judged(found.outcome, run.tol)
            if solved.outcome.log_value >= found.outcome.log_value - run.tol / 4 or run.halted():
                break
        return solved

    def _solve_once(self, solver: Solver | None, run: Run) -> Solved:
        if self.region is None:
            return self.solve_listed(solver, run)
        if self.spec.whole:
            return refine.exact(self, self.region, solver or self.route().solver, run)
        return refine.approximate(self, self.region, solver, run)

    def watching(self, index: Array, weights: Array) -> "Task":
        """The task in which each G over a region also sees where this design predicts worst."""
        setting = self.spec.setting
        for term, (over, region) in self.layout.watched.items():
            if len(worst := landscape.variance_peaks(self.compiled, term, region, index, weights)):
                setting = setting.watching(over, worst)
        return self if setting is self.spec.setting else Task(replace(self.spec, setting=setting))

    def judged(self, earlier: dispatch.Outcome, tol: float) -> Solved:
        """An earlier design and witness, certified on this task's points."""
        witness = replace(earlier.witness, multipliers=None)
        solution = Solution(
            earlier.index, earlier.weights, witness, earlier.stop_reason, earlier.search
        )
        return Solved(
            self.compiled, dispatch.certify(self.compiled.program, solution, earlier.method, tol)
        )

    def solve_listed(self, solver: Solver | None, run: Run) -> Solved:
        """Solve on the candidates at hand."""
        program = self.compiled.program
        try:
            return Solved(self.compiled, dispatch.solve(program, self._started(solver), run))
        except NoWholeDesign as proof:
            if self.region is None:
                raise no_whole_design(self.layout, feasible=proof.feasible) from None
            raise SolverError(
                "No design in whole runs on the region's grid meets the constraints and estimates"
                " the target. One may exist off the grid: use levels that suit the constraints."
            ) from None

    def _started(self, solver: Any) -> Any:
        """The solver with its starting design, if it has one, as amounts on the candidates."""
        start = getattr(solver, "start", None)
        if start is None or isinstance(start, str):
            return solver
        placed = place(start, self.spec.setting, "The starting design")
        if placed.setting is not self.spec.setting:
            raise SpecificationError("The starting design has points that are not candidates.")
        return replace(solver, start=np.bincount(placed.index, placed.amounts, len(placed.setting)))

    @cached_property
    def reference(self) -> Solved:
        """A solution whose witness bounds the optimum tightly, to score other designs by."""
        return self.solve(None, Run(1e-6 if self.spec.whole else REFERENCE_TOL))

    def optimum(self, criterion: Criterion, scenario: int | None) -> float:
        """A criterion's best log value under the linear constraints, in approximate designs."""
        spec = self.spec
        if (criterion, scenario) not in spec.optima:
            linear: dict[str, Any] = spec.linear
            alone = replace(
                spec, criterion=criterion, constraints=linear, whole=False, scenario=scenario
            )
            spec.optima[criterion, scenario] = Task(alone).reference.outcome.log_value
        return spec.optima[criterion, scenario]
