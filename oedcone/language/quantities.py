"""A number or a condition per candidate: from a string, an array or a function of the table."""

import copy
import difflib
import re
from typing import Any

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.display.wording import candidate, show, unknown
from oedcone.errors import DesignError, SpecificationError
from oedcone.language.arguments import caller_variables

_COMPARED = re.compile(r"""(?:`([^`]+)`|(\w+))\s*[=!]=\s*(['"])(.*?)\3""")


def is_numeric(column: pd.Series) -> bool:
    """Whether a column counts as numbers; text, booleans and categoricals are categories."""
    return bool(column.dtype.kind in "iuf")


def floated(table: pd.DataFrame) -> pd.DataFrame:
    """A copy with numbers as float64, so that powers and products of integers cannot overflow."""
    return table.astype({name: float for name in table.columns if is_numeric(table[name])})


class Quantity:
    """What the user wrote for a per-candidate quantity. `@name` in a string is fixed now."""

    def __init__(self, given: Any, text: str | None = None) -> None:
        self.text = text or show(given)
        self.scope: dict[str, Any] = {}
        if isinstance(given, str):
            found = caller_variables(re.findall(r"@([^\W\d]\w*)", given))
            plain = (list, dict, set, np.ndarray)
            self.scope = {k: copy.copy(v) if isinstance(v, plain) else v for k, v in found.items()}
        elif not callable(given):
            try:
                given = np.array(given)
            except ValueError:
                raise SpecificationError(f"{self.text} is not one value per candidate.") from None
        self.given = given

    @property
    def is_listed(self) -> bool:
        """Whether it is an array, which says nothing of points that are not candidates."""
        return isinstance(self.given, np.ndarray) and self.given.ndim > 0

    def values(self, table: pd.DataFrame) -> Array:
        """One value per row of the table."""
        values = np.asarray(self.evaluate(table))
        if values.ndim == 0:
            return np.full(len(table), values)
        if values.shape != (len(table),):
            raise SpecificationError(
                f"{self.text} has shape {values.shape}, but one value for each of {len(table):,}"
                " points is needed."
                + (" Use a string or a function for points off the list." if self.is_listed else "")
            )
        return values

    def evaluate(self, table: pd.DataFrame) -> Any:
        """Whatever the string or function gives, of any shape."""
        given = self.given
        if isinstance(given, np.ndarray):
            return given
        if isinstance(given, str) and given in table.columns:
            return table[given]
        try:
            with np.errstate(all="ignore"):
                if not isinstance(given, str):
                    return given(table.copy())
                used = floated(table[[name for name in table.columns if name in given]])
                found = used.eval(given, engine="python", local_dict=self.scope, global_dict={})
        except DesignError:
            raise
        except Exception as error:
            named = re.search(r"'([^']*)'[^']*$", str(error))
            missing = isinstance(error, KeyError | pd.errors.UndefinedVariableError) or (
                "'DataFrame' object has no attribute" in str(error)
            )
            if missing and named and "local variable" not in str(error):
                name = named[1].removeprefix("BACKTICK_QUOTED_STRING_")
                raise unknown("column", name, list(table.columns), f" for {self.text}") from None
            raise SpecificationError(f"{self.text} cannot be evaluated: {error}") from error
        if isinstance(found, pd.DataFrame):
            raise SpecificationError(f"{self.text} is an assignment. To compare, write ==.")
        return found

    def numbers(self, table: pd.DataFrame) -> Array:
        """Finite floats."""
        values = self.values(table)
        try:
            if values.dtype.kind not in "biufO" or isinstance(values[0], str):
                raise TypeError
            values = values.astype(float)
        except (TypeError, ValueError):
            raise SpecificationError(
                f"{self.text} must give real numbers, but gives {show(values[0])}."
            ) from None
        if not np.isfinite(values).all():
            at = int(np.argmin(np.isfinite(values)))
            raise SpecificationError(f"{self.text} is {values[at]} at {candidate(table, at)}.")
        return values

    def check_levels(self, table: pd.DataFrame) -> None:
        """Refuse a comparison with a misspelt level, which would be false in silence."""
        found = _COMPARED.findall(self.given) if isinstance(self.given, str) else []
        for name, level in ((quoted or plain, level) for quoted, plain, _, level in found):
            if name in table.columns and not (table[name] == level).any():
                levels = [str(known) for known in table[name].unique()]
                if table[name].dtype.kind != "M" and difflib.get_close_matches(
                    level.lower(), map(str.lower, levels), 1, 0.8
                ):
                    raise unknown(
                        "level", level, list(table[name].unique()), f" of {name!r} for {self.text}"
                    )

    def mask(self, table: pd.DataFrame) -> Array:
        """Booleans."""
        values = self.values(table)
        if values.dtype != bool:
            odd = ~pd.Series(values).isin([0, 1]).to_numpy()
            if odd.any():
                at = int(odd.argmax())
                raise SpecificationError(
                    f"{self.text} must be a condition, but is {show(values[at])} at"
                    f" {candidate(table, at)}."
                )
        return values.astype(bool)
