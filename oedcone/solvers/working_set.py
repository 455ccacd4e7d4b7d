"""The working-set method: solve on a few candidates, price the rest, exchange, repeat."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from oedcone.core.arguments import check_count
from oedcone.core.certificate import Prices, price
from oedcone.core.feasible_start import common_spanning
from oedcone.core.linalg import Array, best_outsiders, largest, leaders, spread, union
from oedcone.core.program import Program, Term, Witness
from oedcone.core.solution import CONVERGED, ITERATIONS, STALLED, Solution
from oedcone.errors import SpecificationError
from oedcone.solvers import sparse_ascent
from oedcone.solvers.base import Control, Solver
from oedcone.solvers.newton import Newton
from oedcone.solvers.newton_system import size_refusal
from oedcone.tracebacks import public_class

SHORTLIST = 4096


@public_class
@dataclass(frozen=True)
class WorkingSet(Solver):
    """Solve on a small set of candidates, add those that the sensitivity calls for, and repeat.

    `inner` solves on the set: the built-in Newton method by default, or a solver object such as
    `Conic("sdp")`. `max_iterations` limits the rounds.
    """

    streams = True
    merit = "Newton steps on a few candidates; a few passes over the rest"

    inner: Solver | None = None
    max_iterations: int = 1000

    def __post_init__(self) -> None:
        check_count("max_iterations", self.max_iterations, 1)
        if self.inner is not None and (not isinstance(self.inner, Solver) or self.inner.exact):
            raise SpecificationError(
                "inner must be a solver object for approximate designs, such as"
                f" oed.solvers.Conic('sdp'): got {self.inner!r}."
            )

    @property
    def name(self) -> str:
        return "working-set" if self.inner is None else f"working-set+{self.inner.name}"

    @property
    def kind(self) -> str:
        return "built-in" if self.inner is None else self.inner.kind

    def _refusal(self, program: Program) -> str | None:
        if self.inner is not None:
            some = program.restrict(spread(program.size, 64 + 8 * program.rank)).program
            return self.inner.refusal(_first_focus(some))
        return size_refusal(_first_focus(program), min(program.size, 5 * program.rank))

    def run(self, program: Program, control: Control) -> Solution:
        presolved = program.presolved()
        return _Search(self, presolved.program, control).solve().lifted(presolved)


def _first_focus(program: Program) -> Program:
    terms = (Term(c, k.focused(None, np.eye(c.rank))) for c, k in program.terms)
    return replace(program, terms=tuple(terms))


class _Round(NamedTuple):
    """A solution on a shortlist, with its log value and the shortlist's bound."""

    solution: Solution
    log_value: float
    log_upper: float

    @property
    def gap(self) -> float:
        gap = self.log_upper - self.log_value
        return gap if gap < math.inf else math.inf


