"""A formula fitted to a space once, and replayed on any other points."""

import math
import numbers
import re
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.display.wording import candidate, listing, show, unknown
from oedcone.errors import DesignError, SpecificationError
from oedcone.language.arguments import caller_variables
from oedcone.language.models.formula_checks import count_terms, read_formula, unreadable
from oedcone.language.quantities import is_numeric
from oedcone.language.size_limits import check_parameters, check_regressors


def _exp10(x: Any) -> Any:
    return 10.0**x  # formulaic's own raises x to the tenth power.


_FUNCTIONS: dict[str, Any] = {
    "exp10": _exp10,
    "pi": math.pi,
    **{name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "tanh", "abs")},
}


class Formula:
    """A checked formula, with the caller's functions and constants that it mentions.

    `aliases` maps stand-in names in the text to columns whose own names no formula could hold.
    """

    def __init__(self, text: str, aliases: Mapping[str, str] | None = None) -> None:
        from formulaic.transforms import TRANSFORMS

        self.text, self.names = read_formula(text)
        self.aliases = dict(aliases or {})
        wanted = (self.names.variables | self.names.functions) - set(TRANSFORMS)
        self.context = _FUNCTIONS | {
            name: value
            for name, value in caller_variables(wanted).items()
            if callable(value) or isinstance(value, numbers.Number | ModuleType | list | tuple)
        }

    def restore(self, label: str) -> str:
        """A term's label with the columns' own names."""
        if not self.aliases:
            return label
        return re.sub(r"\[.*?\](?=:|$)|_f\d+_", lambda m: self.aliases.get(m[0], m[0]), label)


class FittedFormula:
    """The columns of a formula on one table. `coded` maps numeric factors to [−1, 1] first."""

    def __init__(self, formula: Formula, table: pd.DataFrame, coded: bool) -> None:
        import formulaic

        self.formula = formula
        self._sources = self._resolve(table)
        self.factors = tuple(dict.fromkeys(self._sources.values()))
        as_levels = {self._sources.get(name) for name in formula.names.categorical}
        self.levels = {
            name: table[name].dropna().unique()
            for name in self.factors
            if name in as_levels or not is_numeric(table[name])
        }
        self.ranges = {
            name: (float(table[name].min()), float(table[name].max()))
            for name in self.factors
            if coded and name not in self.levels
        }
        data = self._data(table)
        count_terms(formula.text, len(self._sources))
        variables = {"__formulaic_variables_available__": list(data.columns)}
        terms = self._attempt(lambda: formulaic.Formula.from_spec(formula.text, context=variables))
        self._check_size(terms, len(table))
        # A frame is assembled column by column, several times faster than formulaic's array.
        options = {"output": "pandas", "na_action": "ignore", "context": formula.context}
        matrix = self._attempt(lambda: terms.get_model_matrix(data, **options))
        self._spec = matrix.model_spec
        self.parameters = tuple(formula.restore(name) for name in self._spec.column_names)
        self.terms = {
            formula.restore(str(term)): list(index)
            for term, index in self._spec.term_indices.items()
        }
        if not self.parameters:
            raise SpecificationError(f"The formula {formula.text!r} has no terms.")
        self.first = self._floats(matrix)

    def _resolve(self, table: pd.DataFrame) -> dict[str, str]:
        """The column behind each name in the formula."""
        from formulaic.transforms import TRANSFORMS

        formula, names, columns = self.formula, self.formula.names, list(table.columns)
        if formula.aliases:
            return formula.aliases
        where = f" for the formula {formula.text!r}"
        known = {*columns, *formula.context, *TRANSFORMS, "min", "max", "float", "int"}
        for name in sorted((names.factors - {*columns, "."}) | (names.variables - known)):
            raise unknown("factor", name, columns, where)
        used = names.factors | names.variables
        everything = re.search(r"(^|[\s(+:*])\.($|[\s)+:*^-])", formula.text)
        sources = {name: name for name in columns if everything or name in used}
        for name in sorted(names.functions & set(sources)):
            raise SpecificationError(
                f"The factor {name!r} hides the function {name}() in {formula.text!r}. Rename the"
                " factor" + (", or write {x**2} in place of I(x**2)." if name == "I" else ".")
            )
        return sources

    def _check_size(self, terms: Any, points: int) -> None:
        sizes = {
            f"C({alias})": len(self.levels.get(name, "x")) for alias, name in self._sources.items()
        }
        sizes |= {alias: len(self.levels.get(name, "x")) for alias, name in self._sources.items()}
        columns = sum(
            math.prod(max(1.0, sizes.get(factor.expr, 1) - 1.0) for factor in term.factors)
            for term in terms
        )
        check_parameters(columns)
        check_regressors(points, columns)

    def _attempt(self, action: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return action()
        except DesignError:
            raise
        except Exception as error:
            raise unreadable(self.formula.restore(self.formula.text), error) from error

    def _floats(self, matrix: Any) -> Array:
        found = np.asarray(matrix)
        if found.dtype.kind == "c":
            raise SpecificationError(f"The formula {self.formula.text!r} gives complex numbers.")
        return np.asarray(self._attempt(lambda: found.astype(float, copy=False)))

    def _data(self, table: pd.DataFrame) -> pd.DataFrame:
        columns = {}
        for alias, name in self._sources.items():
            if name not in table.columns:
                raise unknown("column", name, list(table.columns), ", which the model needs")
            columns[alias] = (self._category if name in self.levels else self._number)(table, name)
        return pd.DataFrame(columns, index=table.index, copy=False)

    def _number(self, table: pd.DataFrame, name: str) -> Array:
        if not is_numeric(table[name]):
            raise SpecificationError(
                f"{name!r} is a numeric factor, but here it holds"
                f" {listing(map(show, table[name].unique()), 4)}."
            )
        values = table[name].to_numpy(dtype=float, na_value=np.nan)
        if name in self.ranges:
            lo, hi = self.ranges[name]
            return np.asarray((2 * values - lo - hi) / ((hi - lo) or 1.0))
        return np.asarray(values)

    def _category(self, table: pd.DataFrame, name: str) -> pd.Series:
        column, levels = table[name], self.levels[name]
        if (strange := ~column.isin(levels).to_numpy()).any():
            at = int(strange.argmax())
            if pd.isna(column.iloc[at]):
                raise SpecificationError(f"{name!r} is missing (NaN) at {candidate(table, at)}.")
            raise unknown("level", column.iloc[at], list(levels), f" of {name!r} in the space")
        if isinstance(levels, pd.Categorical):
            return column.astype(levels.remove_unused_categories().dtype)
        if column.dtype.kind in "mM":
            return column.astype(pd.CategoricalDtype(sorted(levels)))
        return column.astype(levels.dtype)

    def matrix(self, table: pd.DataFrame) -> Array:
        """The model matrix at other points."""
        data, context = self._data(table), self.formula.context
        return self._floats(
            self._attempt(lambda: self._spec.get_model_matrix(data, context=context))
        )
