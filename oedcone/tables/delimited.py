"""Text files whose cells are separated by commas, semicolons, tabs, bars or runs of spaces.

Python's csv module splits a sample, on which the separator is chosen. pandas parses the rest. It
pads short rows in silence and knows no line numbers, so where a row may be damaged the csv module
walks through the file to find it.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from oedcone.core.threads import parallel_map
from oedcone.display.wording import listing
from oedcone.errors import SpecificationError, SpecificationWarning
from oedcone.tables.cells import MISSING_MARKS, clean, is_number_like, unescape_formula
from oedcone.tables.source import LEVELS, SAMPLE_ROWS, WORDS, Row
from oedcone.tables.spellings import names_the_runs
from oedcone.tracebacks import warn

SAMPLE_BYTES = 1 << 18
"""Enough for the sample's rows, or for a few rows of thousands of columns."""

SAMPLE_LINES = 2 * SAMPLE_ROWS
"""Enough for the sample's rows, even if every other line is empty."""

DETECTION_LINES = 300
"""Each separator is tried on this many lines, which leaves room for a long title."""

PIECE_BYTES = 1 << 24
"""A long file is parsed in pieces of this size, which share the cores and need little memory."""

MAX_COLUMNS = 16_384
"""As many as Excel has. pandas takes long over more, however few the rows."""

_MARKS = "\t;|,"
"""The separators, the least likely to stand inside a cell first."""

_UNEVEN = (0.5, 0)
"""A separator must split more than half of the rows alike, or the file has a single column."""

_QUOTED = "\0"
"""Marks the quoted cells while the sample is split. No text file holds it."""

_EXACT_FLOATS: dict[str, str] = {}
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # Later ones are exact by default.
    _EXACT_FLOATS["float_precision"] = "round_trip"


