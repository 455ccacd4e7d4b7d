"""A problem as it was declared, checked part by part."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from oedcone.compiler.experiment import Experiment
from oedcone.compiler.matching import EXISTING, place
from oedcone.display.wording import show
from oedcone.errors import SpecificationError, UnsupportedError
from oedcone.language.constraints import Comparison, Constraint, Expression
from oedcone.language.criteria import Criterion
from oedcone.language.models.model import Model
from oedcone.language.multiobjective import EfficiencyConstraint
from oedcone.language.spaces.space import Space

MAX_RUNS = 10**7


@dataclass(frozen=True, eq=False)
class Specification:
    """`whole` is False once an exact problem is relaxed. `scenario` picks one from a prior.

    `optima` remembers the reference optimum of each (criterion, scenario) for efficiencies.
    """

    experiment: Experiment
    criterion: Criterion
    constraints: dict[str, Constraint]
    runs: int | str | None
    is_exact: bool
    scenario: int | None = None
    optima: dict[tuple[Criterion, int | None], float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.experiment.old_runs and self.runs is None:
            raise SpecificationError(
                "`existing` needs `runs`, the number of new runs. For an approximate design, call"
                " .relaxed() on that problem."
            )
        if self.runs == "free" and self.experiment.space._region is not None:
            raise UnsupportedError(
                "runs='free' needs a fixed list of candidates: use levels in place of an Interval,"
                " or a number of runs."
            )
        for constraint in self.linear.values():
            expression = constraint.difference
            if "runs" in expression._units and self.runs is None:
                raise SpecificationError(
                    f"{constraint.text} counts runs, so the problem needs `runs`. In an"
                    " approximate design, use weights, share and mean."
                )
            if len(expression._units) > 1 and self.runs == "free":
                raise UnsupportedError(
                    f"With runs='free', {constraint.text} is not linear: it mixes runs and weights."
                )
            if expression._listed and self.experiment.space._region is not None:
                raise UnsupportedError(
                    f"{constraint.text} speaks of single candidates, and a space with an Interval"
                    " has no fixed list of them. Use share, mean, count or total with a string or"
                    " a function, or a grid of levels."
                )

    @property
    def linear(self) -> dict[str, Comparison]:
        return {k: v for k, v in self.constraints.items() if isinstance(v, Comparison)}

    @property
    def efficiency_constraints(self) -> dict[str, EfficiencyConstraint]:
        return {k: v for k, v in self.constraints.items() if isinstance(v, EfficiencyConstraint)}


def declare_experiment(space: Space, model: Model, existing: Any) -> Experiment:
    """Fit the model to the space, and add the existing runs."""
    if not isinstance(model, Model):
        hint = f"oed.Linear({model!r})" if isinstance(model, str) else "oed.Linear('x')"
        raise SpecificationError(f"The model must be one such as {hint}: got {show(model)}.")
    fitted = model._fit(space)
    experiment = Experiment(space, fitted, space._table, fitted.information(space._table))
    if existing is None:
        return experiment
    old = place(existing, experiment, EXISTING)
    if not old.is_whole:
        raise SpecificationError("`existing` must be whole runs, not weights.")
    return experiment.after(old.index, old.amounts, old.experiment)


def check_runs(runs: Any) -> int | str | None:
    if runs is None or (isinstance(runs, str) and runs == "free"):
        return runs
    if isinstance(runs, bool) or not isinstance(runs, numbers.Real) or runs % 1 != 0 or runs < 1:
        raise SpecificationError(f"runs must be a positive whole number or 'free': got {runs!r}.")
    if float(runs) > MAX_RUNS:
        raise UnsupportedError(f"runs is limited to {MAX_RUNS:,}. Use an approximate design.")
    return int(float(runs))


def name_constraints(given: Any) -> dict[str, Constraint]:
    """The constraints under distinct names."""
    named: dict[str, Constraint] = {}
    one = isinstance(given, Constraint | Expression | str) or not isinstance(given, Iterable)
    for constraint in () if given is None else [given] if one else given:
        if not isinstance(constraint, Constraint):
            raise SpecificationError(
                f"{constraint if isinstance(constraint, Expression) else show(constraint)} is not a"
                " constraint. Write a comparison, such as oed.share('dose > 50') <= 0.3."
            )
        if constraint.label is not None and constraint.label in named:
            raise SpecificationError(f"Two constraints are named {constraint.label!r}.")
        name, copy = constraint.name, 1
        while name in named:
            copy += 1
            name = f"{constraint.name} ({copy})"
        named[name] = constraint
    return named
