"""A declared problem on its way to a design: compiled once, then solved or used as a yardstick."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from oedcone.compiler.compiled import REFERENCE_TOL, Compiled, Solved, compile_layout
from oedcone.compiler.exact_diagnosis import no_exact_design
from oedcone.compiler.matching import place
from oedcone.compiler.specification import Specification
from oedcone.compiler.translation import Translation
from oedcone.core.lazy import cached_property
from oedcone.core.linalg import Array
from oedcone.errors import SolverError, SpecificationError
from oedcone.language.criteria import Criterion
from oedcone.search import regions, sensitivity
from oedcone.solvers import KLExchange, dispatch
from oedcone.solvers.base import Control, Solution, Solver
from oedcone.solvers.exact.incumbent import NoExactDesign


class Task:
    """A declared problem, with what has been worked out about it so far."""

    def __init__(self, specification: Specification) -> None:
        self.specification, self.layout = specification, Translation(specification)
        self.region = specification.experiment.space._region

    @cached_property
    def compiled(self) -> Compiled:
        return compile_layout(self.layout, self.optimum)

    def relaxed(self) -> "Task":
        return (
            Task(replace(self.specification, is_exact=False))
            if self.specification.is_exact
            else self
        )

    def searched(self, points: pd.DataFrame) -> "Task":
        """The task with more points of its region as candidates."""
        return Task(
            replace(
                self.specification,
                experiment=self.specification.experiment.extended(points, searched=True),
            )
        )

    def route(self) -> dispatch.Route:
        """What "auto" runs."""
        if self.region is not None and self.specification.is_exact:
            reason = (
                "a proof on the grid would say nothing of the region; the runs then leave the grid"
            )
            return dispatch.Route(KLExchange(), reason)
        return dispatch.route(self.compiled.program)

    def solve(self, solver: Solver | None, control: Control) -> Solved:
        """Where G looks at a region, solve again with the worst points that the design leaves."""
        task = self
        for _ in range(3 if self.specification.is_exact else regions.MAX_ROUNDS):
            found = task._solve_once(solver, control)
            if not self.layout.prediction_regions:
                return found
            outcome = found.outcome
            task = Task(found.compiled.layout.specification).with_prediction_points(
                outcome.index, outcome.weights
            )
            solved = task.judged(found.outcome, control.tol)
            if (
                solved.outcome.log_value >= found.outcome.log_value - control.tol / 4
                or control.halted()
            ):
                break
        return solved

    def _solve_once(self, solver: Solver | None, control: Control) -> Solved:
        if self.region is None:
            return self.solve_listed(solver, control)
        if self.specification.is_exact:
            return regions.exact(self, self.region, solver or self.route().solver, control)
        return regions.approximate(self, self.region, solver, control)

    def with_prediction_points(self, index: Array, weights: Array) -> "Task":
        """The task in which each G over a region also sees where this design predicts worst."""
        experiment = self.specification.experiment
        for term, (over, region) in self.layout.prediction_regions.items():
            if len(
                worst := sensitivity.variance_peaks(self.compiled, term, region, index, weights)
            ):
                experiment = experiment.with_prediction_points(over, worst)
        return (
            self
            if experiment is self.specification.experiment
            else Task(replace(self.specification, experiment=experiment))
        )

    def judged(self, earlier: dispatch.CertifiedDesign, tol: float) -> Solved:
        """An earlier design and witness, certified on this task's points."""
        witness = replace(earlier.witness, multipliers=None)
        solution = Solution(
            earlier.index, earlier.weights, witness, earlier.stop_reason, earlier.search
        )
        return Solved(
            self.compiled, dispatch.certify(self.compiled.program, solution, earlier.method, tol)
        )

    def solve_listed(self, solver: Solver | None, control: Control) -> Solved:
        """Solve on the candidates at hand."""
        program = self.compiled.program
        try:
            return Solved(self.compiled, dispatch.solve(program, self._started(solver), control))
        except NoExactDesign as proof:
            if self.region is None:
                raise no_exact_design(self.layout, feasible=proof.feasible) from None
            raise SolverError(
                "No design in whole runs on the region's grid meets the constraints and estimates"
                " the target. One may exist off the grid: use levels that suit the constraints."
            ) from None

    def _started(self, solver: Any) -> Any:
        """The solver with its starting design, if it has one, as amounts on the candidates."""
        start = getattr(solver, "start", None)
        if start is None or isinstance(start, str):
            return solver
        placed = place(start, self.specification.experiment, "The starting design")
        if placed.experiment is not self.specification.experiment:
            raise SpecificationError("The starting design has points that are not candidates.")
        return replace(
            solver, start=np.bincount(placed.index, placed.amounts, len(placed.experiment))
        )

    @cached_property
    def reference(self) -> Solved:
        """A solution whose witness bounds the optimum tightly, to score other designs by."""
        return self.solve(None, Control(1e-6 if self.specification.is_exact else REFERENCE_TOL))

    def optimum(self, criterion: Criterion, scenario: int | None) -> float:
        """A criterion's best log value under the linear constraints, in approximate designs."""
        specification = self.specification
        if (criterion, scenario) not in specification.optima:
            linear: dict[str, Any] = specification.linear
            alone = replace(
                specification,
                criterion=criterion,
                constraints=linear,
                is_exact=False,
                scenario=scenario,
            )
            specification.optima[criterion, scenario] = Task(alone).reference.outcome.log_value
        return specification.optima[criterion, scenario]