class Delimited:
    """A `Source` for UTF-8 text. The delimiter " " stands for any run of spaces and tabs."""

    keeps_text_apart = True

    def __init__(self, data: bytes, delimiter: str | None, name: str) -> None:
        if b"\r" in data and data.count(b"\r") != data.count(b"\r\n"):
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if declared := re.match(rb'"?sep=(.)"?[^\w\n]*(?=\n)', data, re.IGNORECASE):
            delimiter, data = delimiter or declared[1].decode("latin-1"), data[declared.end() :]
        self.data = (
            data.rstrip(b"\x1a\r\n") if data.endswith((b"\x1a", b"\n\n", b"\n\r\n")) else data
        )
        end = len(data) if len(data) <= SAMPLE_BYTES else data.rfind(b"\n", 0, SAMPLE_BYTES) + 1
        start = b"\n".join(self.data[:end].split(b"\n", SAMPLE_LINES)[:SAMPLE_LINES]).decode()
        if delimiter in (None, " ") and _has_spaces_within_columns(start):
            self.data, start = _tabbed(self.data.decode()).encode(), _tabbed(start)
            delimiter = "\t"
        self.delimiter: str | None = delimiter or _detect(start, name)
        self.separator: str = self.delimiter
        self.sample = _sample(start, self.separator)

    def body(self, first: Row, header: Row, plain: Mapping[int, str]) -> list[pd.Series]:
        """Parse the rows from `first` on, and refuse any that is damaged."""
        decimal = max(".,", key=list(plain.values()).count)
        decimal = "." if decimal == self.separator else decimal
        is_guarded = b"'" in self.data
        accepted = ["", decimal, LEVELS]
        if self.data.isascii() and not is_guarded:  # Then words need no more than trimming.
            accepted.append(WORDS)
        kinds = {place: kind for place, kind in plain.items() if kind in accepted}
        frame = self._parse_checked(first, header, kinds, decimal)
        width = frame.shape[1]
        # A column may turn out to hold something else than it did in the sample.
        confirmed = {place: kind for place, kind in kinds.items() if _holds(frame[place], kind)}
        if confirmed != kinds:
            frame = self._parse(first, width, confirmed, decimal)
        columns = [frame[place] for place in range(width)]
        return list(map(_unescaped, columns)) if is_guarded else columns

    def _parse_checked(
        self, first: Row, header: Row, kinds: dict[int, str], decimal: str
    ) -> pd.DataFrame:
        """Parse the body. Long rows are harmless if their further cells are empty."""
        width = max(len(header.cells), len(first.cells))
        try:
            frame = self._parse(first, width, kinds, decimal)
        except pd.errors.ParserError:
            frame = None
        if frame is not None and not self._may_be_damaged(frame, first, header):
            return frame
        widest = self._check_rows(first, header)
        if frame is not None and widest <= width:
            return frame
        try:
            return self._parse(first, widest, kinds, decimal)
        except pd.errors.ParserError as error:
            raise SpecificationError(f"It is not valid CSV: {error}") from None

    def line_of(self, first: Row, row: int) -> int:
        """The line of a row of the body, which a cell with a line break puts further down."""
        return next(itertools.islice(self._walk(first), row, None), (first.line + row, []))[0]

    def _from(self, first: Row) -> io.BytesIO:
        stream = io.BytesIO(self.data)
        for _ in range(first.line - 1):
            stream.readline()
        return stream

    def _parse(self, first: Row, width: int, kinds: dict[int, str], decimal: str) -> pd.DataFrame:
        """Have pandas convert the columns in `kinds`, and split the others."""
        if width > MAX_COLUMNS:
            raise SpecificationError(f"It has {width:,} columns, and the limit is {MAX_COLUMNS:,}.")
        places = list(range(width))
        numeric = {place for place, kind in kinds.items() if kind in ("", decimal) and width > 1}
        dtypes = {place: "object" for place in places if place not in kinds}
        dtypes |= {place: "category" for place, kind in kinds.items() if kind == LEVELS}

        def parse(span: slice) -> pd.DataFrame:
            piece = self.data[span]
            frame: pd.DataFrame = pd.read_csv(  # type: ignore[call-overload]
                io.BytesIO(piece),
                sep=r"\s+" if self.separator == " " else self.separator,
                header=None,
                names=places,
                dtype=dtypes,
                decimal=decimal,
                na_values={j: ["", *MISSING_MARKS] if j in numeric else [""] for j in places},
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=b" " in piece,
                low_memory=False,
                **_EXACT_FLOATS,
            )
            if (
                not isinstance(frame.index, pd.RangeIndex)
                or frame.index.start
                or frame.index.step != 1
            ):
                raise pd.errors.ParserError  # It took a long first row to begin with a label.
            return frame

        pieces = parallel_map(parse, self._pieces(first))
        return pd.DataFrame(
            {j: _joined([piece[j] for piece in pieces]) for j in places}, copy=False
        )

    def _pieces(self, first: Row) -> list[slice]:
        """Cut the body after whole rows. The rest is one piece if a cut may fall within quotes."""
        pieces, start = [], self._from(first).tell()
        while 0 < (end := self.data.find(b"\n", start + PIECE_BYTES) + 1) < len(self.data):
            if np.count_nonzero(np.frombuffer(self.data, np.uint8)[start:end] == ord('"')) % 2:
                break
            pieces.append(slice(start, end))
            start = end
        return [*pieces, slice(start, None)]

    def _may_be_damaged(self, frame: pd.DataFrame, first: Row, header: Row) -> bool:
        """A quick test for damage: a row on two lines, or a wrong total of separators."""
        start = self._from(first).tell()
        body = np.frombuffer(self.data, np.uint8)[start:]
        lines = np.count_nonzero(body == ord("\n")) + (not self.data.endswith(b"\n"))
        if lines != len(frame) or frame.shape[1] > len(header.cells):
            return True
        if self.separator == " ":
            return frame.iloc[:, -1].hasnans
        separators = np.count_nonzero(body == ord(self.separator))
        if self.data.find(b'"', start) >= 0:
            texts = (column for _, column in frame.items() if column.dtype.kind not in "iufb")
            separators -= sum(_occurrences(self.separator, column) for column in texts)
        return bool(separators != lines * (frame.shape[1] - 1))

    def _walk(self, first: Row) -> Iterator[tuple[int, list[str]]]:
        text = io.TextIOWrapper(self._from(first), "utf-8")
        return _records(text, self.separator, first.line)

    def _check_rows(self, first: Row, header: Row) -> int:
        """Raise at the first damaged row. Returns the most cells that a row has."""
        most = len(header.cells)
        named = max(place for place, name in enumerate(header.cells) if name) + 1
        for line, cells in self._walk(first):
            if len(cells) == len(header.cells) and "\n" not in "".join(cells):
                continue
            most = max(most, len(cells))
            # A remark in place of a run's number is no run that has lost its cells.
            is_remark = names_the_runs(header.cells[0]) and not re.match(r"\W*\d", "".join(cells))
            is_short = len(cells) < named and any(map(clean, cells))
            is_short &= not (is_remark and len(cells) == 1)
            if is_short or any(map(clean, cells[len(header.cells) :])):
                raise SpecificationError(
                    f"Line {line} has {len(cells)} cells ({listing(map(repr, cells), 4)}) under"
                    f" {named} column names. Correct or remove it, or pass delimiter= or header=."
                )
            if any("\n" in cell and self._holds_a_row(cell, first) for cell in cells):
                raise SpecificationError(
                    f'Line {line} opens a quotation mark (") that takes in the rows below it.'
                    " Close it or remove it."
                )
        return most

    def _holds_a_row(self, cell: str, model: Row) -> bool:
        """Whether a cell goes on to a line that looks like the row `model`."""
        numbers = [is_number_like(text) for text in model.cells[:-1]]
        for line in cell.split("\n")[1:]:
            parts = line.split(None if self.separator == " " else self.separator)
            is_wide = len(parts) >= max(2, len(model.cells) - 1)
            if is_wide and (is_number_like(parts[0]) == numbers[0] if numbers else False):
                return True
        return False


