"""Turn the bytes of a file into rows of cells: encodings, delimiters and workbooks."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from typing import TypeAlias, overload

from oedcone.display.wording import listing, unknown
from oedcone.errors import SpecificationError
from oedcone.tables.cells import Cell
from oedcone.tables.writing import import_openpyxl, unescape_formula

Lines: TypeAlias = list[tuple[int, list[Cell]]]
"""Each row that has content, with its line number in the file."""

BYTES_PER_NUL = 8
"""More than one NUL in this many bytes means UTF-16, where each ASCII character has one."""

SUGGESTED_ENCODINGS = 3
EXCERPT_LENGTH = 20
"""To keep an error short, it shows this many of charset-normalizer's guesses at this length."""

SAMPLE_LENGTH = 65536
"""The delimiter is chosen on this many characters, so that a long file is split only once."""

MIN_EVENNESS = 0.5
"""A delimiter must split about this share of the rows alike, or the file has a single column."""

NUMERIC_HEADER_PENALTY = 0.5
"""Integers in the header suggest that decimal commas were split, and scale the score by this."""

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WESTERN_LETTERS = set("àáâäçèéêëíîïñóôöúûüßÀÁÂÄÇÈÉÊËÍÎÏÑÓÔÖÚÛÜåøæãõÅØÆ")
_WESTERN_SIGNS = set("°µ²³±×·‰€£§–—‘’“”…\u00a0")


