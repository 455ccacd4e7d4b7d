"""A file split into named columns of cells, whose types are still to be decided."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypedDict

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.errors import SpecificationError
from oedcone.tables.cells import Style, clean
from oedcone.tables.source import UNSAVED


class ReadOptions(TypedDict, total=False):
    """The keywords that say how to read a file. `Space.read` explains each of them."""

    encoding: str | None
    delimiter: str | None
    decimal: Literal[".", ","] | None
    thousands: str | None
    header: int | None
    sheet: str | int | None
    categorical: str | Iterable[str]
    numeric: str | Iterable[str]
    missing: str | Iterable[str]
    units: bool | None
    dayfirst: bool | None


class RunOptions(ReadOptions, total=False):
    """The keywords that say how to read a sheet of runs. `Space.read_runs` explains them."""

    response: str | None


@dataclass(frozen=True, eq=False)
class Column:
    """One column. Each distinct cell is looked at once, however many rows there are.

    If the parser converted the column, that is `values`, and there are no `cells`. Otherwise
    `values` holds each row's place in `cells`, or −1 where the row is empty. `raw` has those cells
    as they were before trimming.
    """

    name: str
    values: Array
    cells: list[object] | None = None
    raw: list[object] = field(default_factory=list)
    decimal: str | None = None
    """The decimal mark that the parsed numbers prove, if they do."""
    quoted: Literal["no", "like the others", "alone"] = "no"
    """Whether the file marks the cells as text, and whether it leaves other numbers unmarked."""

    @classmethod
    def of(cls, name: str, column: pd.Series, missing: Sequence[str] = ()) -> "Column":
        """Take in parsed numbers, or anything else. Cells in `missing` count as empty."""
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "if" and not missing:
            return cls(name, column.to_numpy())
        is_coded = isinstance(column.dtype, pd.CategoricalDtype)
        try:
            codes, distinct = (column if is_coded else column.astype(object)).factorize()
        except TypeError:  # Cells such as lists, which can only be notes.
            codes, distinct = column.map(str).factorize()
        raw = distinct.tolist()
        cells = [clean(cell) if isinstance(cell, str) else cell for cell in raw]
        # A workbook holds a mark such as -99 as a number.
        as_numbers = [value for value in map(Style(".").read, missing) if value is not None]
        return cls(name, codes, cells, raw).without(["", *missing, *as_numbers])

    @property
    def is_empty(self) -> Array:
        """For each row, whether it has nothing in this column."""
        return np.asarray(pd.isna(self.values) if self.cells is None else self.values < 0)

    def without(self, gone: Iterable[object]) -> "Column":
        """The column with the cells in `gone` emptied."""
        is_gone = frozenset(gone).__contains__
        return self._keeping(~np.fromiter(map(is_gone, self.cells or ()), bool))

    def take(self, rows: Array) -> "Column":
        """The column in some of its rows."""
        shorter = replace(self, values=self.values[rows])
        if self.cells is None:
            return shorter
        return shorter._keeping(np.isin(np.arange(len(self.cells)), shorter.values))

    def _keeping(self, kept: Array) -> "Column":
        if self.cells is None or kept.all():
            return self
        places = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        cells, raw = ([x[j] for j in np.flatnonzero(kept)] for x in (self.cells, self.raw))
        return replace(self, values=places[self.values], cells=cells, raw=raw)

    def spread(self, meanings: "pd.Series | list[object]") -> pd.Series:
        """A value for each row, given one for each of `cells`. Empty rows are missing."""
        known = pd.Series(meanings, dtype=None if len(meanings) else object).infer_objects()
        return pd.Series(known.array.take(self.values, allow_fill=True), name=self.name)


@dataclass(frozen=True, eq=False)
class Sheet:
    """The columns of a file or a table, and how to point to one of its rows in a message."""

    columns: list[Column]
    options: ReadOptions
    locate: Callable[[int], str]
    delimiter: str | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, options: ReadOptions) -> "Sheet":
        """A table that the user passed in place of a file."""
        missing = as_list(options.get("missing", ()))
        columns = [Column.of(str(name), cells, missing) for name, cells in table.items()]
        return cls(columns, options, lambda row: f"row {row}")

    def take(self, keep: Array) -> "Sheet":
        """The rows that are marked in `keep`, still located where they were."""
        if keep.all():
            return self
        rows = np.flatnonzero(keep)
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, locate=lambda row: self.locate(int(rows[row])))

    def check_computed(self, column: Column) -> None:
        """Refuse a column that we need if it has a formula without a value."""
        for cell in [column.name, *(column.cells or ())] if self.delimiter is None else ():
            if isinstance(cell, str) and cell.startswith(UNSAVED[0]):
                raise SpecificationError(
                    f"The formula in {cell[1:]} has no saved value. Open and save the file in a"
                    " spreadsheet first."
                )

    def where_is(self, column: Column, cell: int) -> str:
        """The first place of a column's cell, as in "line 4 has 'failed'"."""
        assert column.cells is not None
        return (
            f"{self.locate(int(np.argmax(column.values == cell)))} has {str(column.cells[cell])!r}"
        )

    def listed(self, option: Literal["categorical", "numeric", "missing"]) -> list[str]:
        """The value of a keyword that takes one string or several."""
        return as_list(self.options.get(option, ()))


def as_list(given: str | Iterable[str]) -> list[str]:
    """One string or several, as a list."""
    return [given] if isinstance(given, str) else list(given)
