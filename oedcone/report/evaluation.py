"""A design with its value and the constraints that it breaks. No bound yet."""

from dataclasses import dataclass, replace

import numpy as np

from oedcone.compiler.compiled import CompiledProblem
from oedcone.compiler.matching import MatchedDesign
from oedcone.core.certify import CertifiedDesign
from oedcone.core.linalg import Array
from oedcone.core.objectives import EFFICIENCY_TOLERANCE
from oedcone.search.driver import with_worst_predictions


def frozen(array: Array) -> Array:
    """The array, read-only."""
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`weights` on `index` are the program's; `counts` is None unless the runs are whole."""

    compiled: CompiledProblem
    index: Array
    weights: Array
    counts: Array | None
    log_value: float
    violations: dict[str, float]

    @classmethod
    def solved(cls, compiled: CompiledProblem, design: CertifiedDesign) -> "Evaluation":
        index, amounts = compiled.design(design.index, design.weights)
        counts = np.round(amounts).astype(np.int64) if compiled.specification.is_exact else None
        return cls(compiled, index, design.weights[: len(index)], counts, design.log_value, {})

    @classmethod
    def placed(cls, compiled: CompiledProblem, placed: MatchedDesign) -> "Evaluation":
        """Anyone's design. Weights are normalised; with runs="free" the amounts are runs."""
        compiled, amounts = compiled.on(placed.experiment), placed.amounts
        weights = amounts / (compiled.runs if compiled.free else amounts.sum())
        counts = None
        if placed.is_whole:
            counts = np.round(amounts).astype(np.int64)
        elif (
            compiled.specification.is_exact
            and placed._replace(amounts=weights * compiled.runs).is_whole
        ):
            counts = np.round(weights * compiled.runs).astype(np.int64)
        compiled = with_worst_predictions(compiled, placed.index, weights)
        return cls(compiled, placed.index, weights, counts, 0.0, {}).afresh()

    def afresh(self) -> "Evaluation":
        """The value and the violations, computed from the regressors and the constraints."""
        compiled, program = self.compiled, self.compiled.program
        found = {}
        for rows in compiled.rows:
            weights = self.weights
            if compiled.free:
                in_runs = "runs" in rows.constraint.difference._units
                weights = weights * compiled.runs if in_runs else weights / weights.sum()
            found[rows.name] = rows.violation(self.index, weights)
        logs = program.logs(self.index, self.weights)
        levels = program.objectives.levels(logs)[program.objectives.goals :]
        for (name, floor), level in zip(
            compiled.specification.efficiency_constraints.items(), levels, strict=True
        ):
            found[name] = -floor.level * float(np.expm1(level)) * (level < -EFFICIENCY_TOLERANCE)
        if (region := compiled.experiment.space._region) is not None:
            outside = ~region.contains(compiled.experiment.table.iloc[self.index])
            found["the region"] = float(self.weights[outside].sum())
        if compiled.specification.is_exact and self.counts is None:
            amounts = self.weights * compiled.runs
            found["whole numbers of runs"] = float(np.abs(amounts - np.round(amounts)).max())
        elif compiled.specification.is_exact and not compiled.free and self.counts is not None:
            found[f"runs = {compiled.specification.runs}"] = abs(
                float(self.counts.sum()) - compiled.runs
            )
        violations = {name: float(amount) for name, amount in found.items() if amount > 0}
        return replace(self, log_value=program.objectives.log_value(logs), violations=violations)
