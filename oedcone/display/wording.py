"""Wording for errors and displays: the user's names, and what they may have meant."""

import difflib
import numbers
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from oedcone.errors import SpecificationError

MAX_LISTED = 12
"""A message lists at most this many names or numbers, so that it stays readable."""

MAX_LISTED_ENTRIES = 6
"""The same limit for the entries of a dict, an array or a row, each of which takes more room."""

SUGGESTION_SIMILARITY = 0.5
"""How alike, from 0 to 1, a known name must be to be suggested. A poor guess costs little."""


def listing(items: Iterable[object], most: int = MAX_LISTED) -> str:
    """Join the items with commas, and say how many are left out after the first `most`."""
    texts = [str(item) for item in items]
    rest = f", ... ({len(texts) - most:,} more)" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def unknown(
    kind: str, name: object, known: Sequence[object], where: str = ""
) -> SpecificationError:
    """Make the error for a name that does not exist, with the nearest one that does.

    It reads "There is no {kind} {name}{where}", so `where` starts with a space.
    """
    by_text = {str(item).lower(): item for item in known}
    nearest = difflib.get_close_matches(
        str(name).lower(), by_text, n=1, cutoff=SUGGESTION_SIMILARITY
    )
    suggestion = f" Did you mean {show(by_text[nearest[0]])}?" if nearest else ""
    choices = f" There are: {listing(known)}." if len(known) else " There are none."
    return SpecificationError(f"There is no {kind} {show(name)}{where}.{suggestion}{choices}")


def show(value: object) -> str:
    """Write something that the user passed as short code. A large array shows only its shape."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return str(value) if isinstance(value, numbers.Rational) else f"{float(value):.10g}"
    if isinstance(value, dict):
        entries = (f"{show(key)}: {show(item)}" for key, item in value.items())
        return "{" + listing(entries, MAX_LISTED_ENTRIES) + "}"
    if isinstance(value, list | tuple):
        if len(value) > MAX_LISTED:
            return f"<{len(value)} array>"
        return f"[{listing(map(show, value))}]"
    if isinstance(value, np.ndarray) and value.size <= MAX_LISTED_ENTRIES:
        return show(value.tolist())
    shape = getattr(value, "shape", None)
    if shape is not None:
        return f"<{'x'.join(map(str, shape))} array>"
    if callable(value):
        return str(getattr(value, "__name__", None) or value)
    return repr(value)


def candidate(table: pd.DataFrame, index: int, noun: str = "candidate") -> str:
    """Name a row of the table by its number and its values: "candidate 3 (dose=50)"."""
    entries = (f"{name}={show(table[name].iloc[index])}" for name in table.columns)
    values = listing(entries, MAX_LISTED_ENTRIES)
    return f"{noun} {index} ({values})" if values else f"{noun} {index}"
