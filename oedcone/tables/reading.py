"""Read a table from a text file or a workbook as people save them. Nothing in it is evaluated.

A `Source` parses the format, `layout.py` finds the header in its first rows, and the body becomes
a `Sheet` of untyped columns. `read_table` then types each column by its cells. A sheet of runs
takes its types from a space instead, in `run_sheets.py`.
"""

import os
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from oedcone.core.arguments import check_choice, check_count
from oedcone.core.linalg import Array
from oedcone.display.wording import show, unknown
from oedcone.errors import SpecificationError, SpecificationWarning, UnsupportedError
from oedcone.tables.cells import decimal_marks, is_missing_mark, is_number_like
from oedcone.tables.column_types import MOST_LEVELS, typed
from oedcone.tables.delimited import Delimited
from oedcone.tables.encodings import as_utf8
from oedcone.tables.layout import Layout, find_layout
from oedcone.tables.sheet import Column, ReadOptions, Sheet, as_list
from oedcone.tables.source import LEVELS, MAX_BYTES, SAMPLE_ROWS, WORDS, Source
from oedcone.tables.spellings import names_a_summary
from oedcone.tables.workbooks import SIGNATURES, Worksheet
from oedcone.tracebacks import warn

_WORD = re.compile(r"[A-Za-z][^ ]*")
"""Text that is neither a number, an amount nor a date with the name of a month in front."""


class FileContents(NamedTuple):
    """A file as it was at one moment, with its name for messages."""

    name: str
    data: bytes

    @classmethod
    def of(cls, path: "str | os.PathLike[str] | FileContents") -> "FileContents":
        """Read the file now, unless that has been done."""
        if isinstance(path, FileContents):
            return path
        if not isinstance(path, str | os.PathLike):
            raise SpecificationError(f"A file is given by its path: got {show(path)}.")
        size = Path(path).stat().st_size
        if size > MAX_BYTES:
            raise UnsupportedError(
                f"{os.fspath(path)} has {size:,} bytes, and the limit is {MAX_BYTES:,}. Read it"
                " with pandas or Polars, and pass the table to oed.Space."
            )
        return cls(os.fspath(path), Path(path).read_bytes())


@contextmanager
def naming(file: FileContents) -> Iterator[None]:
    """Begin each error with the name of the file."""
    try:
        yield
    except (SpecificationError, UnsupportedError) as error:
        raise type(error)(f"Cannot read {file.name}. {error}") from None


def read_table(path: str | os.PathLike[str], options: ReadOptions) -> pd.DataFrame:
    """Read a file with the keywords of `Space.read`."""
    check_options(options)
    file = FileContents.of(path)
    with naming(file):
        sheet = _without_unnamed(read_sheet(file, options))
        names = [column.name for column in sheet.columns]
        for column in sheet.columns:
            sheet.check_computed(column)
        for option in ("categorical", "numeric"):
            for name in sheet.listed(option):
                if name not in names:
                    raise unknown("column", name, names, f" for {option}=")
        sheet = sheet.take(~np.all([column.is_empty for column in sheet.columns], axis=0))
        _refuse_a_note(sheet)
        _doubt_a_summary(sheet)
        return pd.DataFrame({c.name: typed(sheet, c) for c in sheet.columns}, copy=False)


def check_options(options: ReadOptions, known: type = ReadOptions) -> None:
    """Refuse a keyword that does not exist or has a bad value, and turn iterables into lists."""
    for name, value in options.items():
        if name not in known.__annotations__:
            raise unknown("option", name, list(known.__annotations__), " for reading a file")
        if name in ("categorical", "numeric", "missing"):
            if not isinstance(value, Iterable):
                raise SpecificationError(f"{name} takes a string or a list: got {value!r}.")
            options[name] = [str(item) for item in as_list(value)]  # type: ignore[literal-required]
        elif value is None:
            continue
        elif name == "decimal":
            check_choice(name, value, (".", ","))
        elif name == "header":
            check_count(name, value, 1)
        elif name in ("units", "dayfirst") and not isinstance(value, bool):
            raise SpecificationError(f"{name} must be True or False: got {value!r}.")
        elif name in ("delimiter", "thousands") and not _is_a_mark(value):
            raise SpecificationError(f"{name} must be one character: got {value!r}.")


