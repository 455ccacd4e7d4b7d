"""The multiplicative algorithm of Silvey, Titterington and Torsney (1978).

With the sensitivities dᵢ and a power λ, a step is xᵢ ← xᵢdᵢ^λ / Σⱼ xⱼdⱼ^λ.
"""

import numbers
from dataclasses import dataclass

import numpy as np

from oedcone.core.arguments import check_count
from oedcone.core.expansion import Expansion
from oedcone.core.information_function import InformationFunction
from oedcone.core.kiefer import Kiefer
from oedcone.core.linalg import Array
from oedcone.core.program import Program
from oedcone.core.solution import Solution
from oedcone.errors import SpecificationError
from oedcone.solvers.base import Control, Solver
from oedcone.solvers.first_order.loop import Halted, Rule, Steps, first_order_refusal, iterate
from oedcone.solvers.first_order.starts import uniform
from oedcone.tracebacks import public_class

MAX_SUBSYSTEM_POWER = 0.9
"""For a subsystem the default λ stays below 1, as a precaution against oscillation."""

LEAST_WEIGHT = 1e-18
"""No weight falls below this, which keeps M invertible on the way to a singular optimum."""


@public_class
@dataclass(frozen=True)
class Multiplicative(Solver):
    """The multiplicative algorithm for approximate designs: the method ``"multiplicative"``.

    It starts from equal weights. Each step multiplies every weight by a power of its candidate's
    sensitivity, the rate at which weight there improves the criterion, and rescales the weights to
    sum to 1 (Silvey, Titterington and Torsney, 1978). It is simple, but slow on fine grids. It
    takes no constraints, and needs a differentiable criterion, which E, G and maximin are not.

    Parameters
    ----------
    power : float, optional
        The power, above 0 and at most 1. By default it is 1 for D, and 1/(1 − p) for `Phi` with
        p < 0, which gives 1/2 for A, I and c. For a subsystem of the parameters the default is at
        most 0.9. With a power of 1, the weights under A can oscillate for ever.
    max_iterations : int, default 100_000
        The most steps to take.

    Raises
    ------
    SpecificationError
        If an option is out of range.

    Examples
    --------
    >>> import oedcone as oed
    >>> problem = oed.Problem(oed.Space.grid(x=[-1, 0, 1]), oed.Linear.quadratic(), oed.A())
    >>> result = problem.solve(oed.solvers.Multiplicative(power=0.4))
    >>> result.weights.round(3).tolist()
    [0.25, 0.5, 0.25]
    """

    summary = "the simplest update; slow on fine grids"

    power: float | None = None
    max_iterations: int = 100_000

    def __post_init__(self) -> None:
        check_count("max_iterations", self.max_iterations)
        power = self.power
        if power is not None and not (isinstance(power, numbers.Real) and 0 < power <= 1):
            raise SpecificationError(f"power must be above 0 and at most 1: got {power!r}.")

    @property
    def name(self) -> str:
        return "multiplicative"

    def _refusal(self, program: Program) -> str | None:
        return first_order_refusal(program)

    def run(self, program: Program, control: Control) -> Solution:
        power = self.power or min(_default_power(term.criterion) for term in program.terms)
        rule = _MultiplicativeRule(power)
        return iterate(program, control, rule, uniform(program), self.max_iterations)


def _default_power(criterion: InformationFunction) -> float:
    assert isinstance(criterion, Kiefer)  # The other criteria are not differentiable.
    parameters, of_interest = criterion.span.shape
    largest = 1.0 if of_interest == parameters else MAX_SUBSYSTEM_POWER
    return min(1 / (1 - min(criterion.p, 0.0)), largest)


class _MultiplicativeRule(Rule):
    def __init__(self, power: float) -> None:
        self.power = power

    def advance(
        self, x: Array, expansion: Expansion, max_steps: int, target_gap: float, halted: Halted
    ) -> Steps:
        x *= expansion.gradient**self.power
        return Steps(np.maximum(x / x.sum(), LEAST_WEIGHT), ["scale"])