def _joined(pieces: list[pd.Series]) -> pd.Series:
    """One column from its pieces. It stays a categorical only if all its categories are text."""
    if not isinstance(pieces[0].dtype, pd.CategoricalDtype):
        return pd.concat(pieces, ignore_index=True)
    if all(piece.cat.categories.inferred_type == "string" and piece.count() for piece in pieces):
        return pd.Series(pd.api.types.union_categoricals(pieces))
    return pd.concat([piece.astype(object) for piece in pieces], ignore_index=True)


def _unescaped(column: pd.Series) -> pd.Series:
    """The column without the apostrophes that keep a spreadsheet from running its text."""
    if column.dtype.name not in ("object", "category"):
        return column
    return column.map(unescape_formula, na_action="ignore").astype(object)


def _occurrences(mark: str, column: pd.Series) -> int:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return int(column.astype(str).str.count(re.escape(mark)).sum())
    return sum(str(cell).count(mark) * rows for cell, rows in column.value_counts().items())


def _holds(column: pd.Series, kind: str) -> bool:
    """Whether pandas parsed a column of this kind, so that we can take it as it is.

    Fractions need a known decimal mark, and a float must not have lost digits of a whole number.
    """
    if kind == LEVELS:
        return isinstance(column.dtype, pd.CategoricalDtype)
    if kind == WORDS:
        return isinstance(column.dtype, pd.StringDtype) and column.str.strip().equals(column)
    if column.dtype.kind != "f":
        return column.dtype.kind == "i"
    is_exact = not (np.abs(column.to_numpy()) > 2**53).any()
    return is_exact and (bool(kind) or not (column % 1 > 0).any())


