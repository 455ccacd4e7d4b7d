"""Read a table from CSV, TSV or Excel as people save them. Nothing in a file is evaluated."""

import os
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from oedcone.core.arguments import check_choice, check_count
from oedcone.display.wording import listing, unknown
from oedcone.errors import SpecificationError
from oedcone.tables.cells import Cell, is_number_like, number_style, typed_column
from oedcone.tables.decoding import Lines, decode, read_delimited, read_worksheet

OPTIONS = ("encoding", "delimiter", "decimal", "thousands", "header", "sheet", "categorical")

XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
"""The first bytes of an old Excel file, and of a new one with a password."""

XLSX_SIGNATURE = b"PK\x03\x04"
"""The first bytes of a zip archive, which an .xlsx file is."""

SHOWN_CELLS = 4
"""An error quotes this many cells of a bad row, which are enough to recognise it."""


class FileContents(NamedTuple):
    """A file as it was at one moment, with its name for messages."""

    name: str
    data: bytes

    @classmethod
    def of(cls, path: "str | os.PathLike[str] | FileContents") -> "FileContents":
        """Read the file now, unless that has been done."""
        if isinstance(path, FileContents):
            return path
        return cls(os.fspath(path), Path(path).read_bytes())


def read_table(
    path: str | os.PathLike[str] | FileContents,
    options: Mapping[str, Any],
    text: Collection[str] = (),
) -> pd.DataFrame:
    """Read a file with the `options` of `Space.read`, which may be anything that the user passed.

    The columns named in `text` stay text, if they exist.
    """
    for name in options:
        if name not in OPTIONS:
            raise unknown("option", name, OPTIONS, " for reading a file")
    file = FileContents.of(path)
    try:
        return _read(file.data, text, **options)
    except SpecificationError as error:
        raise SpecificationError(f"Cannot read {file.name}. {error}") from None


def _read(
    data: bytes,
    text: Collection[str],
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    categorical: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Check the options, split the file into cells, find the header, and type each column."""
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    for name, mark in (("delimiter", delimiter), ("thousands", thousands)):
        if mark is not None and not (isinstance(mark, str) and len(mark) == 1):
            raise SpecificationError(f"{name} must be one character: got {mark!r}.")
    if data.startswith(XLS_SIGNATURE):
        raise SpecificationError(
            "It is an old .xls or a locked workbook. Save it as .xlsx or .csv."
        )
    if data.startswith(XLSX_SIGNATURE):
        lines = read_worksheet(data, sheet)
    else:
        lines, delimiter = read_delimited(decode(data, encoding), delimiter)
    names, body = _split_header(lines, header)
    line_numbers = [line for line, _ in body]
    columns = _columns(names, body)
    categorical = [categorical] if isinstance(categorical, str) else list(categorical)
    for name in categorical:
        if name not in columns:
            raise unknown("column", name, list(columns), " for categorical=")
    text = {*text, *categorical}
    style = number_style(
        [cells for name, cells in columns.items() if name not in text],
        delimiter,
        decimal,
        thousands,
    )
    return pd.DataFrame(
        {
            name: typed_column(name, cells, line_numbers, style, name in text)
            for name, cells in columns.items()
        }
    )


def _count_filled(cells: list[Cell]) -> int:
    return sum(cell != "" for cell in cells)


def _split_header(lines: Lines, header: int | None) -> tuple[list[Cell], Lines]:
    """Return the column names and the rows below them.

    By default the header is the first row that is as full as the usual row. Any above are a title.
    """
    if header is not None:
        check_count("header", header, 1)
        lines = [(number, cells) for number, cells in lines if number >= header]
    elif lines:
        usual = Counter(_count_filled(cells) for _, cells in lines[1:] or lines).most_common()
        width = max(filled for filled, count in usual if count == usual[0][1])
        first = next(
            j
            for j, (_, cells) in enumerate(lines)
            if _count_filled(cells) >= width
            # A table saved with its row labels has no name over them.
            or (
                cells[0] == ""
                and _count_filled(cells) == width - 1
                and len(cells) == width
                and _has_row_labels(lines[j + 1 :])
            )
        )
        lines = lines[first:]
        if all(is_number_like(cell) for cell in lines[0][1] if cell != "") or _starts_with_data(
            lines
        ):
            raise SpecificationError(
                f"Line {lines[0][0]} should name the columns, but looks like data. Add a row of"
                " names, or give its line with header=."
            )
    if len(lines) < 2:
        raise SpecificationError("It needs a row of column names and at least one row of values.")
    if header is None and len(lines) > 2 and _has_second_header(lines):
        raise SpecificationError(
            f"Line {lines[1][0]} has only text above columns of numbers. If it names the columns,"
            f" pass header={lines[1][0]}; if it holds units or a bad value, remove it; or pass"
            " categorical= to read a column as text."
        )
    return lines[0][1], lines[1:]


def _has_row_labels(body: Lines) -> bool:
    """Whether the first column just numbers the rows, from 0 as in pandas or from 1 as in R."""
    return [str(cells[0]) for _, cells in body] in (
        [str(j + start) for j in range(len(body))] for start in (0, 1)
    )


def _starts_with_data(lines: Lines) -> bool:
    """Whether the first row has numbers exactly where the next one has."""
    kinds = [[is_number_like(cell) for cell in cells] for _, cells in lines[:2]]
    return len(kinds) == 2 and any(kinds[0]) and kinds[0] == kinds[1]


def _has_second_header(lines: Lines) -> bool:
    """Whether the second row is all text, such as units, above a row of several numbers."""
    numeric = sum(map(is_number_like, lines[2][1]))
    return (
        numeric > 1
        and not any(map(is_number_like, lines[1][1]))
        and _count_filled(lines[1][1]) >= numeric
    )


def _columns(names: list[Cell], body: Lines) -> dict[str, list[Cell]]:
    """Check that the rows fit the header, and collect the cells of each named column."""
    width = max(j for j, name in enumerate(names) if name != "") + 1
    for line, cells in body:
        if len(cells) < width or _count_filled(cells[width:]):
            raise SpecificationError(
                f"Line {line} has {len(cells)} cells ({listing(map(repr, cells), SHOWN_CELLS)})"
                f" under {width} column names. Correct or remove it, or pass delimiter= or header=."
            )
        if (
            width > 2
            and _count_filled(cells) == 1
            and line == body[-1][0]
            and not is_number_like(max(cells, key=lambda c: c != ""))
        ):
            raise SpecificationError(f"Line {line} looks like a note below the table. Remove it.")
    columns: dict[str, list[Cell]] = {}
    for j, name in enumerate(map(str, names[:width])):
        cells = [row[j] for _, row in body]
        if name == "" and (not _count_filled(cells) or (j == 0 and _has_row_labels(body))):
            continue
        if name == "" or name in columns:
            fault = f"is named {name!r} like an earlier one" if name else "has values but no name"
            raise SpecificationError(f"Column {j + 1} {fault}. Name it, or pass header=.")
        columns[name] = cells
    return columns
