"""Linear models: a formula, or a shorthand that becomes one when it meets a space."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from oedcone.core.arguments import check_choice
from oedcone.core.linalg import Array
from oedcone.display import mathml
from oedcone.display.blocks import Block, Heading
from oedcone.display.wording import listing, show, unknown
from oedcone.language.models.formula import FittedFormula, Formula
from oedcone.language.models.model import FittedModel, Model, deviations
from oedcone.language.quantities import Quantity, is_numeric
from oedcone.language.size_limits import check_parameters
from oedcone.language.spaces.space import Space
from oedcone.tracebacks import public_class


@public_class
class Linear(Model):
    """A response that is linear in its parameters, with independent errors.

    `formula` is in formulaic's syntax, as in "a * b + I(a**2) + C(batch)", and is Python code.
    `coded=True` maps each numeric factor's range to [−1, 1] first. `variance` is the error
    variance per candidate, up to a constant: a string, an array or a function of the table.
    """

    def __init__(self, formula: str, coded: bool = False, variance: Any = None) -> None:
        self._start(Formula(formula), (), coded, variance)

    def _start(
        self, source: Formula | str, factors: Sequence[Any], coded: bool, variance: Any
    ) -> None:
        listed = len(factors) == 1 and not isinstance(factors[0], str)
        self._source, self._coded = source, bool(coded)
        self._named = tuple(dict.fromkeys(factors[0] if listed else factors))
        self._variance = None if variance is None else Quantity(variance)

    @classmethod
    def _shorthand(cls, kind: str, factors: Sequence[Any], coded: bool, variance: Any) -> "Linear":
        model = cls.__new__(cls)
        model._start(kind, factors, coded, variance)
        return model

    @classmethod
    def main_effects(cls, *factors: Any, coded: bool = False, variance: Any = None) -> "Linear":
        """An intercept and each named factor; by default all, but not columns from `assign`."""
        return cls._shorthand("main_effects", factors, coded, variance)

    @classmethod
    def interactions(cls, *factors: Any, coded: bool = False, variance: Any = None) -> "Linear":
        """The main effects and all two-factor interactions."""
        return cls._shorthand("interactions", factors, coded, variance)

    @classmethod
    def quadratic(cls, *factors: Any, coded: bool = False, variance: Any = None) -> "Linear":
        """The interactions, and the square of each numeric factor with three or more levels."""
        return cls._shorthand("quadratic", factors, coded, variance)

    @classmethod
    def scheffe(cls, *components: Any, degree: str = "quadratic", variance: Any = None) -> "Linear":
        """Scheffé's mixture polynomial, without an intercept; by default in a mixture's components.

        `degree` is "linear", "quadratic", "special-cubic" or "cubic".
        """
        check_choice("degree", degree, ("linear", "quadratic", "special-cubic", "cubic"))
        return cls._shorthand(f"scheffe {degree}", components, False, variance)

    def _formula(self, space: Space) -> tuple[Formula, list[tuple[str, str]]]:
        if isinstance(self._source, Formula):
            return self._source, []
        kind, _, degree = self._source.partition(" ")
        table, notes = space._table, []
        factors = self._named or (degree and space._components) or space._factors
        for name in factors:
            if name not in table.columns:
                raise unknown("factor", name, list(table.columns), f" for {self._summary()}")
        aliases = {f"_f{j}_": name for j, name in enumerate(factors)}
        order = {"main_effects": 1, "linear": 1, "special-cubic": 3, "cubic": 3}.get(
            degree or kind, 2
        )
        check_parameters(math.comb(len(aliases), order))
        terms = ["0" if degree else "1", *aliases]
        if kind == "quadratic":
            numeric = [alias for alias, name in aliases.items() if is_numeric(table[name])]
            curved = [alias for alias in numeric if _has_three_levels(table[aliases[alias]])]
            terms += [f"I({alias}**2)" for alias in curved]
            if flat := [aliases[alias] for alias in numeric if alias not in curved]:
                notes.append(("no square", f"{listing(flat)} (fewer than three levels)"))
        for size in range(2, order + 1):
            terms += [":".join(group) for group in itertools.combinations(aliases, size)]
        if degree == "cubic":
            terms += [f"{a}:{b}:I({a} - {b})" for a, b in itertools.combinations(aliases, 2)]
        return Formula(" + ".join(terms), aliases), notes

    def _fit(self, space: Space) -> "FittedLinear":
        formula, notes = self._formula(space)
        columns = FittedFormula(formula, space._table, self._coded)
        return FittedLinear(columns, space._table, self._variance, notes)

    def _summary(self) -> str:
        if isinstance(self._source, Formula):
            head, arguments = "Linear", [repr(self._source.text)]
        else:
            kind, _, degree = self._source.partition(" ")
            head = f"Linear.{kind}"
            arguments = [*map(show, self._named), *([f"degree={degree!r}"] if degree else [])]
        arguments += ["coded=True"] if self._coded else []
        arguments += [f"variance={self._variance.text}"] if self._variance else []
        return f"{head}({', '.join(arguments)})"

    def _blocks(self) -> list[Block]:
        return [Heading(self._summary()), mathml.formula("y = f(x)^T θ + ε")]


def _has_three_levels(column: pd.Series) -> bool:
    return bool(((column > column.min()) & (column < column.max())).any())


class FittedLinear(FittedModel):
    def __init__(
        self,
        columns: FittedFormula,
        table: pd.DataFrame,
        variance: Quantity | None,
        notes: list[tuple[str, str]],
    ) -> None:
        self._columns, self._table, self._variance = columns, table, variance
        self.parameters, self.terms, self.factors = (
            columns.parameters,
            columns.terms,
            columns.factors,
        )
        self.categorical = tuple(columns.levels)
        numeric = [name for name in columns.factors if name not in columns.levels]
        kinds = [
            ("numeric" + (", coded to ±1" if columns.ranges else ""), listing(numeric)),
            ("categorical", listing(f"{k} ({len(v)} levels)" for k, v in columns.levels.items())),
        ]
        self.notes = (*(pair for pair in kinds if pair[1]), *notes)

    def matrix(self, table: pd.DataFrame) -> Array:
        return self._columns.first if table is self._table else self._columns.matrix(table)

    def predictors(self, table: pd.DataFrame) -> list[Array]:
        return [self.matrix(table)[:, None]]

    def information(self, table: pd.DataFrame, matrix: Array | None = None) -> list[Array]:
        matrix = self.matrix(table) if matrix is None else matrix
        if self._variance is not None:
            matrix = matrix / deviations(self._variance, table)[:, np.newaxis]
        return [matrix[:, None]]
