"""The barrier method of Lu and Pong (2012), on all candidates at once."""

import numbers
from dataclasses import dataclass

from oedcone.core.arguments import check_count
from oedcone.core.program import Program
from oedcone.core.solution import Solution
from oedcone.errors import SpecificationError
from oedcone.solvers.base import Control, Solver
from oedcone.solvers.central_path import Schedule, follow_path
from oedcone.solvers.newton_system import size_refusal
from oedcone.tracebacks import public_class


@public_class
@dataclass(frozen=True)
class InteriorPoint(Solver):
    """Newton's method on log value + μ Σ log wᵢ for a falling barrier parameter μ.

    Sherman–Morrison–Woodbury steps keep time and memory linear in the number of candidates. E
    gets a log-determinant barrier; G, maximin and side constraints get logarithmic ones.

    `barrier` is the first μ (by default about 1/m, where the uniform design is near the path),
    and `shrink` its factor between centrings. The paper uses 10 and 0.5. `max_iterations` limits
    the Newton steps.
    """

    merit = "robust, but every step visits every candidate"

    barrier: float | None = None
    shrink: float = 0.5
    max_iterations: int = 2000

    def __post_init__(self) -> None:
        check_count("max_iterations", self.max_iterations)
        if not (isinstance(self.shrink, numbers.Real) and 0 < self.shrink < 1):
            raise SpecificationError(f"shrink must lie between 0 and 1: got {self.shrink!r}.")
        barrier = self.barrier
        if barrier is not None and not (isinstance(barrier, numbers.Real) and 0 < barrier < 1e100):
            raise SpecificationError(f"barrier must be a positive number: got {barrier!r}.")

    @property
    def name(self) -> str:
        return "interior-point"

    def _refusal(self, program: Program) -> str | None:
        return size_refusal(program, program.size)

    def run(self, program: Program, control: Control) -> Solution:
        presolved = program.presolved()
        schedule = Schedule(self.max_iterations, True, self.barrier, self.shrink)
        return follow_path(presolved.program, control, control.tol / 4, schedule).lifted(presolved)
