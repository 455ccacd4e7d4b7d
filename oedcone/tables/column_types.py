"""Decide whether a column holds numbers, truth values, dates or labels, never by a silent guess."""

import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from oedcone.errors import SpecificationError, SpecificationWarning
from oedcone.tables.cells import MISSING_MARKS, UNIT, Style, amount, decimal_marks, is_number_like
from oedcone.tables.sheet import Column, Sheet
from oedcone.tables.spellings import as_date, loose
from oedcone.tracebacks import warn

MOST_LEVELS = 100
"""Checks that need not see every cell look at this many distinct ones."""


def typed(sheet: Sheet, column: Column) -> pd.Series:
    """The values of a column of which nothing is known but its cells and the keywords."""
    if column.cells is None:
        return pd.Series(column.values, name=column.name, copy=False)
    if column.name in sheet.listed("categorical") or not column.cells:
        return labels(column)
    if column.name in sheet.listed("numeric"):
        return numbers(sheet, without_marks(column), with_units=True)
    is_truth = all(str(cell).lower() in ("true", "false") for cell in column.cells)
    if is_truth and not column.is_empty.any():
        return column.spread([str(cell).lower() == "true" for cell in column.cells])
    # In a single column, a mark would be a row without any value.
    marked = without_marks(column) if len(sheet.columns) > 1 else column
    if (dates := _dates(sheet, marked)) is not None:
        return dates
    assert marked.cells is not None
    if not any(map(is_number_like, map(str, marked.cells))):
        _warn_of_amounts(marked)
        _warn_of_twins(column)
        return labels(column)
    return labels(column) if _is_marked_as_text(marked) else numbers(sheet, marked)


def labels(column: Column) -> pd.Series:
    """The cells as text."""
    return column.spread(list(map(str, column.cells or ())))


def without_marks(column: Column) -> Column:
    """A column of numbers without its marks for missing values."""
    return column.without(MISSING_MARKS)


def _is_marked_as_text(column: Column) -> bool:
    """Whether cells that look like numbers are labels: lots "01" and "02", or "1.1" and "1.10"."""
    texts = [str(cell) for cell in column.cells or ()]
    if all(re.fullmatch(r"\d+", text) for text in texts) and max(map(len, texts)) > 15:
        # A float would lose digits, and an integer column can hold neither these nor a gap.
        has_zeros = any(re.match(r"0\d", text) for text in texts)
        return has_zeros or bool(column.is_empty.any()) or max(int(t[:30]) for t in texts) >= 2**63
    if column.quoted == "no":
        return False
    if column.quoted == "alone":  # Unless the quotes only protect a comma.
        return not all(map(is_number_like, texts)) or not any("," in text for text in texts)
    values = [Style(".").read(text) for text in texts]
    has_zeros = any(re.match(r"0\d", text) for text in texts)
    has_twins = len(set(values)) < len(set(texts)) and all("." in text for text in texts)
    return None not in values and (has_zeros or has_twins)


def _dates(sheet: Sheet, column: Column) -> pd.Series | None:
    """Dates stay labels, as they are spelt, unless `dayfirst` says how to read them."""
    dayfirst = sheet.options.get("dayfirst")
    cells = column.cells or []
    if not cells or not all(
        as_date(cell, True) or as_date(cell, False) for cell in cells[:MOST_LEVELS]
    ):
        return None
    if dayfirst is None:
        return labels(column)
    moments = [as_date(cell, dayfirst) for cell in cells]
    if None in moments:
        raise SpecificationError(
            f"The column {column.name!r} holds dates, but"
            f" {sheet.where_is(column, moments.index(None))}, which is none with"
            f" dayfirst={dayfirst}."
        )
    return column.spread(list(moments))


def _warn_of_amounts(column: Column) -> None:
    """Say so if labels such as "5 mg" may have been meant as numbers."""
    cells = column.cells or []
    if len(cells) < 2 or not all(map(amount, cells)):
        return
    units = {part.unit for part in map(amount, cells) if part}
    is_spaced = all(" " in str(cell) for cell in cells)
    if is_spaced or len(units) == 1 or all(re.fullmatch(UNIT, unit) for unit in units):
        warn(
            f"The column {column.name!r} has amounts such as {cells[0]!r}, and was read as"
            f" categories. Pass numeric=[{column.name!r}] to read numbers, or"
            f" categorical=[{column.name!r}] to keep categories.",
            SpecificationWarning,
        )


