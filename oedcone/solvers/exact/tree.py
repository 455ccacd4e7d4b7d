"""The search tree over boxes of counts: best bound first, pruned on certified bounds alone."""

import heapq
import math
from dataclasses import replace

import numpy as np

from oedcone.core.certificate import normal_mix, sensitivity
from oedcone.core.linalg import Array
from oedcone.core.program import Program
from oedcone.solvers.exact.incumbent import Incumbent
from oedcone.solvers.exact.relaxations import Relaxer

Node = tuple[float, int, Array]
"""Minus the parent's bound, a tie-breaker, and the rows lower, upper and start."""


class Tree:
    """Resumable. Past `memory` bytes of open nodes it goes depth first, which needs no more.

    A box is discarded if its bound is at most the cutoff, which is tol/2 above the best design.
    `cutoffs` notes at which node it rose; with that, a second tree repeats the first.
    """

    def __init__(
        self, incumbent: Incumbent, memory: float, cutoffs: dict[int, float] | None = None
    ) -> None:
        self.incumbent, self.nodes, self.work = incumbent, 0, 0.0
        self.closed = -math.inf
        """The largest bound of anything discarded."""
        self.cutoffs, self._replaying, self.cutoff = cutoffs or {}, cutoffs is not None, -math.inf
        self._queue: list[Node] = []
        self._stack: list[Node] = []
        self._raise_cutoff()
        self._root(memory)

    def _raise_cutoff(self) -> None:
        earned = self.incumbent.log_value + math.log1p(self.incumbent.control.tol / 2)
        if not self._replaying and earned > self.cutoff:
            self.cutoffs[self.nodes] = earned
        self.cutoff = self.cutoffs.get(self.nodes, self.cutoff)

    def _root(self, memory: float) -> None:
        """Fix what the relaxation's certificate allows, and keep the candidates that remain."""
        incumbent, program, witness = (
            self.incumbent,
            self.incumbent.program,
            self.incumbent.relaxation.witness,
        )
        prices, start = (
            incumbent.prices,
            incumbent.relaxation.scattered(program.size) * incumbent.runs,
        )
        box = np.array([incumbent.lower, incumbent.upper, start])
        if math.isfinite(prices.log_upper) and prices.log_upper > self.cutoff:
            reduced = program.polytope.reduced(sensitivity(program, witness), prices.multipliers)
            surplus = (reduced - prices.threshold) / (prices.ceiling * incumbent.runs)
            self._tighten(box, prices.log_upper, surplus, float(normal_mix(program, witness).sum()))
        self.index = np.flatnonzero(box[1] > 0)
        free = Program(
            program.terms, program.objectives, replace(program.polytope, lower=None, upper=None)
        )
        self._relax = Relaxer(
            replace(free.restrict(self.index).program, runs=incumbent.runs), incumbent.control
        )
        self._most_open = memory / (24 * len(self.index) + 300)
        self._queue.append((-prices.log_upper, 0, np.ascontiguousarray(box[:, self.index])))

    @property
    def finished(self) -> bool:
        return not (self._queue or self._stack)

    @property
    def open_nodes(self) -> int:
        return len(self._queue) + len(self._stack)

    @property
    def log_upper(self) -> float:
        """No exact design has a larger log value."""
        waiting = [-node[0] for node in (*self._queue[:1], *self._stack)]
        return max(self.closed, self.incumbent.log_value, *waiting)

    def step(self) -> None:
        """Bound one node, and discard or split it."""
        self.nodes += 1
        self._raise_cutoff()
        parent, _, box = self._stack.pop() if self._stack else heapq.heappop(self._queue)
        bound, cutoff, (lower, upper, x) = -parent, self.cutoff, box
        if bound > cutoff and not self._is_leaf(lower, upper):
            found = self._relax(lower, upper, x, cutoff)
            bound, x[:], self.work = min(bound, found.bound), found.x, self.work + found.work
            if bound > cutoff:
                branch, is_whole = self._tighten(box, found.bound, found.surplus, found.exponent)
                if is_whole:
                    self._offer(np.round(x))
                if branch >= 0:
                    return self._split(box, bound, branch)
                self._is_leaf(lower, upper)
        self.work += 3e-6
        if bound <= cutoff:
            self.closed = max(self.closed, bound)
        return None

    def _is_leaf(self, lower: Array, upper: Array) -> bool:
        """Whether the box holds one design at most; that design is then offered."""
        least, most, runs = lower.sum(), upper.sum(), self.incumbent.runs
        if runs in (least, most):
            self._offer(lower if least == runs else upper)
        return bool(least >= runs or most <= runs)

    def _offer(self, counts: Array) -> None:
        full = np.zeros(self.incumbent.program.size)
        full[self.index] = counts
        self.incumbent.offer(full)
        self.work += 1.5e-4 * len(self.incumbent.program.terms)

    def _tighten(
        self, box: Array, bound: float, surplus: Array | None, exponent: float
    ) -> tuple[int, int]:
        from oedcone.solvers.kernels import tighten_box

        cutoff, margin = self.cutoff, math.inf
        if surplus is not None and -math.inf < cutoff < bound < math.inf:
            margin, self.closed = (
                1e-11 - math.expm1((cutoff - bound) / exponent),
                max(self.closed, cutoff),
            )
        surplus = np.zeros(box.shape[1]) if surplus is None else surplus
        return tighten_box(box[0], box[1], box[2], surplus, margin, self.incumbent.runs)

    def _split(self, box: Array, bound: float, branch: int) -> None:
        lower, upper, x = box[:, branch]
        last = min(max(math.floor(x), lower), upper - 1)
        above = box.copy()
        box[1, branch], above[0, branch] = last, last + 1
        for side, child in enumerate((box, above)):
            node = (-bound, -2 * self.nodes - side, child)
            if self._stack or len(self._queue) >= self._most_open:
                self._stack.append(node)
            else:
                heapq.heappush(self._queue, node)
