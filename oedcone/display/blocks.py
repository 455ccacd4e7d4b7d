"""One description of an object, rendered as plain text or as HTML that suits any theme."""

import html
import numbers
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

MAX_ROWS = 24
MAX_COLUMNS = 14


class Heading(NamedTuple):
    text: str


class Facts(NamedTuple):
    """Labelled values, one per line."""

    pairs: Sequence[tuple[str, str]]


class Table(NamedTuple):
    frame: pd.DataFrame
    labelled: bool = False
    most: int = MAX_ROWS


class Math(NamedTuple):
    """Our own formula: plain text, and MathML, which browsers typeset without any script."""

    text: str
    mathml: str


Block = str | Heading | Facts | Table | Math


class Displayed:
    """Gives `repr` and Jupyter's HTML from one list of blocks. Every user's text is escaped."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(_text(block) for block in self._blocks())

    def _repr_html_(self) -> str:
        body = "".join(_html(block) for block in self._blocks())
        # The classes keep MathJax away from dollar signs in users' names.
        return f'<div class="tex2jax_ignore mathjax_ignore" style="max-width:54em">{body}</div>'


def number(value: Any, digits: int = 6) -> str:
    """A cell as text: floats to `digits` significant digits, and no minus sign on zero."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        return "" if value is None or value is pd.NA else str(value)
    if isinstance(value, numbers.Integral):
        return str(value)
    return "" if np.isnan(float(value)) else f"{float(value) + 0.0:.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def _cells(table: Table) -> tuple[list[list[str]], list[bool]]:
    """Header and rows, cut in the middle, and for each column whether it aligns right."""
    frame, half = table.frame, table.most // 2
    cut = len(frame) > table.most
    shown = pd.concat([frame.iloc[:half], frame.iloc[-half:]]) if cut else frame
    columns = [(str(name), shown.iloc[:, j]) for j, name in enumerate(shown.columns)]
    if table.labelled:
        columns.insert(0, (str(shown.index.name or ""), shown.index.to_series()))
    if len(columns) > MAX_COLUMNS:
        columns[MAX_COLUMNS - 3 : -2] = [("…", pd.Series(["…"] * len(shown)))]
    texts = []
    for name, column in columns:
        if column.dtype.kind == "f":  # Rounding noise beside larger values shows as 0.
            column = column.mask(column.abs() < 1e-14 * column[np.isfinite(column)].abs().max(), 0)
        texts.append([name, *(number(value) for value in column)])
    rows = [list(row) for row in zip(*texts, strict=True)]
    if cut:
        rows.insert(half + 1, ["…"] * len(columns))
    return rows, [column.dtype.kind in "iuf" for _, column in columns]


def _text(block: Block) -> str:
    if isinstance(block, str):
        return textwrap.fill(block, 96, break_on_hyphens=False)
    if isinstance(block, Heading):
        return block.text
    if isinstance(block, Math):
        return textwrap.indent(block.text, "    ")
    if isinstance(block, Facts):
        width = max((len(label) for label, _ in block.pairs), default=0)
        return "\n".join(
            textwrap.fill(
                value or "-",
                100,
                initial_indent=f"  {label:<{width}}  ",
                subsequent_indent=" " * (width + 4),
                break_on_hyphens=False,
            )
            for label, value in block.pairs
        )
    rows, right = _cells(block)
    widths = [max(len(row[j]) for row in rows) for j in range(len(right))]
    return "\n".join(
        "  "
        + "  ".join(
            cell.rjust(w) if r else cell.ljust(w)
            for cell, w, r in zip(row, widths, right, strict=True)
        ).rstrip()
        for row in rows
    )


def _html(block: Block) -> str:
    escape = html.escape
    if isinstance(block, str):
        return f'<p style="margin:.5em 0">{escape(block)}</p>'
    if isinstance(block, Heading):
        return f'<p style="margin:.6em 0 .3em"><b>{escape(block.text)}</b></p>'
    if isinstance(block, Math):
        return f'<div style="margin:.6em 1.5em;font-size:115%">{block.mathml}</div>'
    if isinstance(block, Facts):
        cells = "".join(
            f'<span style="opacity:.7">{escape(label)}</span><span>{escape(value)}</span>'
            for label, value in block.pairs
        )
        grid = "display:grid;grid-template-columns:max-content 1fr;gap:.15em 1.2em;margin:.3em 0"
        return f'<div style="{grid}">{cells}</div>'
    rows, right = _cells(block)
    lines = [
        "".join(
            f'<{tag} style="text-align:{"right" if r else "left"}">{escape(cell)}</{tag}>'
            for cell, r in zip(row, right, strict=True)
        )
        for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
    ]
    body = "".join(f"<tr>{line}</tr>" for line in lines[1:])
    head = f"<thead><tr>{lines[0]}</tr></thead>" if lines else ""
    return f'<table style="margin:.5em 0;table-layout:auto">{head}<tbody>{body}</tbody></table>'
