"""Find the name or level that a cell means, after a person or a spreadsheet has respelt it.

Each search tries a strict comparison first and looser ones after it. The first that finds anything
decides, and there is a match only if it finds exactly one.
"""

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from oedcone.core.linalg import EPS, Array
from oedcone.tables.cells import Style, clean

T = TypeVar("T")
Key = Callable[[object], Hashable]
"""Reduces a spelling to what a comparison looks at, or to None where it does not apply."""

SURE_DIGITS = 6
"""A number that agrees with one level to this many significant digits is that level."""

SHOWN_DECIMALS, SHOWN_DIGITS = 2, 3
"""Shorter numbers count as rounded only if a whole column is, to at least one of these."""

COINCIDENCE = 0.1
"""And only if settings off the list would all come so near to levels less often than this."""

_DATE = re.compile(
    r"(?:\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{1,2}[-. ]+[A-Za-z]{3,9}[-., ]+\d{2,4}"
    r"|[A-Za-z]{3,9}\.? \d{1,2},? \d{4})(?:[ T,]+\d{1,2}:\d\d.{0,20})?"
)
_EXCEL_EPOCH = pd.Timestamp("1899-12-30")
_TRUTHS = {"true": 1, "wahr": 1, "vrai": 1, "false": 0, "falsch": 0, "faux": 0}


def loose(cell: object) -> str:
    """Text without regard to letter case, runs of spaces, or µ against μ."""
    return " ".join(unicodedata.normalize("NFKC", clean(str(cell))).casefold().split())


def letters_only(cell: object) -> str | None:
    """The letters and digits alone, which is what R's read.csv leaves of a column's name."""
    return re.sub(r"[\W_]", "", loose(cell)) or None


def names_the_runs(name: str) -> bool:
    """Whether this is what people call the column of run numbers."""
    return letters_only(name) in ("run", "runno", "runnr", "runnumber", "runorder", "runid")


def names_a_summary(cell: object) -> bool:
    """Whether this is the label of a row of totals or the like, below a table."""
    words = "mean average avg median total sum sd stdev stddev min max mittelwert summe moyenne"
    return letters_only(cell) in words.split()


def as_number(cell: object) -> float | None:
    """The value of a label such as "01" or "TRUE", which a spreadsheet turns into a number."""
    text = loose(cell)
    if re.fullmatch(r"-?\d+,\d+", text):
        text = text.replace(",", ".")
    return _TRUTHS.get(text, Style(".").read(text))


def as_date(cell: object, dayfirst: bool) -> pd.Timestamp | None:
    """The moment that a cell spells, or None. A year in front always means year, month, day."""
    if isinstance(cell, datetime.date):
        return pd.Timestamp(cell)
    if not isinstance(cell, str) or not _DATE.fullmatch(cell):
        return None
    from dateutil.parser import parse

    parts = re.match(r"(\d+)[-/.](\d+)[-/.](\d+)", cell)
    if parts and len(parts[1]) == 4:
        dayfirst = False
    elif parts and (int(parts[2 if dayfirst else 1]) > 12 or len(parts[3]) not in (2, 4)):
        return None  # The parser would swap the day and the month in silence.
    try:
        # The name of a time zone, unlike an offset, is ambiguous.
        moment: datetime.datetime = parse(cell, dayfirst=dayfirst, ignoretz=cell[-2:].isalpha())
        return pd.Timestamp(moment)
    except (ValueError, OverflowError):
        return None


def as_serial_date(cell: object) -> pd.Timestamp | None:
    """A date that has lost its format, and shows as Excel's count of days."""
    days = as_number(cell)
    if days is None or not 1e4 < days < 1e5:
        return None
    return (_EXCEL_EPOCH + pd.Timedelta(days=days)).round("s")


class Spellings(Generic[T]):
    """Some names or levels, to be looked up under each of several keys in turn."""

    def __init__(self, known: Iterable[T], keys: Sequence[Key]) -> None:
        self._known = list(known)
        self._keys = keys
        self._tables: dict[int, dict[Hashable, list[T]]] = {}

    def fitting(self, cell: object, strictest: int = 0) -> list[T]:
        """Those that the cell may mean, by the first key from `strictest` on that finds any."""
        for j, key in enumerate(self._keys[strictest:], strictest):
            if j not in self._tables:
                self._tables[j] = defaultdict(list)
                for known in self._known:
                    self._tables[j][key(known)].append(known)
            if (reduced := key(cell)) is not None and (found := self._tables[j].get(reduced)):
                return found
        return []


def unrounded(values: Array, levels: Array) -> Array:
    """The values, with each that is a level but for rounding set to that level.

    `levels` is sorted. A value such as 0.2 beside the level 1/6 is a setting of its own.
    """
    levels = levels[np.isfinite(levels)]
    if len(levels) == 0:
        return values
    nearest = levels[
        np.searchsorted(levels[1:] / 2 + levels[:-1] / 2, values).clip(max=len(levels) - 1)
    ]
    noise = np.maximum(1e-14 * np.abs(nearest), 1e-12 * (levels[-1] - levels[0]))
    is_level = np.abs(values - nearest) <= noise
    others = np.isfinite(values) & ~is_level
    if not others.any():
        return np.where(is_level, nearest, values)
    distinct, which = np.unique(values[others], return_inverse=True)
    spelt = [np.format_float_scientific(value, trim="-").split("e") for value in np.abs(distinct)]
    digits = np.array([len(mantissa.replace(".", "")) for mantissa, _ in spelt])
    decimals = digits - 1 - np.array([int(exponent) for _, exponent in spelt])

    def rounds_one_level(places: Array) -> Array:
        half = 10.0 ** -places.clip(-300, 300).astype(float) / 2 + 4 * EPS * np.abs(distinct)
        above, below = (
            np.searchsorted(levels, distinct + half),
            np.searchsorted(levels, distinct - half),
        )
        return np.asarray(above - below == 1)

    def column_is_rounded(places: Array) -> bool:
        # Among many levels, any short number is near one.
        spacing = (levels[-1] - levels[0]) / len(levels) or abs(levels[0]) or 1.0
        chances = np.minimum(10.0 ** -places.clip(-300, 300).astype(float) / spacing, 1.0)
        return bool(rounds_one_level(places).all() and chances.prod() < COINCIDENCE)

    rounded = rounds_one_level(decimals) & (digits >= SURE_DIGITS)
    # A format drops trailing zeros, so the longest value shows how many decimals or digits it kept.
    if decimals.max() >= SHOWN_DECIMALS and digits.max() > 1:
        rounded |= column_is_rounded(np.full(len(distinct), decimals.max()))
    if digits.max() >= SHOWN_DIGITS and decimals.max() > 0:
        rounded |= column_is_rounded(decimals + digits.max() - digits)
    is_level[others] = rounded[which]
    return np.where(is_level, nearest, values)
