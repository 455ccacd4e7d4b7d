"""Convert a column of cells to numbers or to text. What is ambiguous is an error, not a guess."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.errors import SpecificationError

Cell: TypeAlias = str | int | float | datetime.date | datetime.time | datetime.timedelta
"""The content of a cell: always text in a CSV file, but typed in a workbook. An empty one is ""."""

MAX_INTEGER_LENGTH = 18
"""A longer integer might not fit in 64 bits, and is read as a float."""

_GAPS = "'’ \u00a0\u202f\u2009"
"""The apostrophes and spaces that may separate groups of three digits."""

_NUMBER_LIKE = re.compile(rf"[-+−]?[\d.,{_GAPS}]*\d[.,]?(?:[eE][-+]?\d+)?")


class NumberStyle(NamedTuple):
    """How a file writes numbers. Without `thousands`, the other mark or a gap may group digits."""

    decimal: str
    thousands: str | None = None

    def read(self, cell: Cell) -> int | float | None:
        """Return the number in a cell, or None if it is not a number in this style."""
        if not isinstance(cell, str):
            return cell if isinstance(cell, int | float) and not isinstance(cell, bool) else None
        text = cell.replace("−", "-")
        marks = re.escape(self.thousands or _GAPS + ("," if self.decimal == "." else "."))
        point = re.escape(self.decimal)
        integer = rf"\d+|[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+"
        if not re.fullmatch(
            rf"[-+]?(?:(?:{integer})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?", text, re.ASCII
        ):
            return None
        text = re.sub(f"[{marks}]", "", text).replace(self.decimal, ".")
        is_integer = text.lstrip("+-").isdigit() and len(text) <= MAX_INTEGER_LENGTH
        return int(text) if is_integer else float(text)


def is_number_like(cell: Cell) -> bool:
    """Whether a cell looks like a number in some style, even a malformed one."""
    if isinstance(cell, str):
        return bool(_NUMBER_LIKE.fullmatch(cell))
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def number_style(
    columns: Sequence[Sequence[Cell]],
    delimiter: str | None,
    decimal: str | None,
    thousands: str | None,
) -> NumberStyle:
    """Find the decimal mark, from the options or from the cells that can be read in one way only.

    If no cell decides, and some number depends on the choice, that is an error.
    """
    if decimal is not None or thousands in (",", "."):
        return NumberStyle(decimal or ("." if thousands == "," else ","), thousands)
    point, comma = NumberStyle(".", thousands), NumberStyle(",", thousands)
    votes = {point: 0, comma: 0}
    unclear = None
    for column in columns:
        marked = [c for c in set(column) if isinstance(c, str) and ("," in c or "." in c)]
        for cell in sorted(filter(is_number_like, marked)):
            readings = point.read(cell), comma.read(cell)
            if readings.count(None) == 1:
                votes[comma if readings[0] is None else point] += 1
            elif readings[0] != readings[1] and ("," in cell or delimiter == ";"):
                unclear = unclear or cell
    if unclear and not any(votes.values()):
        raise SpecificationError(
            f"The number {unclear!r} could be {point.read(unclear)} or {comma.read(unclear)}."
            " Say which with decimal='.' or decimal=','."
        )
    return comma if votes[comma] > votes[point] else point


def typed_column(
    name: str, cells: Sequence[Cell], lines: Sequence[int], style: NumberStyle, as_text: bool
) -> Array | pd.Series:
    """Convert cells to numbers, booleans or text. Empty cells are missing values.

    `lines` holds the line number of each cell, for errors.
    """
    filled = [cell for cell in cells if cell != ""]
    if not as_text and filled:
        numbers = {cell: style.read(cell) for cell in set(filled)}
        non_numbers = [cell for cell in filled if numbers[cell] is None]
        if not non_numbers:
            return np.array([numbers.get(cell, np.nan) for cell in cells])
        if {str(cell).lower() for cell in cells} <= {"true", "false"}:
            return np.array([str(cell).lower() == "true" for cell in cells])
        if len(non_numbers) < len(filled) or any(map(is_number_like, non_numbers)):
            first = non_numbers[0]
            raise SpecificationError(
                f"The column {name!r} holds numbers, but line {lines[cells.index(first)]} has"
                f" {str(first)!r}. Correct or empty that cell; or pass categorical=[{name!r}] to"
                " read the column as text"
                + (", or decimal= and thousands=." if is_number_like(first) else ".")
            )
    return pd.Series([None if cell == "" else str(cell) for cell in cells]).infer_objects()
