"""Find the header among the first rows of a file: below any title, and above any row of units.

Two kinds of evidence tell names from data. A name is text above a column of numbers. And a level
usually recurs further down its column, which a name does not.
"""

import itertools
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from oedcone.errors import SpecificationError, SpecificationWarning
from oedcone.tables.cells import UNIT, is_missing_mark, is_number_like
from oedcone.tables.source import Row, Source
from oedcone.tables.spellings import loose, names_the_runs
from oedcone.tracebacks import warn

MOST_TITLE_ROWS = 100
"""The header is looked for in this many rows, and judged against as many below it."""


class Layout(NamedTuple):
    """The row of names, and the rows of values as far as the sample has them."""

    header: Row
    body: list[Row]


def find_layout(
    source: Source, header: int | None, units: bool | None, expected: Collection[str] = ()
) -> Layout:
    """`header` and `units` are the user's keywords. `expected` holds names that we look for."""
    rows = source.sample
    if header is not None:
        rows = [row for row in rows if row.line >= header]
    elif (start := _row_that_names(rows, expected)) is not None:
        rows = rows[start:]
    elif len(rows) > 1:
        rows = rows[_header_place(rows) :]
        _doubt_the_header(rows)
    if len(rows) < 2:
        raise SpecificationError("It needs a row of column names and at least one row of values.")
    names, *body = rows
    if units is None:
        units = _is_row_of_units(body, names_are_sure=header is not None or start is not None)
    body = body[1:] if units else body
    if not body:
        raise SpecificationError("It has no values below its row of units.")
    return Layout(_aligned(names, body, source.delimiter), body)


def _row_that_names(rows: list[Row], expected: Collection[str]) -> int | None:
    """The first row with the most of the expected names, if any has one."""
    wanted = set(map(loose, expected))
    found = [len(wanted & set(map(loose, row.cells))) for row in rows[:MOST_TITLE_ROWS]]
    if not any(found):
        return None
    # A note such as "dose, in mg" above the table may have as many. The header is wider.
    best = [j for j, count in enumerate(found) if count == max(found)]
    return max(best, key=lambda j: (rows[j].filled, -j))


def _header_place(rows: list[Row]) -> int:
    """The first row that is as full as the usual row, unless the evidence points elsewhere."""
    counts = Counter(row.filled for row in rows[1:])
    usual = max(counts, key=lambda filled: (counts[filled], filled == rows[0].filled, filled))
    place = next(j for j, row in enumerate(rows) if row.filled >= usual)
    last = min(len(rows) - 2, MOST_TITLE_ROWS)
    while place < last and _is_title(rows[place], rows[place + 1 :]):
        place += 1
    row, below = rows[place], rows[place + 1 :]
    verdict = _names_the_columns(row, below)
    if place > 0 and not verdict and _is_partial_header(rows[place - 1], rows[place:], verdict):
        return place - 1
    # In a single column of words, a name that recurs as a level is still likely to be the name.
    is_one_word = len(row.cells) == 1 and not is_number_like(row.cells[0])
    if verdict is False and not is_one_word:
        raise SpecificationError(
            f"Line {row.line} should name the columns, but looks like data. Add a row of names, or"
            " give its line with header=."
        )
    return place


def _doubt_the_header(rows: list[Row]) -> None:
    """In a table of words, say so if a later row could hold the names, below a title or settings.

    Such a row shares no word with the others. It follows the only empty line, or it is the second
    row of a table whose other rows all do share words.
    """
    body = rows[1:MOST_TITLE_ROWS]
    if len(body) < 3 or rows[0].filled < 2 or _numeric_places(body):
        return
    tally = Counter(pair for row in body for pair in enumerate(row.cells))
    new = [row for row in body if all(tally[pair] == 1 for pair in enumerate(row.cells))]
    apart = [row for above, row in itertools.pairwise(body) if row.line > above.line + 1]
    suspects = (
        apart if len(apart) == 1 and apart != body[-1:] else body[:1] if len(new) == 1 else []
    )
    if suspects and suspects[0] in new:
        first, other = rows[0].line, suspects[0].line
        warn(
            f"The names were read from line {first}, but line {other} could hold them too. Say"
            f" which with header={first} or header={other}.",
            SpecificationWarning,
        )


def _is_partial_header(above: Row, body: list[Row], verdict: bool | None) -> bool:
    """Whether a row is a header that leaves the row labels or some notes without a name.

    `verdict` is that of `_names_the_columns` on the first row of `body`.
    """
    first = body[0]
    has_enough = above.filled > 1 or above.filled == first.filled - 1
    if not has_enough or _names_the_columns(above, body) is False:
        return False
    is_as_wide = len(above.cells) == len(first.cells)
    lacks_only_the_first = is_as_wide and above.filled == first.filled - 1 and not above.cells[0]
    if verdict is False or (lacks_only_the_first and first.cells[0]):
        return True
    if is_as_wide and above.filled > 1 and above.line == first.line - 1:
        raise SpecificationError(
            f"Line {above.line} could be a title, or the column names with some left out. Say which"
            f" line has the names, with header={above.line} or header={first.line}."
        )
    return False


