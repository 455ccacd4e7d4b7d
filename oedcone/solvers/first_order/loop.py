"""The loop that all first-order methods share: refactorise, check, record, take some steps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from oedcone.core.expansion import Expansion
from oedcone.core.kiefer import Kiefer
from oedcone.core.linalg import Array
from oedcone.core.program import Program
from oedcone.core.solution import CONVERGED, ITERATIONS, STALLED, Solution
from oedcone.solvers.base import Control


class Steps(NamedTuple):
    """The weights after some steps, each step's kind, and the state after all but the last."""

    weights: Array
    kinds: list[str]
    log_values: Any = ()
    gaps: Any = ()


class Rule(ABC):
    """One way to step. The loop calls it with a fresh factorisation, which stops any drift."""

    @abstractmethod
    def advance(
        self, x: Array, at: Expansion, most: int, goal: float, halted: Callable[[], Any]
    ) -> Steps:
        """Take up to `most` steps; fewer once the gap is below `goal`, or if `halted`."""

    def settled(self, x: Array, at: Expansion, goal: float) -> bool:
        """Any condition for stopping besides the gap."""
        return True


def iterate(
    program: Program, control: Control, rule: Rule, x: Array, max_iterations: int
) -> Solution:
    """From weights at which M is non-singular. The program has no rows and no lower bounds."""
    goal, done, kind, best = -0.9 * math.log1p(-control.tol), 0, "start", None
    at = Expansion(program, x)
    while True:
        gap = math.log1p(max(0.0, program.polytope.fill(at.gradient).gain - at.gradient @ x))
        control.record(at.value, at.value + gap, step=kind)
        if best is None or gap <= max(best[0], goal):
            best = gap, x, at
        reason = CONVERGED if gap <= goal and rule.settled(x, at, goal) else control.halted()
        if reason or done >= max_iterations:
            break
        try:
            steps = rule.advance(x.copy(), at, max_iterations - done, goal, control.halted)
            if not steps.kinds:
                raise np.linalg.LinAlgError("no step")
            at, x = Expansion(program, steps.weights), steps.weights
        except np.linalg.LinAlgError:
            reason = STALLED
            break
        if len(steps.kinds) > 1:
            values, bounds = np.exp(steps.log_values), np.exp(-np.maximum(steps.gaps, 0.0))
            control.extend(value=values, efficiency_bound=bounds, step=steps.kinds[:-1])
        done, kind = done + len(steps.kinds), steps.kinds[-1]
    # The gap does not fall at every step, so the best witness may be an earlier one.
    weights = x if at.value >= best[2].value else best[1]
    return Solution.dense(weights, best[2].witness(), reason or ITERATIONS)


def smooth_refusal(program: Program, *, box: bool = False) -> str | None:
    """Why a first-order method, with or without support for box bounds, does not apply."""
    if not program.smooth:
        return (
            "it needs a differentiable criterion, which E, G, maximin and efficiency floors are not"
        )
    if program.polytope.has_rows:
        return "it takes no general linear constraints" + (", only bounds on single weights" * box)
    if not box and not program.polytope.is_simplex:
        return "it takes no bounds on the weights"
    return None


def closed_form(program: Program) -> Kiefer | None:
    """The criterion, if steps have a closed form: one response, and all of D or any A, I or c."""
    term = program.single
    if term is None or not isinstance(term.criterion, Kiefer) or term.candidates.responses > 1:
        return None
    n, k = term.criterion.span.shape
    return term.criterion if term.criterion.p == -1 or (term.criterion.p == 0 and k == n) else None
