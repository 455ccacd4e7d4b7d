"""The pairwise exchange for box constraints (Ahipaşaoğlu 2021)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from oedcone.core.arguments import check_choice, check_count
from oedcone.core.expansion import Expansion
from oedcone.core.kiefer import Kiefer
from oedcone.core.linalg import Array
from oedcone.core.program import Program
from oedcone.core.solution import Solution
from oedcone.solvers.base import Control, Solver
from oedcone.solvers.first_order import starts
from oedcone.solvers.first_order.line_search import line_search
from oedcone.solvers.first_order.loop import Rule, Steps, closed_form, iterate, smooth_refusal
from oedcone.tracebacks import public_class


@public_class
@dataclass(frozen=True, eq=False)
class Exchange(Solver):
    """Move weight from the least sensitive candidate that can give to the most that can take.

    `start` is "kumar-yildirim", "khachiyan" (uniform) or a design; it is projected exactly onto
    the bounds. The loop is compiled for D, A, I and c; other criteria use a line search.
    """

    compiles = True
    merit = "cheap pairwise steps within bounds on the weights"

    start: Any = "kumar-yildirim"
    max_iterations: int = 1_000_000

    def __post_init__(self) -> None:
        if isinstance(self.start, str):
            check_choice("start", self.start, ("kumar-yildirim", "khachiyan"))
        check_count("max_iterations", self.max_iterations)

    @property
    def name(self) -> str:
        return "exchange"

    def _refusal(self, program: Program) -> str | None:
        return smooth_refusal(program, box=True)

    def run(self, program: Program, control: Control) -> Solution:
        presolved = program.presolved()
        inner, total = presolved.program, presolved.program.polytope.total
        room = np.minimum(inner.polytope.bounds(np.arange(inner.size))[1], total)
        if isinstance(self.start, str):
            rule = starts.uniform if self.start == "khachiyan" else starts.kumar_yildirim
            point = total * rule(inner)
        else:
            index = np.arange(program.size) if presolved.index is None else presolved.index
            point = (
                starts.given(self.start, program.size)[index] - program.polytope.bounds(index)[0]
            )
        x = starts.require_regular(inner, starts.project(point, room, total))
        criterion = closed_form(inner)
        steps = _Searched(room) if criterion is None else _Compiled(criterion, inner, room)
        return iterate(inner, control, steps, x, self.max_iterations).lifted(presolved)


def kernel_data(criterion: Kiefer, program: Program) -> tuple[Array, Array, Array, float]:
    """F, K and the fixed information for the kernels, and what their log values lack."""
    candidates = program.terms[0].candidates
    columns, base = (
        np.array(candidates.dense[:, 0].T, order="C"),
        candidates.fixed.T @ candidates.fixed,
    )
    if criterion.p == 0:
        return columns, np.zeros((0, 0)), base, criterion.log_scale
    offset = criterion.log_scale + math.log(len(criterion.sizes))
    return columns, np.array(criterion.target.T, order="C"), base, offset


class _Compiled(Rule):
    def __init__(self, criterion: Kiefer, program: Program, room: Array) -> None:
        *self.data, self.offset = kernel_data(criterion, program)
        self.room = room

    def advance(
        self, x: Array, at: Expansion, most: int, goal: float, halted: Callable[[], Any]
    ) -> Steps:
        from oedcone.solvers.kernels import exchange_weights

        columns, weight, base = self.data
        # A call lasts a tenth of a second, or as long as its factorisation, and can then be halted.
        sweep = len(x) * (len(columns) + np.count_nonzero(x == self.room))
        values, gaps = np.empty((2, min(most, 5000, max(len(columns), 10**8 // int(sweep)))))
        count = exchange_weights(
            columns,
            weight,
            base,
            x,
            self.room,
            0.99 * goal,
            -math.inf,
            False,
            values,
            gaps,
            np.empty(len(x)),
        )[0]
        return Steps(x, ["exchange"] * count, values[1:count] + self.offset, gaps[1:count])


class _Searched(Rule):
    def __init__(self, room: Array) -> None:
        self.room = room

    def advance(
        self, x: Array, at: Expansion, most: int, goal: float, halted: Callable[[], Any]
    ) -> Steps:
        j = int(np.where(x < self.room, at.gradient, -np.inf).argmax())
        k = int(np.where(x > 1e-13, at.gradient, np.inf).argmin())
        direction = np.zeros(len(x))
        direction[j], direction[k] = 1.0, -1.0
        t = line_search(at, direction, min(x[k], self.room[j] - x[j])) if j != k else 0.0
        x[j], x[k] = self.room[j] if t == self.room[j] - x[j] else x[j] + t, x[k] - t
        return Steps(x, ["exchange"] if t > 0 else [])
