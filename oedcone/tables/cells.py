"""From a column of cells to numbers or to text, never by a silent guess."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from oedcone.errors import SpecificationError

_GAPS = "'’ \u00a0\u202f\u2009"
_NUMBER_LIKE = re.compile(rf"[-+−]?[\d.,{_GAPS}]*\d[.,]?(?:[eE][-+]?\d+)?")


class Style(NamedTuple):
    """How a file writes numbers. Without `thousands`, the other mark or a gap may group digits."""

    decimal: str
    thousands: str | None = None

    def read(self, cell: Any) -> int | float | None:
        if not isinstance(cell, str):
            return cell if isinstance(cell, int | float) and not isinstance(cell, bool) else None
        text = cell.replace("−", "-")
        marks = re.escape(self.thousands or _GAPS + ("," if self.decimal == "." else "."))
        point = re.escape(self.decimal)
        whole = rf"\d+|[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+"
        if not re.fullmatch(
            rf"[-+]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?", text, re.ASCII
        ):
            return None
        text = re.sub(f"[{marks}]", "", text).replace(self.decimal, ".")
        return int(text) if text.lstrip("+-").isdigit() and len(text) < 19 else float(text)


def is_number_like(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_NUMBER_LIKE.fullmatch(cell))
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def number_style(
    columns: Sequence[Sequence[Any]],
    delimiter: str | None,
    decimal: str | None,
    thousands: str | None,
) -> Style:
    """The decimal mark that the cells prove; where they prove none but it matters, an error."""
    if decimal is not None or thousands in (",", "."):
        return Style(decimal or ("." if thousands == "," else ","), thousands)
    point, comma = Style(".", thousands), Style(",", thousands)
    votes, unclear = {point: 0, comma: 0}, None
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


def typed(
    name: str, cells: Sequence[Any], lines: Sequence[int], style: Style, as_text: bool
) -> Any:
    """A column of numbers, booleans or text. Empty cells are missing values."""
    filled = [cell for cell in cells if cell != ""]
    if not as_text and filled:
        numbers = {cell: style.read(cell) for cell in set(filled)}
        odd = [cell for cell in filled if numbers[cell] is None]
        if not odd:
            return np.array([numbers.get(cell, np.nan) for cell in cells])
        if {str(cell).lower() for cell in cells} <= {"true", "false"}:
            return np.array([str(cell).lower() == "true" for cell in cells])
        if len(odd) < len(filled) or any(map(is_number_like, odd)):
            raise SpecificationError(
                f"The column {name!r} holds numbers, but line {lines[cells.index(odd[0])]} has"
                f" {str(odd[0])!r}. Correct or empty that cell; or pass categorical=[{name!r}] to"
                " read the column as text"
                + (", or decimal= and thousands=." if is_number_like(odd[0]) else ".")
            )
    return pd.Series([None if cell == "" else str(cell) for cell in cells]).infer_objects()
