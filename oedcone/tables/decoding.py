"""From a file's bytes to rows of cells: encodings, delimiters and workbooks."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from typing import Any

from oedcone.display.wording import listing, unknown
from oedcone.errors import SpecificationError
from oedcone.tables.writing import excel, unguard

Lines = list[tuple[int, list[Any]]]
"""Each row that has content, with its line number in the file. An empty cell is ""."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WESTERN = set("àáâäçèéêëíîïñóôöúûüßÀÁÂÄÇÈÉÊËÍÎÏÑÓÔÖÚÛÜåøæãõÅØÆ")
_SIGNS = set("°µ²³±×·‰€£§–—‘’“”…\u00a0")


def decode(data: bytes, encoding: str | None) -> str:
    """Trust a byte-order mark, then valid UTF-8, then Windows-1252 where that reads as words."""
    chosen = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if chosen is None and data.count(0) > len(data) // 8:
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
    for name in [
        *[*(match.encoding for match in from_bytes(data))][:3],
        "cp1252",
        "cp1250",
        "cp1251",
    ]:
        readings.setdefault(strange.decode(name, "replace")[:20], name)
    raise SpecificationError(
        "It is not UTF-8, and its code page is unclear. Pass encoding=: one cell reads "
        + listing(f"{word!r} with {name!r}" for word, name in readings.items())
        + "."
    )


def _is_western(cell: str) -> bool:
    """Accents sit among plain letters in Western words; other code pages give runs of them."""
    odd = {character for character in cell if not character.isascii()}
    shapes = "".join("x" if c in _WESTERN else "a" if c.isalpha() else " " for c in cell).split()
    inner_sign = re.search(r"[^\W\d²³][²³£§][^\W\d²³]", cell)
    runs = any("xxx" in shape or shape == "xx" for shape in shapes)
    return odd <= _WESTERN | _SIGNS and not runs and not inner_sign


def clean(cell: Any) -> Any:
    """Text without stray spaces or invisible marks, and with accents composed."""
    if not isinstance(cell, str):
        return "" if cell is None else cell
    if cell.isascii():
        return cell.strip(" \t\r\n\x1a")
    return unicodedata.normalize("NFC", cell.replace("\ufeff", "").replace("\u200b", "")).strip()


def delimited(text: str, delimiter: str | None) -> tuple[Lines, str]:
    """The rows of CSV text, and its delimiter: the one that splits the most rows alike."""
    text = text.lstrip("\ufeff")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise SpecificationError(f"Line {line} has a NUL character: it is damaged, or not text.")
    if declared := re.match(r'"?sep=(.)"?\s*?(?=[\r\n])', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if delimiter is None:
        scores = {mark: _evenness(_split(text[:65536], mark, strict=False)) for mark in "\t;|,"}
        delimiter = max(scores, key=lambda mark: scores[mark])
        if scores[delimiter] <= (0.5, False):  # One column, whose commas can only be decimal.
            first = _split(text[:65536], ",", strict=False)[:1]
            delimiter = "," if first and len(first[0][1]) > 1 else "\t"
    return _split(text, delimiter, strict=True), delimiter


def _evenness(lines: Lines) -> tuple[float, bool]:
    """The share of rows with the usual width; and whether a row of that width can be a header."""
    widths = Counter(len(cells) for _, cells in lines if len(cells) > 1)
    if not widths:
        return 0.0, False
    width, count = widths.most_common(1)[0]
    first = next(cells for _, cells in lines if len(cells) == width)
    named = not any(re.fullmatch(r"[-+]?\d+", cell) for cell in first)
    return count / len(lines) * (1.0 if named else 0.5), named


def _split(text: str, delimiter: str, *, strict: bool) -> Lines:
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=delimiter != " "
    )
    lines = []
    try:
        for row in reader:
            cells = [unguard(clean(cell)) for cell in row]
            if any(cells):
                lines.append((reader.line_num, cells))
    except csv.Error as error:
        if strict:
            raise SpecificationError(f"Line {reader.line_num} is not valid CSV: {error}.") from None
    return lines


def worksheet(data: bytes, sheet: str | int | None) -> Lines:
    """The rows of one sheet of an .xlsx workbook; formulas give their saved values."""
    openpyxl = excel()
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
