"""A compiled design problem, and its restriction to some of its candidates."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from oedcone.core.candidates import IN_MEMORY, Candidates
from oedcone.core.feasible_start import SparseDesign, find_feasible_start
from oedcone.core.information_function import Emphasis, InformationFunction
from oedcone.core.lazy import cached_property
from oedcone.core.linalg import Array, union, weighted
from oedcone.core.objectives import Objectives
from oedcone.core.polytope import Polytope
from oedcone.errors import SolverError


class Term(NamedTuple):
    """One criterion on one model's (or one scenario's) information."""

    candidates: Candidates
    criterion: InformationFunction

    def log_value(self, index: Array, weights: Array) -> float:
        """The log value of any design, singular or not."""
        candidates, used = self.candidates, weights > 0
        index, weights = index[used], weights[used]
        if len(index) > IN_MEMORY:
            root, support = (candidates.root(index, w) for w in (weights, np.ones(len(index))))
        else:
            rows = candidates.take(index)
            root = np.vstack([candidates.fixed, weighted(rows, weights)])
            support = np.vstack([candidates.fixed, rows.reshape(-1, candidates.rank)])
        condition = 1.0 if candidates.basis is None else candidates.basis.condition
        return self.criterion.log_value(root, support, condition)


@dataclass(frozen=True, eq=False)
class Witness:
    """The dual side of a proof. Any witness gives a true bound; a good one gives a tight bound.

    `factors` holds R with W = RRᵀ per term, `mix` a weight per aim, `multipliers` one per row of
    the polytope (None lets the certificate choose the best), and `emphases` G's points per term.
    """

    factors: tuple[Array, ...]
    mix: Array
    multipliers: Array | None
    emphases: tuple[Emphasis | None, ...]

    def __post_init__(self) -> None:
        # A witness is priced once and remembered, so nothing that the bound rests on may change.
        object.__setattr__(self, "factors", tuple(_frozen(factor) for factor in self.factors))

    @classmethod
    def single(cls, factor: Array, multipliers: Array | None = None) -> "Witness":
        """The witness of a program with one term that is not G."""
        return cls((factor,), np.ones(1), multipliers, (None,))


def _frozen(array: Array) -> Array:
    copy = np.array(array, dtype=float)
    copy.flags.writeable = False
    return copy


@dataclass(frozen=True, eq=False)
class Program:
    """Maximise the aims' value of the terms over the polytope.

    With `runs` = N the weights must be multiples of 1/N, as the polytope's bounds then are.
    `start` is the anchor, where it is known already.
    """

    terms: tuple[Term, ...]
    objectives: Objectives
    polytope: Polytope
    runs: int | None = None
    start: SparseDesign | None = None

    @property
    def size(self) -> int:
        return self.polytope.size

    @property
    def rank(self) -> int:
        return max(term.candidates.rank for term in self.terms)

    @property
    def single(self) -> Term | None:
        """The term, if the program is just one criterion on one model."""
        offsets = self.objectives.offsets
        return self.terms[0] if len(self.terms) == len(offsets) == 1 and not offsets[0] else None

    @property
    def smooth(self) -> bool:
        return len(self.objectives.offsets) == 1 and all(
            term.criterion.smooth for term in self.terms
        )

    @cached_property
    def feasible_start(self) -> SparseDesign:
        """A design within the polytope that estimates all that any can."""
        found = self.start or find_feasible_start(
            self.polytope, [term.candidates for term in self.terms]
        )
        if found is None:
            raise SolverError("The constraints are too close to infeasible for double precision.")
        return found

    def _start_on(self, index: Array) -> SparseDesign | None:
        """The anchor of a restriction to the sorted `index`, if that holds this program's."""
        if self.start is None or len(index) == 0:
            return None
        extra = self.start.weights - self.polytope.bounds(self.start.index)[0]
        used = self.start.index[extra > 0]
        place = np.minimum(np.searchsorted(index, used), len(index) - 1)
        return SparseDesign(place, extra[extra > 0]) if (index[place] == used).all() else None

    def logs(self, index: Array, weights: Array) -> Array:
        return np.array([term.log_value(index, weights) for term in self.terms])

    def log_value(self, index: Array, weights: Array) -> float:
        return self.objectives.log_value(self.logs(index, weights))

    @cached_property
    def _fixed(self) -> list[Array]:
        """Per term, the fixed rows together with the information of the lower bounds."""
        held = self.polytope.held
        return [t.candidates.root(held, self.polytope.bounds(held)[0]) for t in self.terms]

    def restrict(self, index: Array, *, whiten: bool = False) -> "Restriction":
        """The program in w − lower on the sorted `index`.

        `whiten` whitens anew, and drops the directions that those candidates do not see.
        """
        terms, transforms = [], []
        for (candidates, criterion), fixed in zip(self.terms, self._fixed, strict=True):
            transform = None
            if whiten:
                smaller, transform = candidates.whitened_on(index, fixed)
                terms.append(Term(smaller, criterion.transformed(transform)))
            else:
                terms.append(
                    Term(
                        Candidates.white(candidates.take(index), fixed, candidates.reach), criterion
                    )
                )
            transforms.append(transform)
        polytope = self.polytope.restrict(index)
        start = (
            None
            if polytope.is_simplex and not self.objectives.has_efficiency_constraints
            else self._start_on(index)
        )
        inner = Program(tuple(terms), self.objectives, polytope, self.runs, start)
        return Restriction(inner, self.polytope, index, tuple(transforms))

    def presolved(self) -> "Restriction":
        """The same problem in the form that solvers like.

        It has no lower bounds, room at every candidate, and a non-singular M at positive weights.
        """
        room = self.polytope.room
        if self.polytope.lower is None and (room is None or room.min() > 0):
            return Restriction(self, self.polytope, None, (None,) * len(self.terms))
        free = np.arange(self.size) if room is None else np.flatnonzero(room > 0)
        return self.restrict(free, whiten=True)


@dataclass(frozen=True, eq=False)
class Restriction:
    """A smaller `program`, and the way back to the one that it came from."""

    program: Program
    outer: Polytope
    index: Array | None
    transforms: tuple[Array | None, ...]

    def design(self, index: Array, weights: Array) -> tuple[Array, Array]:
        """A design of the smaller program, as one of the larger."""
        index = index if self.index is None else self.index[index]
        if len(self.outer.held) == 0:
            return index, weights
        support = union(index, self.outer.held)
        total = self.outer.bounds(support)[0]
        total[np.searchsorted(support, index)] += weights
        return support, total

    def witness(self, witness: Witness) -> Witness:
        """A witness of the smaller program, as one of the larger."""
        if all(transform is None for transform in self.transforms):
            return witness
        pairs = zip(self.transforms, witness.factors, strict=True)
        return replace(witness, factors=tuple(r if t is None else t @ r for t, r in pairs))