def _is_a_mark(value: object) -> bool:
    return isinstance(value, str) and len(value) == 1 and value not in '"\r\n\0'


def open_source(file: FileContents, options: ReadOptions, expected: Collection[str]) -> Source:
    """Choose the format by the file's first bytes, whatever its name says."""
    if file.data.startswith(SIGNATURES):
        return Worksheet(file.data, options.get("sheet"), expected)
    data, delimiter = as_utf8(file.data, options.get("encoding")), options.get("delimiter")
    if delimiter is not None and not delimiter.isascii():  # pandas splits at single bytes.
        data, delimiter = data.replace(delimiter.encode(), b"\x01"), "\x01"
    return Delimited(data, delimiter, file.name)


def read_sheet(file: FileContents, options: ReadOptions, expected: Collection[str] = ()) -> Sheet:
    """Split a file into columns. If a space's columns are `expected`, no cell is converted yet."""
    source = open_source(file, options, expected)
    layout = find_layout(source, options.get("header"), options.get("units"), expected)
    header, first = layout.header, layout.body[0]
    missing = as_list(options.get("missing", ()))
    sampled = [[row.at(j) for row in layout.body if row.at(j)] for j in range(len(header.cells))]
    plain = {} if expected or missing else _plain_columns(layout, sampled, source, options)
    quoted = [_is_quoted(layout, place) for place in range(len(sampled))]
    has_bare_numbers = source.keeps_text_apart and any(
        not is_quoted and any(map(is_number_like, cells))
        for is_quoted, cells in zip(quoted, sampled, strict=True)
    )
    columns = []
    body = source.body(first, header, plain)
    for place, (name, cells) in enumerate(zip(header.cells, body, strict=False)):
        if cells.dtype.name not in ("object", "category"):
            is_proof = plain[place] in _proven_marks(sampled[place])
            values = cast(Array, cells.array) if plain[place] == WORDS else cells.to_numpy()
            columns.append(Column(name, values, decimal=plain[place] if is_proof else None))
        elif quoted[place]:
            column = Column.of(name, cells, missing)
            columns.append(
                replace(column, quoted="alone" if has_bare_numbers else "like the others")
            )
        else:
            columns.append(Column.of(name, cells, missing))
    sheet = Sheet(
        columns, options, lambda row: f"line {source.line_of(first, row)}", source.delimiter
    )
    return _with_integers(sheet.take(~np.all([c.is_empty for c in columns], axis=0)), sampled)


def _is_quoted(layout: Layout, place: int) -> bool:
    rows = [row for row in layout.body if row.at(place) and not is_missing_mark(row.at(place))]
    return bool(rows) and all(place in row.quoted for row in rows)


def _plain_columns(
    layout: Layout, sampled: list[list[str]], source: Source, options: ReadOptions
) -> dict[int, str]:
    """The columns that the parser may convert by itself, which is ten times as fast as we do.

    In the sample they have words, or bare numbers whose decimal mark is clear.
    """
    if options.get("thousands") is not None:
        return {}
    special = {*as_list(options.get("categorical", ())), *as_list(options.get("numeric", ()))}
    proofs = list(map(_proven_marks, sampled))
    seen = set().union(*proofs)
    # Where semicolons or decimal commas are about, 1.250 may be more than a thousand.
    usual = {"."} if "," not in seen and (source.delimiter != ";" or seen) else set()
    plain = {}
    for place, cells in enumerate(sampled):
        marks = {options.get("decimal") or ""} - {""} or proofs[place] or usual
        numbers = [cell for cell in cells if not is_missing_mark(cell)]
        if len(marks) > 1 or not numbers or layout.header.cells[place] in special:
            continue
        if len(set(cells)) > SAMPLE_ROWS / 2 and all(map(_WORD.fullmatch, cells)):
            plain[place] = WORDS
            continue
        if 4 * len(set(cells)) < len(cells) and all(cell[0].isalpha() for cell in cells):
            plain[place] = LEVELS
            continue
        mark = "".join(marks)
        bare = re.compile(rf"[-+]?\d*+[{mark}]?\d*+(?:[eE][-+]?\d+)?" if mark else r"[-+]?\d+")
        if all(map(bare.fullmatch, numbers)) and not _is_quoted(layout, place):
            plain[place] = mark
    return plain


