"""Frank–Wolfe with and without away steps (Ahipaşaoğlu, Sun and Todd 2008; Ahipaşaoğlu 2015)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from oedcone.core.arguments import check_choice, check_count
from oedcone.core.expansion import Expansion
from oedcone.core.kiefer import Kiefer
from oedcone.core.linalg import Array
from oedcone.core.program import Program, Term
from oedcone.core.solution import Solution
from oedcone.solvers.base import Control, Solver
from oedcone.solvers.first_order import starts
from oedcone.solvers.first_order.line_search import line_search
from oedcone.solvers.first_order.loop import Rule, Steps, closed_form, iterate, smooth_refusal
from oedcone.solvers.first_order.rank_one import RankOne, support_floor
from oedcone.tracebacks import public_class


@public_class
@dataclass(frozen=True, eq=False)
class FrankWolfe(Solver):
    """Move weight towards the candidate of largest sensitivity, by the best step.

    `start` is "kumar-yildirim", "khachiyan" (uniform), "mv" (a rough D-optimal design), or a
    design. `rule="all"` takes the step with the largest gain among all candidates, in place of
    the steepest. `eliminate=True` discards candidates that no D-optimal design can use.
    """

    merit = "the classical vertex method; stalls near 1e-4"
    away: ClassVar[bool] = False

    start: Any = "kumar-yildirim"
    rule: str = "steepest"
    eliminate: bool = False
    max_iterations: int = 100_000

    def __post_init__(self) -> None:
        if isinstance(self.start, str):
            check_choice("start", self.start, ("kumar-yildirim", "khachiyan", "mv"))
        check_choice("rule", self.rule, ("steepest", "all"))
        check_count("max_iterations", self.max_iterations)

    @property
    def name(self) -> str:
        return "away-step" if self.away else "frank-wolfe"

    def _refusal(self, program: Program) -> str | None:
        criterion = _closed(program)
        if self.rule == "all" and criterion is None:
            return 'rule="all" needs the closed-form steps of D, A, I or c with one response'
        if self.eliminate and (criterion is None or criterion.p != 0):
            return "eliminate=True is for D on all parameters, with one response"
        return smooth_refusal(program)

    def run(self, program: Program, control: Control) -> Solution:
        criterion = _closed(program)
        rule = _Searched(self.away) if criterion is None else _Closed(self, criterion, program)
        return iterate(program, control, rule, self._start(program, control), self.max_iterations)

    def _start(self, program: Program, control: Control) -> Array:
        if not isinstance(self.start, str):
            return starts.require_regular(program, starts.given(self.start, program.size))
        if self.start != "mv":
            return (starts.uniform if self.start == "khachiyan" else starts.kumar_yildirim)(program)
        terms = tuple(Term(c, Kiefer.of(0.0, np.eye(c.rank))) for c, _ in program.terms)
        rough = AwayStep().run(replace(program, terms=terms), control.inner(0.5))
        return rough.scattered(program.size)


@public_class
@dataclass(frozen=True, eq=False)
class AwayStep(FrankWolfe):
    """`FrankWolfe` with Wolfe's away steps, which also take weight off the worst support point.

    They make the convergence linear. The options are those of `FrankWolfe`.
    """

    merit = "cheap steps, and linear convergence"
    away: ClassVar[bool] = True

    max_iterations: int = 1_000_000


def _closed(program: Program) -> Kiefer | None:
    return None if len(program.terms[0].candidates.fixed) else closed_form(program)


def _choose(x: Array, gradient: Array, level: float, away: bool) -> tuple[int, float, float]:
    """The steepest vertex, and the relative excess and deficit of the gradient."""
    best = int(gradient.argmax())
    excess = float(gradient[best]) / level - 1
    if not away:
        return best, excess, 0.0
    support = np.flatnonzero(x > 0)
    worst = int(support[gradient[support].argmin()])
    deficit = 1 - float(gradient[worst]) / level
    return (best if excess >= deficit else worst), excess, deficit


def _kind(weight: float, length: float) -> str:
    if length > 0:
        return "increase" if weight > 0 else "add"
    return "drop" if length <= -weight else "decrease"


class _Vertex(Rule):
    away: bool

    def settled(self, x: Array, at: Expansion, goal: float) -> bool:
        """With away steps, the papers also ask every support point to be nearly tight."""
        regular = all(k.span.shape[1] == c.rank for c, k in at.program.terms)
        return not (self.away and regular) or at.gradient[x > 1e-12].min() >= at.gradient @ x - goal


class _Searched(_Vertex):
    def __init__(self, away: bool) -> None:
        self.away = away

    def advance(
        self, x: Array, at: Expansion, most: int, goal: float, halted: Callable[[], Any]
    ) -> Steps:
        level = float(at.gradient @ x)
        j = _choose(np.where(x > 1e-12, x, 0.0), at.gradient, level, self.away)[0]
        sign, direction = (1.0 if at.gradient[j] >= level else -1.0), -x
        direction[j] += 1
        longest = 1.0 if sign > 0 else x[j] / max(1 - x[j], 1e-300)
        t = line_search(at, sign * direction, longest)
        dropped = sign < 0 and t == longest
        kind = _kind(x[j], t) if sign > 0 else "drop" if dropped else "decrease"
        x += sign * t * direction
        x[j] = 0.0 if dropped else x[j]
        return Steps(np.maximum(x, 0.0) / x.sum(), [kind] if t > 0 else [])


class _Closed(_Vertex):
    def __init__(self, options: FrankWolfe, criterion: Kiefer, program: Program) -> None:
        self.options, self.away, self.criterion = options, options.away, criterion
        self.rows, self.alive = program.terms[0].candidates.dense[:, 0], np.arange(program.size)
        self.period = 100 + 10 * program.rank

    def advance(
        self, x: Array, at: Expansion, most: int, goal: float, halted: Callable[[], Any]
    ) -> Steps:
        if self.options.eliminate:
            self._eliminate(x, at.gradient * at.program.rank)
        state = RankOne(self.criterion, self.rows, x[self.alive], at.locals[0].frame, at.value)
        kinds, values, gaps = [], [], []
        for count in range(min(most, self.period)):
            j, excess, deficit = _choose(state.x, state.zeta, state.trace, self.away)
            if count and (max(excess, deficit) <= 0.99 * goal or halted()):
                break
            if self.options.rule == "all":
                lengths = state.length(slice(None))
                gains = state.gain(slice(None), lengths if self.away else np.maximum(lengths, 0.0))
                j = int(gains.argmax()) if gains.max() > 1e-15 else j
            length = float(state.length(j))
            if count:
                values.append(state.value)
                gaps.append(math.log1p(max(excess, 0.0)))
            kinds.append(_kind(state.x[j], length))
            growth, before = 1 + length * state.omega[j], state.value
            state.step(j, length)
            if not 1e-2 < growth < 1e3 or state.value > before + 3:  # The update has lost digits.
                break
        x[self.alive] = state.x / state.x.sum()
        return Steps(x, kinds, values, gaps)

    def _eliminate(self, x: Array, omega: Array) -> None:
        useful = omega[self.alive] >= support_floor(float(omega.max()), self.rows.shape[1])
        useful |= x[self.alive] > 0
        if useful.mean() < 0.9:
            self.rows, self.alive = self.rows[useful], self.alive[useful]