def _records(lines: Iterator[str], delimiter: str, line: int) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line on which it starts. `line` is the number of the first."""
    if delimiter == " ":
        lines = (text.replace("\t", " ").strip(" \r\n") + "\n" for text in lines)
    # If a quotation mark is still open at the end, this last line ends up inside its cell.
    reader = csv.reader(
        itertools.chain(lines, ["\n", "\0\0"]), delimiter=delimiter, skipinitialspace=True
    )
    start = line
    try:
        for cells in reader:
            if cells[-1:] and cells[-1].endswith("\0\0"):
                if cells != ["\0\0"]:
                    raise csv.Error('a quotation mark (") is never closed')
                return
            yield start, cells
            start = line + reader.line_num
    except csv.Error as error:
        raise SpecificationError(f"Line {start} is not valid CSV: {error}.") from None


def _sample(text: str, delimiter: str) -> list[Row]:
    """The first rows with content. A fault ends the sample, and is met again in the body."""
    gap = "[ \t]" if delimiter == " " else re.escape(delimiter)
    marked = re.sub(
        rf'(?m)(?:^|(?<={gap})) *+"((?:[^"]|"")*+)"', lambda m: f'"{_QUOTED}{m[1]}"', text
    )
    rows: list[Row] = []
    try:
        for line, cells in _records(io.StringIO(marked.replace("\r\n", "\n")), delimiter, 1):
            quoted = frozenset(j for j, cell in enumerate(cells) if cell.startswith(_QUOTED))
            texts = [unescape_formula(clean(cell.replace(_QUOTED, ""))) for cell in cells]
            row = Row(line, texts, quoted)
            if row.filled:
                rows.append(row)
            if len(rows) == SAMPLE_ROWS:
                break
    except SpecificationError:
        if len(rows) < 2:
            raise
    return rows


def _tabbed(text: str) -> str:
    """Aligned text with a tab for each gap of two spaces or more."""
    return re.sub(r" {2,}", "\t", re.sub(r"(?m)^ +| +(?=\r?$)", "", text))


def _has_spaces_within_columns(text: str) -> bool:
    """Whether wide gaps split the rows evenly, and leave names such as "Flow rate" whole."""
    if "  " not in text or re.search(r'["\t;|]|,(?!\d)', text):
        return False
    rows = [line.split("\t") for line in _tabbed(text).splitlines() if line]
    is_even = len(rows) > 1 and {len(row) for row in rows} == {max(2, len(rows[0]))}
    return is_even and any(re.search(r"[^\W\d] | [^\W\d]", c) for row in rows for c in row)


def _detect(text: str, name: str) -> str:
    """The separator that splits the most rows alike, under a row that can be their header."""
    text = "".join(text.splitlines(keepends=True)[:DETECTION_LINES])
    samples: dict[str, list[Row]] = {}
    for mark in _MARKS + " ":
        try:
            samples[mark] = _sample(text, mark) if mark in text else []
        except SpecificationError:
            samples[mark] = []
    scores = {mark: _evenness(rows) for mark, rows in samples.items()}
    best, spaced = max(_MARKS, key=scores.__getitem__), samples[" "]
    # Spaces also stand between words, and after the commas of a tidy file.
    are_padding = any(cell.strip(_MARKS) != cell for row in spaced[-2:] for cell in row.cells)
    are_tabs = scores["\t"][0] >= scores[" "][0]
    if scores[" "] > max(scores[best], _UNEVEN) and not are_padding and not are_tabs:
        if _has_spaced_columns(text, spaced, name):
            return " "
        if scores[best] <= _UNEVEN and scores[" "] == (1, -1) and _all_recur(spaced[1:]):
            warn(
                f"{name} was read as one column. If spaces separate its columns, pass"
                " delimiter=' '; to keep one column, pass delimiter=','.",
                SpecificationWarning,
            )
    if scores[best] > _UNEVEN:
        return best
    # Rows that split unevenly are damaged if the first splits too. Otherwise there is one column.
    splitting = [mark for mark in _MARKS if samples[mark] and len(samples[mark][0].cells) > 1]
    return max(splitting, key=scores.__getitem__, default="\t")


def _evenness(rows: list[Row]) -> tuple[float, int]:
    """The share of rows with the usual width, and minus the line of the first of them.

    Numbers in place of a header suggest that decimal commas or grouped digits were split, or
    a name such as 1,4-dioxane.
    """
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    if not widths:
        return 0.0, 0
    width, count = widths.most_common(1)[0]
    start = next(j for j, row in enumerate(rows) if len(row.cells) == width)
    first, above = rows[start], rows[max(0, start - 1)]
    # A header may lack a name for the row labels, or have a "#" before its names.
    may_be_header = len(above.cells) > 1 or 0 in above.quoted & first.quoted
    is_below_header = may_be_header and abs(len(above.cells) - width) == 1
    are_numbers = all(re.fullmatch(r"[-+\d\s.,]*", cell) for cell in first.cells)
    if not is_below_header and (are_numbers or (start > 0 and first.cells[0].isdigit())):
        return 0.5 * count / len(rows), -first.line
    titles = min(start, 2 * (count - 1))  # Each row that splits alike can excuse two above.
    return count / (len(rows) - titles), -first.line


def _all_recur(rows: list[Row]) -> bool:
    """Whether each column has a word twice, as the levels of factors do."""
    columns = zip(*(row.cells for row in rows), strict=False)
    return all(len(set(column)) < len(column) for column in columns)


def _has_spaced_columns(text: str, rows: list[Row], name: str) -> bool:
    """Whether spaces separate columns here, rather than the words of one column."""
    is_aligned = re.search(r'\S {2,}\S|" "', text) is not None
    numbers = sum(map(is_number_like, rows[-1].cells))
    return is_aligned or numbers > 1 or not name.lower().endswith((".csv", ".tsv"))
