"""A design with its value and the constraints that it breaks. No bound yet."""

from dataclasses import dataclass, replace

import numpy as np

from oedcone.compiler.compiled import Compiled, Solved
from oedcone.compiler.matching import MatchedDesign
from oedcone.core.linalg import Array
from oedcone.core.objectives import EFFICIENCY_TOLERANCE
from oedcone.search.driver import Task


def frozen(array: Array) -> Array:
    """The array, read-only."""
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`weights` on `index` are the program's; `counts` is None unless the runs are whole."""

    compiled: Compiled
    index: Array
    weights: Array
    counts: Array | None
    log_value: float
    violations: dict[str, float]

    @classmethod
    def solved(cls, solved: Solved) -> "Evaluation":
        compiled, outcome = solved
        layout = compiled.layout
        index, amounts = layout.design(outcome.index, outcome.weights)
        counts = np.round(amounts).astype(np.int64) if layout.specification.is_exact else None
        return cls(compiled, index, outcome.weights[: len(index)], counts, outcome.log_value, {})

    @classmethod
    def placed(cls, task: Task, placed: MatchedDesign) -> "Evaluation":
        """Anyone's design. Weights are normalised; with runs="free" the amounts are runs."""
        if placed.experiment is not task.specification.experiment:
            task = Task(replace(task.specification, experiment=placed.experiment))
        layout, amounts = task.layout, placed.amounts
        weights = amounts / (layout.runs if layout.free else amounts.sum())
        counts = None
        if placed.is_whole:
            counts = np.round(amounts).astype(np.int64)
        elif (
            layout.specification.is_exact
            and placed._replace(amounts=weights * layout.runs).is_whole
        ):
            counts = np.round(weights * layout.runs).astype(np.int64)
        task = task.with_prediction_points(placed.index, weights)
        return cls(task.compiled, placed.index, weights, counts, 0.0, {}).afresh()

    def afresh(self) -> "Evaluation":
        """The value and the violations, computed from the regressors and the constraints."""
        layout, program = self.compiled.layout, self.compiled.program
        found = {}
        for rows in layout.rows:
            weights = self.weights
            if layout.free:
                in_runs = "runs" in rows.constraint.difference._units
                weights = weights * layout.runs if in_runs else weights / weights.sum()
            found[rows.name] = rows.violation(self.index, weights)
        logs = program.logs(self.index, self.weights)
        levels = program.objectives.levels(logs)[program.objectives.goals :]
        for (name, floor), level in zip(
            layout.specification.efficiency_constraints.items(), levels, strict=True
        ):
            found[name] = -floor.level * float(np.expm1(level)) * (level < -EFFICIENCY_TOLERANCE)
        if (region := layout.experiment.space._region) is not None:
            outside = ~region.contains(layout.experiment.table.iloc[self.index])
            found["the region"] = float(self.weights[outside].sum())
        if layout.specification.is_exact and self.counts is None:
            amounts = self.weights * layout.runs
            found["whole numbers of runs"] = float(np.abs(amounts - np.round(amounts)).max())
        elif layout.specification.is_exact and not layout.free and self.counts is not None:
            found[f"runs = {layout.specification.runs}"] = abs(
                float(self.counts.sum()) - layout.runs
            )
        violations = {name: float(amount) for name, amount in found.items() if amount > 0}
        return replace(self, log_value=program.objectives.log_value(logs), violations=violations)