def _proven_marks(cells: list[str]) -> set[str]:
    """The decimal marks that the first few distinct cells prove."""
    return decimal_marks(list(dict.fromkeys(cells))[:MOST_LEVELS], None)[0]


def _with_integers(sheet: Sheet, sampled: list[list[str]]) -> Sheet:
    """Empty rows make the parser give floats for whole numbers. Turn those back."""
    columns = []
    for column, cells in zip(sheet.columns, sampled, strict=True):
        spelt_whole = all(cell.lstrip("+-").isdigit() for cell in cells)
        if column.values.dtype.kind == "f" and spelt_whole and np.isfinite(column.values).all():
            whole = column.values.astype(np.int64)
            column = replace(column, values=whole) if (whole == column.values).all() else column
        columns.append(column)
    return replace(sheet, columns=columns)


def _without_unnamed(sheet: Sheet) -> Sheet:
    """Drop row labels and notes, which have no name. Numbers without a name are an error."""
    named: dict[str, Column] = {}
    for place, column in enumerate(sheet.columns):
        if column.name in named:
            raise SpecificationError(
                f"Column {place + 1} is named {column.name!r} like an earlier one. Name it, or"
                " pass header=."
            )
        if column.name:
            named[column.name] = column
        elif not column.is_empty.all() and not (_is_notes(column) if named else _is_labels(column)):
            raise SpecificationError(
                f"Column {place + 1} has values but no name. Name it, or pass header=."
            )
    return replace(sheet, columns=list(named.values()))


def _is_notes(column: Column) -> bool:
    if column.cells is None:
        return column.values.dtype.kind not in "if"
    return not all(is_number_like(str(cell)) for cell in column.cells)


def _is_labels(column: Column) -> bool:
    """Whether a first column has whole numbers, or a different text in each row."""
    if column.cells is None:
        return column.values.dtype.kind != "f"
    is_whole = all(str(cell).isdigit() for cell in column.cells)
    return is_whole or len(column.cells) == np.count_nonzero(~column.is_empty)


def _refuse_a_note(sheet: Sheet) -> None:
    """Refuse a last row with one cell of text, and a table that is left without rows."""
    last = len(sheet.columns[0].values) - 1
    if last < 0:
        raise SpecificationError("It needs a row of column names and at least one row of values.")
    filled = [column for column in sheet.columns if not column.is_empty[last]]
    if len(sheet.columns) <= 2 or len(filled) != 1 or filled[0].cells is None:
        return
    if not is_number_like(str(filled[0].cells[filled[0].values[last]])):
        place = sheet.locate(last).capitalize()
        raise SpecificationError(f"{place} looks like a note below the table. Remove it.")


def _doubt_a_summary(sheet: Sheet) -> None:
    """Say so if the last row is labelled as a total or a mean of numbers above it."""
    first, *others = sheet.columns
    last = len(first.values) - 1
    if first.cells is None or first.name in sheet.listed("categorical") or first.is_empty[last]:
        return
    label = first.cells[first.values[last]]
    is_alone = np.count_nonzero(first.values == first.values[last]) == 1
    # Levels such as "min" and "max" say nothing, unless most other labels are of another kind.
    is_odd = 2 * sum(map(names_a_summary, first.cells[:MOST_LEVELS])) < len(first.cells)
    if others and is_alone and is_odd and names_a_summary(label):
        warn(
            f"The last row, {label!r}, was read as a candidate. Remove it if it is a summary, or"
            f" pass categorical=[{first.name!r}] if it is a level.",
            SpecificationWarning,
        )
