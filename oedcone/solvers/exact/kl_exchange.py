"""Multistart exchange for exact designs, with tabu steps and shakes to leave local optima."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from oedcone.core.arguments import check_count
from oedcone.core.certificate import sensitivity
from oedcone.core.expansion import Expansion, own_witness
from oedcone.core.linalg import Array, largest, union
from oedcone.core.program import Program
from oedcone.core.solution import CONVERGED, Solution
from oedcone.errors import SpecificationError
from oedcone.solvers.base import Control, Solver
from oedcone.solvers.exact.incumbent import Incumbent, ridged
from oedcone.solvers.exact.rounding import round_relaxation
from oedcone.solvers.first_order.exchange import kernel_data
from oedcone.solvers.first_order.loop import closed_form
from oedcone.tracebacks import public_class

POOL = 3000
"""One start exchanges among at most this many candidates besides its own points."""

RIDGE = 1e-7
"""Added to M, so that a singular design can be left by exchanges like any other."""

RESTARTS = 100
WORK = 10.0


@public_class
@dataclass(frozen=True, eq=False)
class KLExchange(Solver):
    """Move single runs between points while that helps, from many starts.

    `restarts` is the number of starts. By default it goes on to `time_limit` or, without one, to
    100 starts or about ten seconds' work. `start` is a design to begin with, in place of the
    rounded relaxation. The bound is the relaxation's.
    """

    exact = True
    compiles = True
    merit = "very good designs at any size, without a proof beyond the relaxation's bound"

    restarts: int | None = None
    start: Any = None

    def __post_init__(self) -> None:
        if self.restarts is not None:
            check_count("restarts", self.restarts, 1)

    @property
    def name(self) -> str:
        return "kl-exchange"

    def run(self, program: Program, control: Control) -> Solution:
        incumbent = Incumbent(program, control)
        if self.start is None:
            round_relaxation(incumbent)
        else:
            counts = np.zeros(program.size)
            counts[: len(self.start)] = self.start
            counts[len(self.start) :] = (
                incumbent.runs - counts.sum()
            )  # The runs not made, if N is free.
            if (counts % 1).any() or not incumbent.offer(counts):
                raise SpecificationError("The starting design must be feasible, in whole runs.")
        search, open_ended = (
            Exchanges(incumbent),
            math.isfinite(control.deadline) and not self.restarts,
        )
        most = math.inf if open_ended else self.restarts or RESTARTS
        while not incumbent.is_optimal(incumbent.log_upper):
            spent = search.starts >= most or (
                search.work >= WORK and not (open_ended or self.restarts)
            )
            if reason := control.halted() or ("all starts done" if spent else None):
                return incumbent.solution(reason)
            search.start()
            control.record(incumbent.log_value, incumbent.log_upper)
        return incumbent.solution(CONVERGED)


class Exchanges:
    """A sequence of starts that depends on the seed alone, so more of them are never worse.

    `work` estimates seconds from operation counts, and so is the same on every machine.
    """

    def __init__(self, incumbent: Incumbent) -> None:
        self.incumbent, self.random = incumbent, np.random.default_rng(incumbent.control.seed)
        self.starts, self.work = 0, 0.0
        self._pool: _Pool | None = None
        self._current, self._value, self._idle = incumbent.counts, -math.inf, 0

    def start(self) -> None:
        """Shake the current design, exchange until nothing helps, and offer the result."""
        incumbent = self.incumbent
        self.starts, self.work = self.starts + 1, self.work + 1e-4
        current = self._current if self._current is not None else incumbent.counts
        if current is None:
            return
        if self._pool is None or incumbent.program.size > POOL:
            self._pool = _Pool(incumbent, self._choose(current))
            self.work += self._pool.cost
        pool, fresh = self._pool, self._idle >= 8
        x = current[pool.index]
        if self.starts > 1:
            spare = int(min((x - pool.lower).sum(), 3 * np.count_nonzero(x)))
            moves = 2 * spare if fresh else int(self.random.integers(1, 3 + spare // 4))
            x = pool.shaken(x, moves, self.random)
        value, work = pool.improve(x, self.random, incumbent.control)
        self.work += work
        self._idle = 0 if fresh or value > self._value + 1e-9 else self._idle + 1
        if fresh or value >= self._value - 1e-9:
            self._current, self._value = np.zeros(incumbent.program.size), value
            self._current[pool.index] = x
            if value > incumbent.merit:
                incumbent.offer(self._current)
                self.work += 2e-4 * len(incumbent.program.terms)

    def _choose(self, counts: Array) -> Array:
        """The design's points, those of highest sensitivity under it, and a random sample."""
        program, support = self.incumbent.program, np.flatnonzero(counts)
        if program.size <= POOL:
            return np.arange(program.size)
        own = own_witness(program, support, counts[support] / self.incumbent.runs)
        multipliers = self.incumbent.relaxation.witness.multipliers
        scores = sensitivity(program, own or self.incumbent.relaxation.witness)
        scores = scores if multipliers is None else program.polytope.reduced(scores, multipliers)
        scores[self.incumbent.upper == 0] = -np.inf
        sample = self.random.integers(program.size, size=2 * POOL // 3)
        relaxed = self.incumbent.relaxation
        heavy = relaxed.index[largest(relaxed.weights, POOL // 6)]
        return union(support, largest(scores, POOL // 6), heavy, sample)


class _Pool:
    """Some candidates in memory, with the constraints as slacks that must stay in [0, give]."""

    def __init__(self, incumbent: Incumbent, index: Array) -> None:
        polytope, runs = incumbent.program.polytope, incumbent.runs
        free = Program(
            incumbent.program.terms, incumbent.program.objectives, polytope.box(polytope.size)
        )
        self.program = ridged(free.restrict(index).program, RIDGE)
        self.index, self.runs, self.lower, self.upper = (
            index,
            runs,
            incumbent.lower[index],
            incumbent.upper[index],
        )
        self.rows = np.ascontiguousarray(polytope.columns(index).T)
        tolerance = 1e-11 * np.maximum(np.abs(polytope.rhs) * runs, 1e-2)
        self.rhs, self.give = (
            polytope.rhs * runs + tolerance,
            np.where(polytope.equal, 2 * tolerance, 1e300),
        )
        self.cost = 5e-4 * len(free.terms) + 1e-9 * free.size * free.rank * (
            5 + free.rank / 8
        ) * len(free.terms)
        criterion = closed_form(self.program)
        self.data = None if criterion is None else kernel_data(criterion, self.program)
        if self.data is not None:  # In the kernel a run has weight 1.
            self.data = (self.data[0] / math.sqrt(runs), *self.data[1:])

    def _slack(self, x: Array) -> Array:
        return np.asarray(self.rhs - x @ self.rows)

    def shaken(self, x: Array, moves: int, random: np.random.Generator) -> Array:
        from oedcone.solvers.kernels import perturb_and_repair

        # Under constraints, many small shakes succeed where one large one could not be mended.
        for size in [1] * min(moves, 40) if len(self.rhs) else [max(moves, 1)]:
            trial, chance = x.copy(), random.random((size + int(random.integers(2)), 2))
            if perturb_and_repair(
                trial, self.lower, self.upper, self.rows, self._slack(x), self.give, chance
            ):
                x = trial
        return x

    def improve(
        self, x: Array, random: np.random.Generator, control: Control
    ) -> tuple[float, float]:
        """Exchange in place. Returns the ridged log value and the work."""
        if self.data is None:
            return self._descend(x, random, control)
        from oedcone.solvers.kernels import tabu_search

        columns, weight, base, offset = self.data
        n, points = len(columns), int(np.count_nonzero(x))
        per_step = 1e-6 + 4e-10 * len(x) * (3 * points + 2 * n) * (2 if len(weight) else 1)
        most = int(min(2000, max(5, 0.3 / per_step)))
        tenures = random.integers(1, [4 + min(len(x) // 4, 2 * points), 2 + points // 4], (most, 2))
        steps, value = tabu_search(
            columns,
            weight,
            base,
            x,
            self.lower,
            self.upper,
            self.rows,
            self._slack(x),
            self.give,
            tenures - np.array([0, 1]),
            10 + 4 * points,
        )
        return value + offset, 1e-4 + per_step * (steps + n)

    def _descend(
        self, x: Array, random: np.random.Generator, control: Control
    ) -> tuple[float, float]:
        """For any objective: score a batch of exchanges exactly, take the best, and repeat."""
        program, work = self.program, 0.0
        batch = max(40, min(1500, 4_000_000 // (len(program.terms) * program.rank**3 * 4)))
        while True:
            givers, takers = self._moves(x, batch, random)
            logs = []
            for candidates, criterion in program.terms:
                root = candidates.root(np.flatnonzero(x), x[x > 0] / self.runs)
                out, into = candidates.dense[givers], candidates.dense[takers]
                change = into.transpose(0, 2, 1) @ into - out.transpose(0, 2, 1) @ out
                logs.append(criterion.log_values(root.T @ root + change / self.runs))
            merits = program.objectives.merits(np.array(logs))
            work += len(logs) * (4e-4 + len(givers) * (3e-6 + 2e-7 * program.rank**2))
            best = int(merits.argmax())
            if merits[best] <= merits[0] + 1e-9 or control.halted():
                return float(merits[0]), work
            x[givers[best]] -= 1
            x[takers[best]] += 1

    def _moves(self, x: Array, batch: int, random: np.random.Generator) -> tuple[Array, Array]:
        """The empty move, then feasible ones: all, or the steepest and a random sample."""
        givers, takers = np.flatnonzero(x > self.lower), np.flatnonzero(x < self.upper)
        givers = random.permutation(givers)[:200]
        fits = givers[:, None] != takers
        for row, slack, give in zip(self.rows.T, self._slack(x), self.give, strict=True):
            after = slack + row[givers][:, None] - row[takers]
            fits &= (after >= 0) & (after <= give)
        out, into = np.nonzero(fits)
        out, into = givers[out], takers[into]
        if len(out) > batch:
            gradient = Expansion(self.program, x / self.runs, 1e-2).gradient
            steep = largest(gradient[into] - gradient[out], batch // 2)
            chosen = union(steep, random.integers(len(out), size=batch // 2))
            out, into = out[chosen], into[chosen]
        return np.append(0, out), np.append(0, into)