def _warn_of_twins(column: Column) -> None:
    """Say so if two labels differ only in letter case, as "North" and "north" do."""
    seen: dict[str, object] = {}
    for cell in (column.cells or [])[:MOST_LEVELS]:
        twin = seen.setdefault(loose(cell), cell)
        if twin != cell and len(str(cell)) > 1:  # Single letters, as A and a, are often codes.
            warn(
                f"The column {column.name!r} has both {twin!r} and {cell!r}, which are two levels."
                f" Correct one of them, or pass categorical=[{column.name!r}] if both are meant.",
                SpecificationWarning,
            )
            return


def numbers(
    sheet: Sheet, column: Column, *, with_units: bool = False, decimal: str | None = None
) -> pd.Series:
    """The cells as numbers, or an error at the first that is none.

    `with_units` allows fractions, and one unit or sign of currency that is then dropped.
    """
    cells = list(column.cells or ())
    parts = [amount(cell) if with_units else None for cell in cells]
    spelt = [part.number if part else cell for part, cell in zip(parts, cells, strict=True)]
    style = Style(decimal or _decimal_mark(sheet, column, spelt), sheet.options.get("thousands"))
    values = [style.read(cell) for cell in spelt]
    if None in values:
        odd = values.index(None)
        remedy = ", or decimal= and thousands=" if is_number_like(str(cells[odd])) else ""
        remedy += f", or numeric=[{column.name!r}] to drop a unit" if amount(cells[odd]) else ""
        if column.values[0] == odd and not any(map(str.isdigit, str(cells[odd]))):
            remedy += ". If that row has names or units, pass header= or units=True"
        raise SpecificationError(
            f"The column {column.name!r} holds numbers, but {sheet.where_is(column, odd)}. Correct"
            f" or empty that cell; or pass missing=[{str(cells[odd])!r}] if it marks a missing"
            f" value, or categorical=[{column.name!r}] to read the column as text{remedy}."
        )
    units = [part.unit if part else "" for part in parts]
    first = next(filter(None, units), "")
    for j, unit in enumerate(units):
        # 5% beside 0.05 would be out by a factor of 100. A bare 0 is the same in any unit.
        if unit != first and (unit or ("%" in first and values[j] != 0)):
            raise SpecificationError(
                f"The column {column.name!r} is in {first!r}, but {sheet.where_is(column, j)}."
                " Give all its values in one unit."
            )
    found: list[object] = []
    for value, part in zip(values, parts, strict=True):
        assert value is not None
        value = value / part.denominator if part and part.denominator > 1 else value
        found.append(float(value) if abs(value) >= 2**63 else value)
    return column.spread(found) if found else column.spread([float("nan")])


def _decimal_mark(sheet: Sheet, column: Column, cells: Sequence[object]) -> str:
    """The mark that the keywords give, that the column proves, or that its neighbours prove."""
    decimal, thousands = sheet.options.get("decimal"), sheet.options.get("thousands")
    if decimal is not None or thousands in (",", "."):
        return decimal or ("." if thousands == "," else ",")
    proven, unclear = decimal_marks(cells, thousands)
    if len(proven) == 1:
        return proven.pop()
    votes: Counter[str] = Counter()
    for other in sheet.columns if proven or unclear else ():
        if other.cells is None:
            votes.update(other.decimal or "")
        elif other.name not in sheet.listed("categorical"):
            votes.update(decimal_marks(other.cells, thousands)[0])
    mark = "," if votes[","] > votes["."] else "."
    if proven or unclear is None:
        return mark
    readings = " or ".join(str(Style(one, thousands).read(unclear)) for one in ".,")
    doubt = f"The number {unclear!r} in {column.name!r} could be {readings}."
    if votes[","] == votes["."] and ("," in unclear or sheet.delimiter == ";"):
        raise SpecificationError(f"{doubt} Say which with decimal='.' or decimal=','.")
    if mark == "," and "." in unclear and sheet.delimiter != ";":
        warn(
            f"{doubt} It was read as the latter, since another column has decimal commas. To be"
            " sure, pass decimal='.' or decimal=','.",
            SpecificationWarning,
        )
    return mark