def decode(data: bytes, encoding: str | None) -> str:
    """Trust a byte-order mark, then valid UTF-8, then Windows-1252 where that reads as words."""
    chosen = encoding or next(
        (name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None
    )
    if chosen is None and data.count(0) > len(data) // BYTES_PER_NUL:
        chosen = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(chosen or "utf-8")
    except LookupError:
        raise SpecificationError(f"There is no encoding {encoding!r}.") from None
    except UnicodeError as error:
        if chosen is not None:
            raise SpecificationError(
                f"It is not {chosen} text ({error}). Pass encoding=."
            ) from None
    cells = (cell for cell in re.split(rb"[,;\t\r\n]", data) if not cell.isascii())
    strange = next(
        (cell for cell in cells if not _is_western(cell.decode("cp1252", "replace"))), None
    )
    if strange is None:
        return data.decode("cp1252")
    from charset_normalizer import from_bytes

    readings: dict[str, str] = {}
    guesses = [match.encoding for match in from_bytes(data)][:SUGGESTED_ENCODINGS]
    for name in [*guesses, "cp1252", "cp1250", "cp1251"]:
        readings.setdefault(strange.decode(name, "replace")[:EXCERPT_LENGTH], name)
    raise SpecificationError(
        "It is not UTF-8, and its code page is unclear. Pass encoding=: one cell reads "
        + listing(f"{word!r} with {name!r}" for word, name in readings.items())
        + "."
    )


def _is_western(cell: str) -> bool:
    """Whether text that was decoded as Windows-1252 looks like Western European words.

    In those, accented letters sit among plain ones. Other code pages, misread, give runs of them.
    """
    non_ascii = {character for character in cell if not character.isascii()}
    shapes = "".join(
        "x" if c in _WESTERN_LETTERS else "a" if c.isalpha() else " " for c in cell
    ).split()
    inner_sign = re.search(r"[^\W\d²³][²³£§][^\W\d²³]", cell)
    runs = any("xxx" in shape or shape == "xx" for shape in shapes)
    return non_ascii <= _WESTERN_LETTERS | _WESTERN_SIGNS and not runs and not inner_sign


@overload
def clean(cell: str) -> str: ...
@overload
def clean(cell: Cell | None) -> Cell: ...
def clean(cell: Cell | None) -> Cell:
    """Strip outer spaces and invisible marks from text, and compose its accents (NFC)."""
    if not isinstance(cell, str):
        return "" if cell is None else cell
    if cell.isascii():
        return cell.strip(" \t\r\n\x1a")
    return unicodedata.normalize("NFC", cell.replace("\ufeff", "").replace("\u200b", "")).strip()


def read_delimited(text: str, delimiter: str | None) -> tuple[Lines, str]:
    """Return the rows of CSV text and its delimiter, by default the one that splits most evenly."""
    text = text.lstrip("\ufeff")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise SpecificationError(f"Line {line} has a NUL character: it is damaged, or not text.")
    if declared := re.match(r'"?sep=(.)"?\s*?(?=[\r\n])', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if delimiter is None:
        scores = {
            mark: _evenness(_split(text[:SAMPLE_LENGTH], mark, strict=False)) for mark in "\t;|,"
        }
        delimiter = max(scores, key=lambda mark: scores[mark])
        if scores[delimiter] <= (MIN_EVENNESS, False):
            # There is one column, so any commas below the header can only be decimal.
            first = _split(text[:SAMPLE_LENGTH], ",", strict=False)[:1]
            delimiter = "," if first and len(first[0][1]) > 1 else "\t"
    return _split(text, delimiter, strict=True), delimiter


def _evenness(lines: Lines) -> tuple[float, bool]:
    """Score a split by its share of rows of the usual width, and say if the first can be names."""
    widths = Counter(len(cells) for _, cells in lines if len(cells) > 1)
    if not widths:
        return 0.0, False
    width, count = widths.most_common(1)[0]
    first = next(cells for _, cells in lines if len(cells) == width)
    named = not any(re.fullmatch(r"[-+]?\d+", str(cell)) for cell in first)
    return count / len(lines) * (1.0 if named else NUMERIC_HEADER_PENALTY), named


def _split(text: str, delimiter: str, *, strict: bool) -> Lines:
    """Split text into rows. Unless `strict`, invalid CSV just ends the rows."""
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=delimiter != " "
    )
    lines: Lines = []
    try:
        for row in reader:
            cells: list[Cell] = [unescape_formula(clean(cell)) for cell in row]
            if any(cells):
                lines.append((reader.line_num, cells))
    except csv.Error as error:
        if strict:
            raise SpecificationError(f"Line {reader.line_num} is not valid CSV: {error}.") from None
    return lines


def read_worksheet(data: bytes, sheet: str | int | None) -> Lines:
    """Return the rows of one sheet of an .xlsx workbook. Formulas give their saved values."""
    openpyxl = import_openpyxl()
    try:
        values, sources = (
            openpyxl.load_workbook(io.BytesIO(data), data_only=saved) for saved in (True, False)
        )
    except Exception as error:
        raise SpecificationError(f"It is not a readable .xlsx workbook ({error}).") from None
    names = [page.title for page in values.worksheets]
    if sheet is None:
        visible = (page for page in sources.worksheets if page.sheet_state == "visible")
        used = [p.title for p in visible if any(c is not None for row in p.values for c in row)]
        if len(used) > 1:
            raise SpecificationError(
                f"It has several sheets ({listing(used)}). Choose with sheet=."
            )
        sheet = (used or names)[0]
    elif isinstance(sheet, int) and 0 <= sheet < len(names):
        sheet = names[sheet]
    if sheet not in names:
        raise unknown("sheet", sheet, names)
    page = values[sheet]
    for row in sources[sheet].iter_rows():
        for cell in row:
            if cell.data_type == "f" and page[cell.coordinate].value is None:
                raise SpecificationError(
                    f"The formula in {cell.coordinate} has no saved value. Open and save the"
                    " file in a spreadsheet first."
                )
    rows = [[clean(cell) for cell in row] for row in page.values]
    for merged in page.merged_cells.ranges:  # A level written once for the rows that it spans.
        for below in range(merged.min_row, merged.max_row):
            rows[below][merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    return [(j, cells) for j, cells in enumerate(rows, 1) if any(cell != "" for cell in cells)]
