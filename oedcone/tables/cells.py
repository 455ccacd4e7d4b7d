"""What a cell spells: a number in some style, an amount with a unit, a missing value, or text."""

import re
import unicodedata
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

MISSING_MARKS = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", ".")
"""How R, Excel, NumPy, databases and NONMEM write a missing value in a column of numbers."""

_BASE_UNIT = r"[pnuµμmcdkM]?(?:g|[lL]|m|s|mol|M|Pa|bar|Hz|V|W|J|N|U)|h|hrs?|min|sec|d|K|rpm|ppm|eq"
_NAMED_UNIT = r"%|[wv]t%|mol%|(?:°|deg ?)[CF]?|psi|atm|IU|(?:second|minute|hour|day|week|year)s?"
_ONE_UNIT = rf"(?:{_BASE_UNIT}|{_NAMED_UNIT}|[$€£¥]|EUR|USD)[23²³]?"
UNIT = rf"(?:{_ONE_UNIT}|1(?=/))(?:[/·*]{_ONE_UNIT})*"
"""The common units of a laboratory. Any other needs a keyword."""

LONGEST_NUMBER = 300
"""A longer run of digits is no number: it would overflow a float."""

_GAPS = "'’ \u00a0\u202f\u2009"
"""Apostrophes and spaces, which may group digits whatever the decimal mark is."""

_NUMBER_LIKE = re.compile(
    rf"[-+−]?(?:[\d.,{_GAPS}]{{0,{LONGEST_NUMBER}}}\d[.,]?(?:[eE][-+]?\d+)?|[iI]nf)"
)
_AMOUNT = re.compile(
    r"([-+−]?)([$€£¥]?)\s*([-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?)(?:/(\d+))?(\s*(?:[^\d\s].{0,19})?)"
)
_FORMULA = re.compile(r"'*(?:[=@]|[-+\t\r].)", re.DOTALL)
"""What a spreadsheet would run as a formula, after any apostrophes."""


class Style(NamedTuple):
    """How numbers are written. Without `thousands`, the other mark or a gap may group digits."""

    decimal: str
    thousands: str | None = None

    def read(self, cell: object) -> int | float | None:
        """The number that a cell holds or spells in this style, or None."""
        if not isinstance(cell, str):
            return cell if isinstance(cell, int | float) and not isinstance(cell, bool) else None
        text = cell.replace("−", "-")
        if text.lstrip("+-") in ("inf", "Inf") and len(text) <= 4:
            return float(text)
        number, grouping = _patterns(self)
        if len(text) > LONGEST_NUMBER or not number.fullmatch(text):
            return None
        text = grouping.sub("", text).replace(self.decimal, ".")
        return int(text) if text.lstrip("+-").isdigit() else float(text)


@cache
def _patterns(style: Style) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """A whole number or decimal in this style, and a mark that groups its digits."""
    marks = re.escape(style.thousands or _GAPS + ("," if style.decimal == "." else "."))
    point = re.escape(style.decimal)
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+"
    number = rf"[-+]?(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"
    return re.compile(number, re.ASCII), re.compile(f"[{marks}]")


def decimal_marks(cells: Iterable[object], thousands: str | None) -> tuple[set[str], str | None]:
    """The decimal marks that some cell proves, and a cell that could be read with either."""
    point, comma = Style(".", thousands), Style(",", thousands)
    proven, unclear = set(), None
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            with_point, with_comma = point.read(cell), comma.read(cell)
            if (with_point is None) != (with_comma is None):
                proven.add("," if with_point is None else ".")
            elif with_point != with_comma and (
                unclear is None or ("," in cell and "," not in unclear)
            ):
                unclear = cell
    return proven, unclear


class Amount(NamedTuple):
    """A cell such as "5 mg", "$120.5" or "1/3", in parts."""

    number: str
    denominator: int
    unit: str


def amount(cell: object) -> Amount | None:
    """The parts of a number with a unit or of a fraction; None for anything else."""
    found = _AMOUNT.fullmatch(cell) if isinstance(cell, str) and len(cell) < 60 else None
    if found is None or is_number_like(found[0]):
        return None
    if int(found[4] or 1) == 0 or re.match(r"[-–/:+.,]", found[5].strip()):  # A range, or a date.
        return None
    return Amount(found[1] + found[3], int(found[4] or 1), found[2] + found[5].strip())


def is_number_like(cell: str) -> bool:
    """Whether a cell could be a number in some style."""
    return _NUMBER_LIKE.fullmatch(cell) is not None


def is_missing_mark(cell: str) -> bool:
    """Whether a cell would stand for a missing value in a column of numbers."""
    return cell in MISSING_MARKS


def clean(text: str) -> str:
    """Text without outer spaces or invisible marks, and with its accents composed."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\u200b", ""))
    return text.strip().replace("\r\n", "\n")


def escape_formula(text: str) -> str:
    """Put an apostrophe before CSV text that a spreadsheet would run."""
    return f"'{text}" if _FORMULA.match(text) else text


def unescape_formula(text: str) -> str:
    """Undo `escape_formula`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
