"""Write a table as CSV, TSV or Excel: completely or not at all, and with text kept as text."""

import datetime
import importlib
import os
import re
import secrets
import shutil
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd

from oedcone.errors import SpecificationError, UnsupportedError

_FORMULA = re.compile(r"'*(?:[=@]|[-+\t\r].)", re.DOTALL)
"""What a spreadsheet would run as a formula, after any apostrophes."""

MIN_COLUMN_WIDTH = 11
COLUMN_MARGIN = 3
"""In characters: an Excel column has room for a date or a number, and for its name in bold."""


def escape_formula(cell: object) -> object:
    """Put an apostrophe before CSV text that a spreadsheet would run."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unescape_formula(text: str) -> str:
    """Undo `escape_formula`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def import_openpyxl() -> ModuleType:
    """Import the optional package for Excel files, or say how to install it."""
    try:
        return importlib.import_module("openpyxl")
    except ImportError:
        raise UnsupportedError(
            "Excel files need openpyxl: install oedcone with its 'excel' extra, or use a .csv file."
        ) from None


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table in the format of the path's suffix.

    A draft is written beside the target and then moved into place, so a failure changes nothing.
    """
    suffix = Path(path).suffix.lower()
    target = Path(path).resolve()
    if suffix not in (".csv", ".tsv", ".xlsx"):
        raise SpecificationError(
            f"Cannot tell the format of {Path(path).name!r}: use .csv, .tsv or .xlsx."
        )
    draft = target.with_name(f".{secrets.token_hex(6)}{suffix}")
    try:
        if suffix == ".xlsx":
            _write_excel(table, draft)
        else:
            _write_delimited(table, draft, "," if suffix == ".csv" else "\t")
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def _write_delimited(table: pd.DataFrame, path: Path, delimiter: str) -> None:
    """Write CSV or TSV, with any text that looks like a formula escaped."""
    safe = table.apply(
        lambda column: (
            column if column.dtype.kind in "biuf" else column.astype(object).map(escape_formula)
        )
    )
    text = safe.rename(columns=escape_formula).to_csv(index=False, sep=delimiter)
    # Excel needs a byte-order mark to read anything beyond ASCII.
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _write_excel(table: pd.DataFrame, path: Path) -> None:
    """Write one sheet with a frozen, bold header. Text is typed as text, so it is never run."""
    openpyxl = import_openpyxl()
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "design"
    sheet.freeze_panes = "A2"
    for j, name in enumerate(table.columns, 1):
        width = max(MIN_COLUMN_WIDTH, len(name) + COLUMN_MARGIN)
        sheet.column_dimensions[openpyxl.utils.get_column_letter(j)].width = width
        for i, value in enumerate([name, *table[name]], 1):
            value = value.item() if isinstance(value, np.generic) else value
            plain = isinstance(value, str | int | float | datetime.date) or pd.isna(value)
            value = value if plain else str(value)
            try:
                cell = sheet.cell(i, j, None if pd.isna(value) else value)
            except (ValueError, TypeError, openpyxl.utils.exceptions.IllegalCharacterError):
                raise SpecificationError(
                    f"Excel cannot hold {value!r} of the column {name!r}. Save as .csv."
                ) from None
            if isinstance(value, str):
                cell.data_type = "s"
        sheet.cell(1, j).font = openpyxl.styles.Font(bold=True)
    book.save(path)
