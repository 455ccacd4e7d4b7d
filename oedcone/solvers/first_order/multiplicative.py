"""The multiplicative algorithm of Silvey, Titterington and Torsney (1978)."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from oedcone.core.arguments import check_count
from oedcone.core.expansion import Expansion
from oedcone.core.kiefer import Kiefer
from oedcone.core.linalg import Array
from oedcone.core.program import Program
from oedcone.core.solution import Solution
from oedcone.errors import SpecificationError
from oedcone.solvers.base import Control, Solver
from oedcone.solvers.first_order.loop import Rule, Steps, iterate, smooth_refusal
from oedcone.solvers.first_order.starts import uniform
from oedcone.tracebacks import public_class


@public_class
@dataclass(frozen=True)
class Multiplicative(Solver):
    """From the uniform design, multiply every weight by its sensitivity to the `power` λ.

    By default λ is 1 for D, and 1/(1 − p) for Φp with p < 0, so 1/2 for A, I and c; for a
    subsystem it is at most 0.9. With λ = 1, A can oscillate for ever.
    """

    merit = "the simplest update; slow on fine grids"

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
        return smooth_refusal(program)

    def run(self, program: Program, control: Control) -> Solution:
        power = self.power or min(_safe_power(term.criterion) for term in program.terms)
        return iterate(program, control, _Scaling(power), uniform(program), self.max_iterations)


def _safe_power(criterion: Any) -> float:
    assert isinstance(criterion, Kiefer)
    n, k = criterion.span.shape
    return min(1 / (1 - min(criterion.p, 0.0)), 1.0 if k == n else 0.9)


class _Scaling(Rule):
    def __init__(self, power: float) -> None:
        self.power = power

    def advance(
        self, x: Array, at: Expansion, most: int, goal: float, halted: Callable[[], Any]
    ) -> Steps:
        x *= at.gradient**self.power
        # The floor keeps M invertible on the way to a singular optimum.
        return Steps(np.maximum(x / x.sum(), 1e-18), ["scale"])
