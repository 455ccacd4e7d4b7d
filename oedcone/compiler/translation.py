"""A declared problem as arrays, and the Program that they make."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from oedcone.compiler.constraint_rows import ConstraintRows, polytope
from oedcone.compiler.criteria import estimable_functions, information_function
from oedcone.compiler.specification import MAX_RUNS, Specification
from oedcone.core.candidates import Candidates
from oedcone.core.lazy import cached_property
from oedcone.core.linalg import Array, as_dense
from oedcone.core.linear_programmes import linear_programme
from oedcone.core.objectives import Objectives
from oedcone.core.polytope import Polytope
from oedcone.core.program import Program, Term
from oedcone.core.regressors import Regressors
from oedcone.display.wording import listing
from oedcone.errors import InfeasibleError, SpecificationError
from oedcone.language.criteria import Criterion, G, Single
from oedcone.language.multiobjective import Compound, Maximin
from oedcone.language.spaces.region import Region
from oedcone.language.spaces.space import Space

Key = tuple[Single, int]
Optimum = Callable[[Criterion, int | None], float]


class Translation:
    """The arrays of a problem. Building it finds every error of specification.

    With runs="free", the weights are counts over `runs`, the most runs that the constraints
    allow, and a last candidate without information takes the runs that are not made.
    """

    def __init__(self, specification: Specification) -> None:
        self.specification, self.experiment = specification, specification.experiment
        self.region = self.experiment.space._region
        self.free = specification.runs == "free"
        self.size = len(self.experiment) + self.free
        self.experiment.candidates  # noqa: B018 - finds NaN now
        scale = specification.runs if isinstance(specification.runs, int) else 1
        self.rows = [
            ConstraintRows.of(k, v, self.experiment.table, scale)
            for k, v in specification.linear.items()
        ]
        self.objectives = self._objectives()
        self.keys = list(dict.fromkeys(key for _, _, powers in self.objectives for key in powers))
        self.functions = {
            key: estimable_functions(key[0], self.experiment, key[1]) for key in self.keys
        }

    @property
    def prediction_regions(self) -> dict[int, tuple[Space | None, Region]]:
        """The terms whose G looks at a continuous region: its `over`, and that region."""
        overs = {j: k._over for j, (k, _) in enumerate(self.keys) if isinstance(k, G)}
        regions = {j: (over or self.experiment.space)._region for j, over in overs.items()}
        return {j: (overs[j], region) for j, region in regions.items() if region is not None}

    def _objectives(self) -> list[tuple[Criterion, int | None, dict[Key, float]]]:
        """The goals, then the floors: each a criterion, its scenario, and its terms' powers."""
        specification, criterion = self.specification, self.specification.criterion
        objectives: list[tuple[Criterion, int | None]] = [(criterion, specification.scenario)]
        if isinstance(criterion, Maximin):
            scenarios = range(len(self.experiment.rows))
            objectives = [(part, s) for part in criterion._criteria for s in scenarios]
        objectives += [
            (floor.criterion, None) for floor in specification.efficiency_constraints.values()
        ]
        return [(part, scenario, self._powers(part, scenario)) for part, scenario in objectives]

    def _powers(self, criterion: Criterion, scenario: int | None) -> dict[Key, float]:
        if isinstance(criterion, Compound):
            powers: dict[Key, float] = {}
            for part, share in criterion._shares.items():
                for key, power in self._powers(part, scenario).items():
                    powers[key] = powers.get(key, 0.0) + share * power
            return powers
        assert isinstance(criterion, Single)
        if scenario is not None:
            return {(criterion, scenario): 1.0}
        return {
            (criterion, s): float(p) for s, p in enumerate(self.experiment.fitted.probabilities)
        }

    @cached_property
    def runs(self) -> float:
        """The number of runs that the weight 1 stands for; 1 in an approximate problem."""
        if not self.free:
            return float(self.specification.runs or 1)
        most = _most_runs(self.on_counts)
        if most is None or (self.specification.is_exact and most < 1 - 1e-9) or most <= 1e-12:
            raise InfeasibleError(
                f"Not even one run meets these constraints: {listing(r.name for r in self.rows)}."
            )
        if most > MAX_RUNS:
            raise SpecificationError(
                "With runs='free', the constraints must limit the number of runs at every"
                " candidate, as a budget like oed.total('cost') <= 5000 does with positive costs."
            )
        return float(math.floor(most + 1e-7)) if self.specification.is_exact else most

    @cached_property
    def on_counts(self) -> list[ConstraintRows]:
        """For runs="free": the constraints in the counts, where a share is homogeneous."""
        found = []
        for rows in self.rows:
            if "weights" in rows.constraint.difference._units:
                dense = as_dense(rows.matrix)
                finite = np.isfinite(rows.rhs)
                matrix = dense - np.where(finite, rows.rhs, 0.0)[:, None]
                rows = replace(rows, matrix=matrix, rhs=np.where(finite, 0.0, np.inf))
            found.append(rows)
        return found

    @cached_property
    def on_weights(self) -> list[ConstraintRows]:
        """The constraints in the program's weights."""
        if not self.free:
            return self.rows
        from scipy import sparse

        widen = sparse.eye_array(self.size - 1, self.size, format="csr") * self.runs
        return [replace(rows, matrix=rows.matrix @ widen) for rows in self.on_counts]

    def polytope(
        self, rows: Sequence[ConstraintRows] | None = None, *, is_exact: bool = True
    ) -> Polytope:
        """The feasible weights under all linear constraints, or under `rows`."""
        runs = int(self.runs) if is_exact and self.specification.is_exact else None
        return polytope(self.on_weights if rows is None else rows, self.size, runs)

    @property
    def log_gain(self) -> float:
        """The user's M is exp(log_gain) times the program's."""
        return math.log(self.runs / (1 if self.free else self.runs + self.experiment.old_runs))

    @cached_property
    def candidates(self) -> list[Candidates]:
        found = []
        for given, rows in zip(self.experiment.candidates, self.experiment.rows, strict=True):
            if self.free:
                given = replace(given, rows=Regressors(np.concatenate([rows, 0 * rows[:1]])))
            if len(given.fixed):
                given = replace(given, fixed=given.fixed / math.sqrt(self.runs))
            found.append(given)
        return found

    def assemble(self, feasible: Polytope, optimum: Optimum) -> Program:
        """The Program. `optimum` gives the best log value of a criterion in a scenario."""
        terms = tuple(
            Term(
                self.candidates[s],
                information_function(criterion, self.experiment, s, self.log_gain),
            )
            for criterion, s in self.keys
        )
        powers = np.array(
            [[aim.get(key, 0.0) for key in self.keys] for _, _, aim in self.objectives]
        )
        efficiency_constraints = [
            -math.log(floor.level) for floor in self.specification.efficiency_constraints.values()
        ]
        goals = len(self.objectives) - len(efficiency_constraints)
        offsets = np.array([0.0] * goals + efficiency_constraints)
        first = 0 if isinstance(self.specification.criterion, Maximin) else goals
        offsets[first:] -= [
            optimum(part, scenario) for part, scenario, _ in self.objectives[first:]
        ]
        runs = int(self.runs) if self.specification.is_exact else None
        return Program(terms, Objectives(powers, offsets, goals), feasible, runs)

    def design(self, index: Array, weights: Array) -> tuple[Array, Array]:
        """A program's design as the user's: the points, and their numbers of runs."""
        real = index < len(self.experiment)
        return index[real], weights[real] * self.runs


def _most_runs(constraints: Sequence[ConstraintRows]) -> float | None:
    """The largest total of counts; None if the constraints admit none."""
    from scipy import sparse

    if not constraints:
        return math.inf
    matrix = sparse.vstack([sparse.csr_array(rows.matrix) for rows in constraints], format="csr")
    rhs = np.concatenate([rows.rhs for rows in constraints])
    equal = np.concatenate([np.full(len(rows.rhs), rows.equal) for rows in constraints])
    size, finite = matrix.shape[1], np.flatnonzero(np.isfinite(rhs))
    scale = np.maximum(abs(matrix).max(axis=1).toarray().ravel(), 1e-300)[finite]
    scaled = matrix[finite].multiply(1 / scale[:, None]).tocsr()
    ceiling = np.full(size, 2.0 * MAX_RUNS)
    found = linear_programme(-np.ones(size), scaled, rhs[finite] / scale, equal[finite], ceiling)
    return None if found is None else float(found[0].sum())
