"""Turn a formula into a model matrix, with the formulaic package.

A formula is fitted once, to the candidates. That fixes the levels of each category, the ranges for
coding, and the state of transforms such as center(x), so that the columns mean the same at any
other points.
"""

import math
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.display.wording import candidate, listing, show, unknown
from oedcone.errors import DesignError, SpecificationError
from oedcone.language.arguments import caller_variables
from oedcone.language.models.formula_checks import check_expansion, formula_error, read_formula
from oedcone.language.quantities import is_numeric
from oedcone.language.size_limits import check_parameters, check_regressors

if TYPE_CHECKING:
    from formulaic import ModelMatrix
    from formulaic.parser.types import Term


def _exp10(x: Array) -> Array:
    return 10.0**x  # formulaic's own raises x to the tenth power.


_EXTRA_NAMES: dict[str, object] = {
    "exp10": _exp10,
    "pi": math.pi,
    **{name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "tanh", "abs")},
}
"""What every formula may use, beside formulaic's own transforms."""

_BUILTINS = ("min", "max", "float", "int")
"""The built-in names that a formula may pass as arguments without their being taken for factors."""

_DOT = re.compile(r"(^|[\s(+:*])\.($|[\s)+:*^-])")
"""A dot on its own, which in a formula stands for all the columns."""

_LEVEL_OR_STAND_IN = re.compile(r"\[.*?\](?=:|$)|_f\d+_")
"""A level in brackets is matched whole, so that text in it is never taken for a stand-in name."""


def stand_in_names(columns: Iterable[str]) -> dict[str, str]:
    """Map names that are safe in a formula to these columns, whose own names may be any text."""
    return {f"_f{j}_": name for j, name in enumerate(columns)}


class Formula:
    """A checked formula, with those of the user's functions and constants that it mentions.

    A formula that we wrote ourselves has `aliases`, from `stand_in_names`.
    """

    def __init__(self, text: str, aliases: Mapping[str, str] | None = None) -> None:
        from formulaic.transforms import TRANSFORMS

        self.text, self.names = read_formula(text)
        self.aliases = dict(aliases or {})
        wanted = (self.names.variables | self.names.functions) - set(TRANSFORMS)
        self.context = _EXTRA_NAMES | {
            name: value
            for name, value in caller_variables(wanted).items()
            if callable(value) or isinstance(value, numbers.Number | ModuleType | list | tuple)
        }

    def with_column_names(self, label: str) -> str:
        """Replace the stand-in names in a label by the names of their columns."""
        if not self.aliases:
            return label
        return _LEVEL_OR_STAND_IN.sub(lambda match: self.aliases.get(match[0], match[0]), label)


