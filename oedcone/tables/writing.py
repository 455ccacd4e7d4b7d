"""Write a table as CSV, TSV or Excel: whole or not at all, and with text kept as text."""

import datetime
import os
import re
import secrets
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oedcone.errors import SpecificationError, UnsupportedError

_FORMULA = re.compile(r"'*(?:[=@]|[-+\t\r].)", re.DOTALL)
"""What a spreadsheet would run as a formula, after any apostrophes."""


def guard(cell: Any) -> Any:
    """Put an apostrophe before CSV text that a spreadsheet would run."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguard(text: str) -> str:
    """Undo `guard`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def excel() -> Any:
    """The openpyxl module."""
    try:
        import openpyxl
    except ImportError:
        raise UnsupportedError(
            "Excel files need openpyxl: install oedcone with its 'excel' extra, or use a .csv file."
        ) from None
    return openpyxl


def write_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write beside the target, then move into place."""
    suffix, target = Path(path).suffix.lower(), Path(path).resolve()
    if suffix not in (".csv", ".tsv", ".xlsx"):
        raise SpecificationError(
            f"Cannot tell the format of {Path(path).name!r}: use .csv, .tsv or .xlsx."
        )
    draft = target.with_name(f".{secrets.token_hex(6)}{suffix}")
    try:
        if suffix == ".xlsx":
            _write_excel(table, draft)
        else:
            safe = table.apply(
                lambda c: c if c.dtype.kind in "biuf" else c.astype(object).map(guard)
            )
            safe = safe.rename(columns=guard)
            # Excel needs a byte-order mark to read anything beyond ASCII.
            text = safe.to_csv(index=False, sep="," if suffix == ".csv" else "\t")
            draft.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def _write_excel(table: pd.DataFrame, path: Path) -> None:
    openpyxl = excel()
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title, sheet.freeze_panes = "design", "A2"
    for j, name in enumerate(table.columns, 1):
        sheet.column_dimensions[openpyxl.utils.get_column_letter(j)].width = max(11, len(name) + 3)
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
