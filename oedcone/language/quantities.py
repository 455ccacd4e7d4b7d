"""A number or a condition per candidate: from a string, an array or a function of the table."""

import copy
import difflib
import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oedcone.core.linalg import Array
from oedcone.display.wording import candidate, show, unknown
from oedcone.errors import DesignError, SpecificationError
from oedcone.language.arguments import REAL_KINDS, caller_variables

MISSPELLING_SIMILARITY = 0.8
"""How alike, from 0 to 1, an absent level must be to a present one to count as a misspelling.

It is high because a condition may rightly name a level that this space does not have.
"""

_VARIABLE = re.compile(r"@([^\W\d]\w*)")
_COMPARISON_WITH_LEVEL = re.compile(
    r"""
    (?: `(?P<odd_name>[^`]+)` | (?P<name>\w+) )
    \s* [=!]= \s*
    (?P<quote>['"]) (?P<level>.*?) (?P=quote)
    """,
    re.VERBOSE,
)
_LAST_QUOTED_NAME = re.compile(r"'([^']*)'[^']*$")


def is_numeric(column: pd.Series) -> bool:
    """Whether a column counts as numbers; text, booleans and categoricals are categories."""
    return bool(column.dtype.kind in "iuf")


class Quantity:
    """What the user wrote for a number or a condition per candidate, ready to be evaluated.

    `given` is a string for `DataFrame.eval`, a function of the table, or values by position.
    `text` stands for it in messages. Arrays, and the variables that a string mentions as `@name`,
    are captured at once, so that later changes to them do not change the problem.
    """

    given: str | Array | Callable[..., object]

    def __init__(self, given: object, text: str | None = None) -> None:
        self.text = text or show(given)
        self._variables = _captured_variables(given) if isinstance(given, str) else {}
        if isinstance(given, str) or callable(given):
            self.given = given
        else:
            try:
                self.given = np.array(given)
            except ValueError:
                raise SpecificationError(f"{self.text} is not one value per candidate.") from None

    @property
    def is_array(self) -> bool:
        """Whether it is an array, which says nothing of points that are not candidates."""
        return isinstance(self.given, np.ndarray) and self.given.ndim > 0

    def evaluate(self, table: pd.DataFrame) -> object:
        """Give whatever the string or the function gives on this table, of any shape."""
        given = self.given
        if isinstance(given, np.ndarray):
            return given
        if isinstance(given, str) and given in table.columns:
            return table[given]
        try:
            with np.errstate(all="ignore"):
                if not isinstance(given, str):
                    return given(table.copy())
                found = _evaluate_string(given, table, self._variables)
        except DesignError:
            raise
        except Exception as error:
            column = _missing_column(error)
            if column is not None:
                raise unknown("column", column, list(table.columns), f" for {self.text}") from None
            raise SpecificationError(f"{self.text} cannot be evaluated: {error}") from error
        if isinstance(found, pd.DataFrame):
            raise SpecificationError(f"{self.text} is an assignment. To compare, write ==.")
        return found

    def values(self, table: pd.DataFrame) -> Array:
        """Give one value, of any type, for each row of the table."""
        values = np.asarray(self.evaluate(table))
        if values.ndim == 0:
            return np.full(len(table), values)
        if values.shape != (len(table),):
            hint = " Use a string or a function for points off the list." if self.is_array else ""
            raise SpecificationError(
                f"{self.text} has shape {values.shape}, but one value for each of {len(table):,}"
                f" points is needed.{hint}"
            )
        return values

    def numbers(self, table: pd.DataFrame) -> NDArray[np.float64]:
        """Give one finite number for each row of the table."""
        values = self.values(table)
        try:
            if values.dtype.kind not in REAL_KINDS or isinstance(values[0], str):
                raise TypeError
            values = values.astype(float)
        except (TypeError, ValueError):
            raise SpecificationError(
                f"{self.text} must give real numbers, but gives {show(values[0])}."
            ) from None
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise SpecificationError(f"{self.text} is {values[row]} at {candidate(table, row)}.")
        return values

    def mask(self, table: pd.DataFrame) -> NDArray[np.bool_]:
        """Say for each row of the table whether it meets the condition. 0 and 1 count too."""
        values = self.values(table)
        if values.dtype != bool:
            invalid = ~pd.Series(values).isin([0, 1]).to_numpy()
            if invalid.any():
                row = int(invalid.argmax())
                raise SpecificationError(
                    f"{self.text} must be a condition, but is {show(values[row])} at"
                    f" {candidate(table, row)}."
                )
        return values.astype(bool)

    def check_levels(self, table: pd.DataFrame) -> None:
        """Refuse a comparison with a misspelt level, which would silently be false everywhere."""
        if not isinstance(self.given, str):
            return
        for comparison in _COMPARISON_WITH_LEVEL.finditer(self.given):
            name = comparison["odd_name"] or comparison["name"]
            level = comparison["level"]
            if name in table.columns and _is_misspelt(level, table[name]):
                levels = list(table[name].unique())
                raise unknown("level", level, levels, f" of {name!r} for {self.text}")


def _captured_variables(source: str) -> dict[str, object]:
    """Look up each `@name` in the user's code, and copy the values that could change in place."""
    variables = caller_variables(_VARIABLE.findall(source))
    return {
        name: copy.copy(value) if isinstance(value, list | dict | set | np.ndarray) else value
        for name, value in variables.items()
    }


def _evaluate_string(source: str, table: pd.DataFrame, variables: dict[str, object]) -> object:
    """Evaluate with numbers as floats, so that powers and products of integers cannot overflow."""
    mentioned = table[[name for name in table.columns if name in source]]
    as_floats = {name: float for name in mentioned.columns if is_numeric(mentioned[name])}
    return mentioned.astype(as_floats).eval(
        source, engine="python", local_dict=variables, global_dict={}
    )


def _missing_column(error: Exception) -> str | None:
    """Read from an error of pandas which column was not found, if that is what went wrong."""
    message = str(error)
    is_lookup = (
        isinstance(error, KeyError | pd.errors.UndefinedVariableError)
        or "'DataFrame' object has no attribute" in message
    )
    is_variable = "local variable" in message  # This is what pandas calls an `@name`.
    quoted = _LAST_QUOTED_NAME.search(message)
    if not is_lookup or is_variable or quoted is None:
        return None
    return quoted[1].removeprefix("BACKTICK_QUOTED_STRING_")


def _is_misspelt(level: str, column: pd.Series) -> bool:
    """Whether the column lacks this level, but has one that is spelt much like it."""
    is_date = column.dtype.kind == "M"  # Different dates are spelt much alike.
    if (column == level).any() or is_date:
        return False
    known = [str(present).lower() for present in column.unique()]
    return bool(difflib.get_close_matches(level.lower(), known, n=1, cutoff=MISSPELLING_SIMILARITY))