class FittedFormula:
    """A formula fitted to the candidates in `table`. `coded` maps numeric factors to [−1, 1].

    `levels` holds the levels of each categorical factor, `coded_ranges` the range of each coded
    one, and `candidate_matrix` the model matrix of the candidates. `parameters`, `terms` and
    `factors` are as in `FittedModel`.
    """

    def __init__(self, formula: Formula, table: pd.DataFrame, coded: bool) -> None:
        self._formula = formula
        self._column_of = _columns_by_name(formula, list(table.columns))
        self.factors = tuple(dict.fromkeys(self._column_of.values()))
        inside_c = {self._column_of.get(name) for name in formula.names.categorical}
        self.levels = {
            name: table[name].dropna().unique()
            for name in self.factors
            if name in inside_c or not is_numeric(table[name])
        }
        self.coded_ranges = {
            name: (float(table[name].min()), float(table[name].max()))
            for name in self.factors
            if coded and name not in self.levels
        }

        matrix = self._fit(self._prepared_columns(table))
        self._model_spec = matrix.model_spec
        self.parameters = tuple(map(formula.with_column_names, self._model_spec.column_names))
        self.terms = {
            formula.with_column_names(str(term)): list(positions)
            for term, positions in self._model_spec.term_indices.items()
        }
        if not self.parameters:
            raise SpecificationError(f"The formula {formula.text!r} has no terms.")
        self.candidate_matrix = self._as_floats(matrix)

    def model_matrix(self, table: pd.DataFrame) -> Array:
        """Evaluate the same columns at other points."""
        data = self._prepared_columns(table)
        with self._blaming_the_formula():
            matrix = self._model_spec.get_model_matrix(data, context=self._formula.context)
        return self._as_floats(matrix)

    def _fit(self, data: pd.DataFrame) -> "ModelMatrix":
        """Expand the formula and evaluate it, with a check of the size before each step."""
        import formulaic

        check_expansion(self._formula.text, len(self._column_of))
        meaning_of_dot = {"__formulaic_variables_available__": list(data.columns)}
        with self._blaming_the_formula():
            terms = formulaic.Formula.from_spec(self._formula.text, context=meaning_of_dot)
        self._check_size(terms, len(data))
        with self._blaming_the_formula():
            # A frame is assembled column by column, several times faster than formulaic's array.
            return terms.get_model_matrix(
                data, output="pandas", na_action="ignore", context=self._formula.context
            )

    def _check_size(self, terms: Iterable["Term"], points: int) -> None:
        """Refuse a matrix that would be too large. A category of k levels has k − 1 columns."""
        widths = {}
        for name, column in self._column_of.items():
            if column in self.levels:
                widths[name] = widths[f"C({name})"] = max(1.0, len(self.levels[column]) - 1.0)
        columns = sum(
            math.prod(widths.get(factor.expr, 1.0) for factor in term.factors) for term in terms
        )
        check_parameters(columns)
        check_regressors(points, columns)

    @contextmanager
    def _blaming_the_formula(self) -> Iterator[None]:
        """Report a failure in formulaic, or in the code of a term, as a fault of the formula."""
        try:
            with np.errstate(all="ignore"):
                yield
        except DesignError:
            raise
        except Exception as error:
            text = self._formula.with_column_names(self._formula.text)
            raise formula_error(text, error) from error

    def _as_floats(self, matrix: "ModelMatrix") -> Array:
        array = np.asarray(matrix)
        if array.dtype.kind == "c":
            raise SpecificationError(f"The formula {self._formula.text!r} gives complex numbers.")
        with self._blaming_the_formula():
            return array.astype(float, copy=False)

    def _prepared_columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """Check, type and code the factors, and give them the names that the formula uses."""
        prepared: dict[str, Array | pd.Series] = {}
        for name, column in self._column_of.items():
            if column not in table.columns:
                raise unknown("column", column, list(table.columns), ", which the model needs")
            if column in self.levels:
                prepared[name] = self._categorical_column(table, column)
            else:
                prepared[name] = self._numeric_column(table, column)
        return pd.DataFrame(prepared, index=table.index, copy=False)

    def _numeric_column(self, table: pd.DataFrame, name: str) -> Array:
        """Return a numeric factor as floats, coded if that was asked for."""
        if not is_numeric(table[name]):
            raise SpecificationError(
                f"{name!r} is a numeric factor, but here it holds"
                f" {listing(map(show, table[name].unique()), 4)}."
            )
        values = table[name].to_numpy(dtype=float, na_value=np.nan)
        if name in self.coded_ranges:
            low, high = self.coded_ranges[name]
            return np.asarray((2 * values - low - high) / ((high - low) or 1.0))
        return np.asarray(values)

    def _categorical_column(self, table: pd.DataFrame, name: str) -> pd.Series:
        """Return a category in the type that it has in the space, and refuse any new level."""
        column = table[name]
        levels = self.levels[name]
        is_unknown = ~column.isin(levels).to_numpy()
        if is_unknown.any():
            at = int(is_unknown.argmax())
            if pd.isna(column.iloc[at]):
                raise SpecificationError(f"{name!r} is missing (NaN) at {candidate(table, at)}.")
            raise unknown("level", column.iloc[at], list(levels), f" of {name!r} in the space")
        if isinstance(levels, pd.Categorical):
            return column.astype(levels.remove_unused_categories().dtype)
        if column.dtype.kind in "mM":  # Durations and dates.
            return column.astype(pd.CategoricalDtype(sorted(levels)))
        return column.astype(levels.dtype)


def _columns_by_name(formula: Formula, columns: list[str]) -> dict[str, str]:
    """Find the column that each name in the formula stands for, and refuse unknown names."""
    from formulaic.transforms import TRANSFORMS

    if formula.aliases:
        return formula.aliases
    names = formula.names
    known_in_code = {*columns, *formula.context, *TRANSFORMS, *_BUILTINS}
    missing = (names.factors - {*columns, "."}) | (names.variables - known_in_code)
    if missing:
        raise unknown("factor", min(missing), columns, f" for the formula {formula.text!r}")
    mentioned = names.factors | names.variables
    has_dot = _DOT.search(formula.text)
    used = [name for name in columns if has_dot or name in mentioned]
    hidden_functions = names.functions.intersection(used)
    if hidden_functions:
        name = min(hidden_functions)
        alternative = ", or write {x**2} in place of I(x**2)" if name == "I" else ""
        raise SpecificationError(
            f"The factor {name!r} hides the function {name}() in {formula.text!r}. Rename the"
            f" factor{alternative}."
        )
    return {name: name for name in used}
