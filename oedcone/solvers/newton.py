"""The working set's own inner solver."""

from dataclasses import dataclass

from oedcone.core.linalg import Array
from oedcone.core.program import Program
from oedcone.core.solution import ITERATIONS, STALLED, Solution
from oedcone.solvers.base import Control, Solver
from oedcone.solvers.central_path import Schedule, follow_path


@dataclass(frozen=True)
class Newton(Solver):
    """A primal–dual Newton method for a small, presolved program.

    If `patient`, a warm start that fails is followed by a cold one.
    """

    patient: bool = True

    @property
    def name(self) -> str:
        return "newton"

    def run(self, program: Program, control: Control) -> Solution:
        return follow_path(program, control, control.tol, Schedule())

    def resume(self, program: Program, control: Control, start: Array, gap: float) -> Solution:
        schedule = Schedule() if self.patient else Schedule(max_steps=12 if program.smooth else 60)
        solution = follow_path(program, control, control.tol, schedule, start, gap)
        # At tolerances near rounding a stall is no fault of the start.
        failed = solution.stop_reason == ITERATIONS or (
            solution.stop_reason == STALLED and control.tol > 1e-7
        )
        if self.patient and failed:
            return self.run(program, control)
        return solution
