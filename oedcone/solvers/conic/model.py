"""A whole program as a cvxpy problem, and its solution read back."""

import math
from collections import Counter
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from oedcone.core.expansion import Expansion
from oedcone.core.linalg import Array
from oedcone.core.program import Program, Witness
from oedcone.core.solution import Solution
from oedcone.errors import SolverError
from oedcone.solvers.conic import forms


class Formulation:
    """`problem` maximises the program's value; `weights` is its w, of the program's length.

    With `runs`, `counts` is an integer variable and w is counts/N.
    """

    def __init__(self, program: Program, form: str) -> None:
        self._presolved = presolved = program.presolved()
        inner, polytope = presolved.program, presolved.program.polytope
        self._variable = cp.Variable(inner.size, name="w", integer=program.runs is not None)
        runs = program.runs or 1
        self._free = self._variable / runs if program.runs else self._variable
        self.weights: Any = self._free
        if presolved.index is not None:
            place = sparse.eye_array(program.size, format="csc")[:, presolved.index]
            self.weights = place @ self._free + program.polytope.bounds(np.arange(program.size))[0]

        constraints = [self._variable >= 0, cp.sum(self._variable) == polytope.total * runs]
        if polytope.upper is not None:
            capped = np.flatnonzero(polytope.upper < polytope.total)
            if len(capped):
                constraints.append(self._variable[capped] <= polytope.upper[capped] * runs)
        for equal in (False, True):
            chosen = np.flatnonzero(polytope.equal == equal)
            if len(chosen):
                left, right = polytope.rows[chosen] @ self._variable, polytope.rhs[chosen] * runs
                constraints.append(left == right if equal else left <= right)
        build = partial(forms.socp, runs=program.runs) if form == "socp" else getattr(forms, form)
        self._parts = [build(term, self._free) for term in inner.terms]
        objective, self._objectives = self._combine(inner)
        cones = [constraint for part in self._parts for constraint in part.constraints]
        self.problem = cp.Problem(cp.Maximize(objective), [*constraints, *cones, *self._objectives])

    def _combine(self, program: Program) -> tuple[Any, list[Any]]:
        """The objective, and one vector constraint that ties the terms to the aims."""
        if program.single:
            return self._parts[0].level, []
        powers, goals = program.objectives.powers, program.objectives.goals
        levels = cp.hstack([part.level for part in self._parts])
        offsets = program.objectives.offsets + powers @ [part.log_unit for part in self._parts]
        offsets[:goals] -= offsets[:goals].min()
        objective, is_goal = cp.Variable(name="value"), np.arange(len(offsets)) < goals
        self._logs = not program.runs and not (powers.max(axis=1) == 1).all()
        if self._logs:
            return objective, [objective * is_goal <= powers @ cp.log(levels) + offsets]
        # Without logarithms, mixed-integer solvers take the model too.
        means = [
            levels[row.argmax()] if row.max() == 1 else cp.geo_mean(levels[row > 0], row[row > 0])
            for row in powers
        ]
        self._needs = np.exp(-offsets)
        return objective, [
            cp.multiply(self._needs, objective * is_goal + ~is_goal) <= cp.hstack(means)
        ]

    def design(self) -> tuple[Array, Array]:
        """The solver's design on the original candidates."""
        return self._presolved.design(*self._inner_design())

    def _inner_design(self) -> tuple[Array, Array]:
        found, program = self._variable.value, self._presolved.program
        if found is None or not np.isfinite(found).all() or found.max() <= 0:
            raise SolverError("The conic solver returned no weights.")
        if program.runs:
            found = np.round(found) / program.runs
        index = np.flatnonzero(found > 0)
        return index, found[index]

    def solution(self, reason: str) -> Solution:
        """The weights, with the dual solution as the witness."""
        index, weights = self._inner_design()
        return Solution(index, weights, self._witness(index, weights), reason).lifted(
            self._presolved
        )

    def _witness(self, index: Array, weights: Array) -> Witness:
        program = self._presolved.program
        if self.problem.constraints[0].dual_value is None:  # This solver gives no duals.
            everywhere = np.full(program.size, 1e-12)
            everywhere[index] += weights
            return Expansion(program, everywhere).witness()
        mix = np.ones(1)
        if self._objectives:
            mix = np.maximum(np.ravel(self._objectives[0].dual_value), 0.0)
            if not self._logs:
                mix = mix * self._needs
                mix[program.objectives.goals :] /= self.problem.objective.value
            mix = mix / mix[: program.objectives.goals].sum()
        factors, emphases = [], []
        for part, term, exponent in zip(
            self._parts, program.terms, mix @ program.objectives.powers, strict=True
        ):
            factor, emphasis = part.read()
            trace = float(np.square(term.candidates.root(index, weights) @ factor).sum())
            factors.append(factor * math.sqrt(exponent / trace) if trace > 0 else factor)
            emphases.append(emphasis)
        return Witness(tuple(factors), mix, None, tuple(emphases))


def cone_sizes(problem: Any) -> list[tuple[str, int, int]]:
    """(kind of cone, dimension, how many) for the constraints of a cvxpy problem."""
    found: Counter[tuple[str, int]] = Counter()
    for constraint in problem.constraints:
        if isinstance(constraint, cp.SOC):
            found["second-order", constraint.cone_sizes()[0]] += constraint.num_cones()
        elif isinstance(constraint, cp.PSD):
            found["positive semidefinite", constraint.shape[0]] += 1
        elif not all(argument.is_affine() for argument in constraint.args):
            found["other convex", 1] += constraint.size
        else:
            kind = "zero" if isinstance(constraint, cp.constraints.Equality) else "non-negative"
            found[kind, 1] += constraint.size
    for variable in problem.variables():
        if variable.attributes["PSD"]:
            found["positive semidefinite", variable.shape[0]] += 1
    return [(kind, size, count) for (kind, size), count in found.items()]


def extended(problem: Any, extra: Any) -> Any:
    """`problem` with more constraints; `extra` itself if it is a problem; None if it is neither."""
    if extra is None or isinstance(extra, cp.Problem):
        return extra or problem
    listed = list(extra) if isinstance(extra, list | tuple) else [extra]
    if not all(isinstance(constraint, cp.Constraint) for constraint in listed):
        return None
    return cp.Problem(problem.objective, [*problem.constraints, *listed])