def _is_title(row: Row, below: list[Row]) -> bool:
    """Whether a row that is full enough to be the header stands above a better one."""
    after, rest = below[0], below[1:]
    is_comment = row.cells[0].startswith("#")
    if is_comment and after.cells[0].startswith("#") and not rest[-1].cells[0].startswith("#"):
        return True
    verdict = _names_the_columns(after, rest)
    lacks_first_name = after.cells[0] == "" and all(other.cells[0] for other in rest)
    is_full = after.filled + lacks_first_name >= min(rest[0].filled, row.filled)
    if verdict is False or not is_full or _looks_like_units(after, rest):
        return False
    if lacks_first_name and (verdict or len(after.quoted) > len(row.quoted)):
        return True
    is_set_apart = after.line > row.line + 1 and rest[0].line == after.line + 1
    if is_set_apart and (verdict or after.filled >= row.filled):
        return True
    if len(row.cells) > len(after.cells) == len(rest[0].cells) == after.filled > 1:
        return row.filled > after.filled
    if verdict and _numeric_places(rest):
        has_a_figure = any(re.search(r"(?:^| )\d", cell) for cell in row.cells)
        return is_comment or row.filled < after.filled or has_a_figure
    return False


def _numeric_places(rows: list[Row]) -> list[int]:
    """The columns in which most of the filled cells are numbers."""
    votes: Counter[int] = Counter()
    for row in rows[:MOST_TITLE_ROWS]:
        for place, cell in enumerate(row.cells):
            if cell and not is_missing_mark(cell):
                votes[place] += 1 if is_number_like(cell) else -1
    return [place for place, vote in votes.items() if vote > 0]


def _names_the_columns(row: Row, below: list[Row]) -> bool | None:
    """True if the row looks like the names of the rows below, False if like one of them."""
    above_numbers = [row.at(place) for place in _numeric_places(below) if row.at(place)]
    if above_numbers:
        return not all(is_number_like(cell) or is_missing_mark(cell) for cell in above_numbers)
    if all(map(is_number_like, filter(None, row.cells))):
        return False
    tallies = {j: Counter(other.at(j) for other in below) for j, c in enumerate(row.cells) if c}
    recurs = [row.cells[place] in tally for place, tally in tallies.items()]
    if sum(recurs) >= min(2, len(recurs)) or (any(recurs) and len(recurs) <= 3):
        return False
    others_recur = [min(tally.values(), default=0) > 1 for tally in tallies.values()]
    return True if not any(recurs) and sum(others_recur) >= min(2, len(recurs)) else None


def _looks_like_units(row: Row, below: list[Row]) -> bool:
    cells = [row.at(place) for place in _numeric_places(below) if row.at(place) not in ("", "-")]
    is_unit = [re.fullmatch(rf"[(\[].*[)\]]|{UNIT}", cell) for cell in cells]
    # Single letters, as in "g, h", are as likely to be names.
    return all(is_unit) and any(len(cell) > 1 or not cell.isalpha() for cell in cells)


def _is_row_of_units(body: list[Row], *, names_are_sure: bool) -> bool:
    """Whether the first row below the names holds units; an error if it holds other words."""
    row, below = body[0], body[1:]
    is_a_rule = all(re.fullmatch(r"[-=:]{2,}|", cell) for cell in row.cells)
    if is_a_rule or _looks_like_units(row, below):
        return True
    cells = [row.at(place) for place in _numeric_places(below)]
    words = [c for c in cells if c and not is_number_like(c) and not is_missing_mark(c)]
    if len(words) > 1 and not any(map(is_number_like, row.cells)):
        choice = "" if names_are_sure else f" If it names the columns, pass header={row.line}."
        raise SpecificationError(
            f"Line {row.line} has only text above columns of numbers.{choice} If it holds units,"
            " pass units=True. If it holds values, pass units=False and categorical=."
        )
    return False


def _aligned(names: Row, body: list[Row], delimiter: str | None) -> Row:
    """The header with a cell above each column.

    NumPy writes "#" before the names, and R's write.table has no cell above the row labels.
    """
    cells, widths = names.cells, {len(row.cells) for row in body}
    if cells[0] == "#" and widths == {len(cells) - 1}:
        return names._replace(cells=cells[1:])
    if widths != {len(cells) + 1} or not all(row.cells[-1] for row in body):
        return names
    labels = [row.cells[0] for row in body]
    if len(set(labels)) < len(labels) or names_the_runs(cells[0]):
        return names
    if not all(0 in row.quoted for row in [names, *body]):
        if delimiter not in (" ", "\t") or labels != [str(j + 1) for j in range(len(body))]:
            return names
        warn(
            f"Line {names.line} has one name too few, so the first column was taken for row labels"
            " and dropped. If it is the last column that has no name, give it one.",
            SpecificationWarning,
        )
    return names._replace(cells=["", *cells])
