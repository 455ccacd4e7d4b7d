"""The barrier method of Lu and Pong (2012), on all candidates at once.

This is the solver object. The iteration is in `central_path`, where the paper's μ is called τ.
"""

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

TOL_SHARE = 1 / 4
"""The path is followed to this share of `tol`. The rest is a margin for tidying the weights."""


@public_class
@dataclass(frozen=True)
class InteriorPoint(Solver):
    """Find an approximate design by the barrier method of Lu and Pong (2012).

    Newton's method maximises the log of the criterion plus μ Σ log wᵢ, a barrier that keeps every
    weight wᵢ positive. Each time it is near that maximum, the barrier parameter μ is lowered.
    Constraints, and the criteria that are not smooth (E, G and maximin), get barriers too.

    The method takes every criterion and constraint. Each step visits all candidates, in time and
    memory proportional to their number. Its name is "interior-point".

    Parameters
    ----------
    barrier : float, optional
        The first value of μ. The default is about one over the number of candidates, where the
        uniform design is a good start. The paper uses 10.
    shrink : float, default 0.5
        The factor by which μ is lowered, between 0 and 1. The default is the paper's.
    max_iterations : int, default 2000
        The largest number of Newton steps.

    Raises
    ------
    SpecificationError
        If an option is outside its range.

    Examples
    --------
    The A-optimal design for a quadratic, with the settings of the paper:

    >>> import oedcone as oed
    >>> space = oed.Space.grid(x=[-1, -0.5, 0, 0.5, 1])
    >>> problem = oed.Problem(space, oed.Linear.quadratic(), oed.A())
    >>> result = problem.solve(oed.solvers.InteriorPoint(barrier=10, shrink=0.5))
    >>> result.weights.round(3).tolist()
    [0.25, 0.0, 0.5, 0.0, 0.25]
    """

    summary = "robust, but every step visits every candidate"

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
        schedule = Schedule(
            max_steps=self.max_iterations, primal=True, first_tau=self.barrier, shrink=self.shrink
        )
        solution = follow_path(presolved.program, control, TOL_SHARE * control.tol, schedule)
        return solution.lifted(presolved)
