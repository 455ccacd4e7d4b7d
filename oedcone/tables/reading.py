"""Read a table from CSV, TSV or Excel as people save them. Nothing in a file is evaluated."""

import os
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from oedcone.core.arguments import check_choice, check_count
from oedcone.display.wording import listing, unknown
from oedcone.errors import SpecificationError
from oedcone.tables.cells import is_number_like, number_style, typed
from oedcone.tables.decoding import Lines, decode, delimited, worksheet

OPTIONS = ("encoding", "delimiter", "decimal", "thousands", "header", "sheet", "categorical")


def read_table(
    path: str | os.PathLike[str], options: dict[str, Any], text: Collection[str] = ()
) -> pd.DataFrame:
    """`options` are those of `Space.read`. Columns named in `text` stay text, if they exist."""
    for name in options:
        if name not in OPTIONS:
            raise unknown("option", name, OPTIONS, " for reading a file")
    try:
        return _read(Path(path).read_bytes(), text, **options)
    except SpecificationError as error:
        raise SpecificationError(f"Cannot read {os.fspath(path)}. {error}") from None


def _read(
    data: bytes,
    text: Collection[str],
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    categorical: Any = (),
) -> pd.DataFrame:
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    for name, mark in (("delimiter", delimiter), ("thousands", thousands)):
        if mark is not None and not (isinstance(mark, str) and len(mark) == 1):
            raise SpecificationError(f"{name} must be one character: got {mark!r}.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise SpecificationError(
            "It is an old .xls or a locked workbook. Save it as .xlsx or .csv."
        )
    if data.startswith(b"PK\x03\x04"):
        lines = worksheet(data, sheet)
    else:
        lines, delimiter = delimited(decode(data, encoding), delimiter)
    names, body = _header(lines, header)
    numbers = [line for line, _ in body]
    columns = _columns(names, body)
    categorical = [categorical] if isinstance(categorical, str) else list(categorical)
    for name in categorical:
        if name not in columns:
            raise unknown("column", name, list(columns), " for categorical=")
    text = {*text, *categorical}
    style = number_style(
        [v for k, v in columns.items() if k not in text], delimiter, decimal, thousands
    )
    return pd.DataFrame({k: typed(k, v, numbers, style, k in text) for k, v in columns.items()})


def _filled(cells: list[Any]) -> int:
    return sum(cell != "" for cell in cells)


def _header(lines: Lines, header: int | None) -> tuple[list[Any], Lines]:
    """The header is the first row as full as the rows below it; what stands above is a title."""
    if header is not None:
        check_count("header", header, 1)
        lines = [(number, cells) for number, cells in lines if number >= header]
    elif lines:
        usual = Counter(_filled(cells) for _, cells in lines[1:] or lines).most_common()
        width = max(filled for filled, count in usual if count == usual[0][1])
        first = next(
            j
            for j, (_, cells) in enumerate(lines)
            if _filled(cells) >= width
            # A table saved with its row labels has no name over them.
            or (
                cells[0] == ""
                and _filled(cells) == width - 1
                and len(cells) == width
                and _labels(lines[j + 1 :])
            )
        )
        lines = lines[first:]
        if all(is_number_like(cell) for cell in lines[0][1] if cell != "") or _is_data(lines):
            raise SpecificationError(
                f"Line {lines[0][0]} should name the columns, but looks like data. Add a row of"
                " names, or give its line with header=."
            )
    if len(lines) < 2:
        raise SpecificationError("It needs a row of column names and at least one row of values.")
    if header is None and len(lines) > 2 and _is_second_header(lines):
        raise SpecificationError(
            f"Line {lines[1][0]} has only text above columns of numbers. If it names the columns,"
            f" pass header={lines[1][0]}; if it holds units or a bad value, remove it; or pass"
            " categorical= to read a column as text."
        )
    return lines[0][1], lines[1:]


def _labels(body: Lines) -> bool:
    return [str(cells[0]) for _, cells in body] in (
        [str(j + start) for j in range(len(body))] for start in (0, 1)
    )


def _is_data(lines: Lines) -> bool:
    """Whether the first row has numbers exactly where the next one has."""
    kinds = [[is_number_like(cell) for cell in cells] for _, cells in lines[:2]]
    return len(kinds) == 2 and any(kinds[0]) and kinds[0] == kinds[1]


def _is_second_header(lines: Lines) -> bool:
    numeric = sum(map(is_number_like, lines[2][1]))
    return (
        numeric > 1
        and not any(map(is_number_like, lines[1][1]))
        and _filled(lines[1][1]) >= numeric
    )


def _columns(names: list[Any], body: Lines) -> dict[str, list[Any]]:
    width = max(j for j, name in enumerate(names) if name != "") + 1
    for line, cells in body:
        if len(cells) < width or _filled(cells[width:]):
            raise SpecificationError(
                f"Line {line} has {len(cells)} cells ({listing(map(repr, cells), 4)}) under {width}"
                " column names. Correct or remove it, or pass delimiter= or header=."
            )
        if (
            width > 2
            and _filled(cells) == 1
            and line == body[-1][0]
            and not is_number_like(max(cells, key=lambda c: c != ""))
        ):
            raise SpecificationError(f"Line {line} looks like a note below the table. Remove it.")
    columns: dict[str, list[Any]] = {}
    for j, name in enumerate(map(str, names[:width])):
        cells = [row[j] for _, row in body]
        if name == "" and (not _filled(cells) or (j == 0 and _labels(body))):
            continue
        if name == "" or name in columns:
            fault = f"is named {name!r} like an earlier one" if name else "has values but no name"
            raise SpecificationError(f"Column {j + 1} {fault}. Name it, or pass header=.")
        columns[name] = cells
    return columns
