"""Wording for errors and displays: the user's names, and what they may have meant."""

import difflib
import numbers
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from oedcone.errors import SpecificationError


def listing(items: Iterable[object], most: int = 12) -> str:
    """A comma-separated list, cut after `most` items."""
    texts = [str(item) for item in items]
    rest = f", … ({len(texts) - most:,} more)" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def unknown(
    kind: str, name: object, known: Sequence[object], where: str = ""
) -> SpecificationError:
    """The error for a name that does not exist, with the nearest one that does."""
    by_text = {str(item).lower(): item for item in known}
    near = difflib.get_close_matches(str(name).lower(), by_text, 1, 0.5)
    guess = f" Did you mean {show(by_text[near[0]])}?" if near else ""
    there = f" There are: {listing(known)}." if len(known) else " There are none."
    return SpecificationError(f"There is no {kind} {show(name)}{where}.{guess}{there}")


def show(value: object) -> str:
    """A short, code-like form of something that the user passed."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return f"{value:.10g}"
    if isinstance(value, dict):
        return "{" + listing((f"{show(k)}: {show(v)}" for k, v in value.items()), 6) + "}"
    if isinstance(value, list | tuple) and len(value) <= 12:
        return f"[{listing(map(show, value))}]"
    shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", None)
    if shape is not None:
        if isinstance(value, np.ndarray) and value.size <= 6:
            return show(value.tolist())
        return f"<{'×'.join(map(str, shape))} array>"
    if callable(value):
        return str(getattr(value, "__name__", None) or value)
    return repr(value)


def candidate(table: pd.DataFrame, index: int, noun: str = "candidate") -> str:
    """A row of the table, by its number and its settings."""
    settings = listing((f"{name}={show(table[name].iloc[index])}" for name in table.columns), 6)
    return f"{noun} {index}" + (f" ({settings})" if settings else "")