class _Search:
    """Rounds on a shortlist held in memory, between full passes that renew the shortlist."""

    def __init__(self, solver: WorkingSet, program: Program, control: Control) -> None:
        self.program, self.control, self.inner = program, control, solver.inner or Newton()
        self.rounds_left, self.built_in = solver.max_iterations, solver.inner is None
        self.sparse = self.built_in and sparse_ascent.applies(program)
        # Always in the set: a feasible design, and candidates that keep M non-singular.
        spanning = common_spanning([term.candidates for term in program.terms])
        self.base = union(program.feasible_start.index, spanning)
        self.focus = [term.criterion for term in _first_focus(program).terms]
        self.quota = 4 * program.rank
        self.log_upper = math.inf

    def solve(self) -> Solution:
        program, control = self.program, self.control
        listed, last, gap = self._first_list(), None, 1.0
        whole = len(listed) == program.size
        # Where a pass costs less than the rounds, they should not polish on a stale shortlist.
        eager = not whole and program.size < 2000 * program.rank
        best, idle = None, 0
        while True:
            target = max(control.tol / 8, min(0.02 * gap, gap * gap) if eager else 0.0)
            found = self._solve_list(listed, last, gap, target)
            last = replace(found.solution, index=listed[found.solution.index])
            found = found._replace(solution=last)
            if not whole:
                prices = price(program, last.witness)
                found = found._replace(log_upper=prices.log_upper)
                self._record(found, len(last.index))
            gap = found.gap
            idle = 0 if best is None or gap < 0.9 * best.gap else idle + 1
            best = found if best is None or gap < best.gap else best
            reason = CONVERGED if gap <= control.tol / 2 else control.halted()
            reason = reason or (ITERATIONS if self.rounds_left <= 0 else None)
            if reason or whole or idle > 5:
                return replace(best.solution, stop_reason=reason or STALLED)
            # Points that were tight before often are again, once the new ones have their weight.
            earlier = listed if len(listed) < 3 * SHORTLIST and not eager else self.base
            listed = union(earlier, last.index, _shortlisted(prices, len(last.index)))

    def _first_list(self) -> Array:
        program = self.program
        count = SHORTLIST + 4 * len(self.base)
        if program.size <= 2 * count:
            return np.arange(program.size)
        promising = program.terms[0].candidates.promising[: count // 2]
        return union(self.base, promising, spread(program.size, count - len(promising)))

    def _record(self, found: _Round, size: int) -> None:
        self.log_upper = min(self.log_upper, found.log_upper)
        self.control.record(found.log_value, self.log_upper, working_set=size)

    def _solve_list(
        self, listed: Array, last: Solution | None, gap: float, target: float
    ) -> _Round:
        """Rounds on the shortlist, until its own gap is at most `target`."""
        shortlist, base = self.program.restrict(listed).program, np.searchsorted(listed, self.base)
        if last is None:
            seeds = self.program.terms[0].candidates.promising[: self.quota // 2]
            members = union(base, np.searchsorted(listed, seeds), spread(len(listed), self.quota))
        else:
            last = replace(last, index=np.searchsorted(listed, last.index))
            members = union(base, last.index)
        if self.sparse:
            start = (members, np.full(len(members), 1 / len(members)))
            found = self._ascend(
                shortlist, start if last is None else (last.index, last.weights), target
            )
            if found is not None:
                if found.gap <= target or self._spent():
                    return found
                last, gap, members = found.solution, found.gap, union(base, found.solution.index)
            self.sparse = False  # Too ill-conditioned for steps without a barrier.
        if len(listed) <= 64 + self.quota:
            members = np.arange(len(listed))
        return self._exchange(shortlist, base, members, last, gap, target)

    def _spent(self) -> bool:
        return self.rounds_left <= 0 or self.control.halted() is not None

    def _count(self, found: _Round, shortlist: Program, size: int) -> None:
        self.rounds_left -= 1
        if shortlist.size == self.program.size:
            self._record(found, size)

    def _ascend(
        self, shortlist: Program, start: tuple[Array, Array], target: float
    ) -> _Round | None:
        best, idle = None, 0
        for at in sparse_ascent.ascend(shortlist, *start):
            solution = Solution(at.index, at.weights, Witness.single(at.factor))
            found = _Round(solution, at.log_value, at.log_value + at.gap)
            self._count(found, shortlist, len(at.index))
            idle = 0 if best is None or found.gap < 0.8 * best.gap else idle + 1
            best = found if best is None or found.gap < best.gap else best
            if found.gap <= target or idle > 6 or self._spent():
                break
        return best

    def _exchange(
        self,
        shortlist: Program,
        base: Array,
        members: Array,
        last: Solution | None,
        gap: float,
        target: float,
    ) -> _Round:
        """Solve on the members, drop those far from tight, add violators, and repeat."""
        best, idle, final = (
            None,
            0,
            self.control.tol * (1e-3 if self.built_in and shortlist.smooth else 0.05),
        )
        while True:
            tol = (
                final if len(members) == shortlist.size else max(final, min(0.03 * gap, gap * gap))
            )
            found, prices = self._round(shortlist, members, last, gap, tol)
            self._count(found, shortlist, len(members))
            gap, last = found.gap, found.solution
            progress = best is None or gap < 0.7 * best.gap
            best = found if best is None or gap < best.gap else best
            if self._spent():
                return best
            if gap <= target:
                final_round = self.built_in and target <= self.control.tol
                return self._without_dust(shortlist, best, target) if final_round else best
            # Dropping only after progress rules out cycles where the dual is not unique.
            kept = union(base, _tight(last, prices, gap) if progress else members)
            new = best_outsiders(prices.reduced, members, max(self.quota, len(kept) // 2))
            idle = 0 if progress else idle + (1 if len(new) else 3)
            members = union(kept, new)
            if idle > 12 or (
                self.built_in and size_refusal(self._focused(shortlist), len(members))
            ):
                return best

    def _focused(self, program: Program) -> Program:
        return replace(program, terms=tuple(map(Term, (c for c, _ in program.terms), self.focus)))

    def _round(
        self, shortlist: Program, members: Array, last: Solution | None, gap: float, tol: float
    ) -> tuple[_Round, Prices]:
        small = shortlist.restrict(members).program
        focused, total = self._focused(small), small.polytope.total
        if last is None:
            inner = self.inner.run(focused, self.control.inner(tol))
        else:
            start = last.scattered(shortlist.size)[members]
            inner = self.inner.resume(
                focused, self.control.inner(tol), start * total / start.sum(), gap
            )
        weights, witness = inner.weights * (total / inner.weights.sum()), inner.witness
        if witness.multipliers is None:
            witness = replace(witness, multipliers=price(focused, witness).multipliers)
        for j, (candidates, criterion) in enumerate(small.terms):
            if self.focus[j] is not criterion:
                root = candidates.root(np.arange(small.size), inner.scattered(small.size) + 1e-12)
                self.focus[j] = criterion.focused(self.focus[j], root)
        log_value, prices = (
            small.objectives.merit(small.logs(inner.index, weights)),
            price(shortlist, witness),
        )
        solution = Solution(members[inner.index], weights, witness)
        return _Round(solution, log_value, prices.log_upper), prices

    def _without_dust(self, shortlist: Program, found: _Round, target: float) -> _Round:
        """Solve once more without the weights that a barrier leaves on nearly tight candidates.

        They are too large to round away, since that would move the gradient.
        """
        index, weights = found.solution.index, found.solution.weights
        relative = weights / weights.max()
        if any(a is not b.criterion for a, b in zip(self.focus, shortlist.terms, strict=True)):
            return found  # G on some of its points: the smaller problem is not the same one.
        for dust in (1e-3, 1e-5):
            keep = relative >= dust
            if not ((relative > 1e-7) & ~keep).any():
                break
            if not np.isfinite(shortlist.logs(index[keep], weights[keep])).all():
                continue
            small = shortlist.restrict(index[keep], whiten=True)
            inner = Newton(patient=False).resume(
                small.program,
                self.control.inner(self.control.tol * (1e-3 if shortlist.smooth else 0.05)),
                weights[keep],
                dust * 1e-2,
            )
            clean = inner.lifted(small)
            if inner.stop_reason == CONVERGED:
                value = shortlist.objectives.merit(shortlist.logs(clean.index, clean.weights))
                own = _Round(clean, value, price(shortlist, clean.witness).log_upper)
                lent = _Round(
                    replace(clean, witness=found.solution.witness), value, found.log_upper
                )
                if own.gap <= target:
                    return own
                if value >= found.log_value - self.control.tol * 1e-2:
                    return lent
        return found


def _tight(solution: Solution, prices: Prices, gap: float) -> Array:
    """The members that carry weight, or whose sensitivity is close to the threshold."""
    index, shares = solution.index, solution.weights / solution.weights.sum()
    reduced = prices.reduced[index]
    level = min(float(reduced @ shares), prices.threshold)
    margin = min(0.1, max(gap, 1e-3)) * prices.ceiling
    return np.asarray(index[(shares > 0.02 * float(shares @ shares)) | (reduced >= level - margin)])


def _shortlisted(prices: Prices, support: int) -> Array:
    """The top scorers of a full pass, and the best of each region besides."""
    count = SHORTLIST // 2 + 2 * support
    scores = prices.reduced
    best = union(largest(scores, count), leaders(scores, max(1, len(scores) // count)))
    return best if prices.index is None else np.asarray(prices.index[best])
