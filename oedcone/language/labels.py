"""Pair the entries of an expression with a user's numbers: by label where both have labels.

A dict, a Series and a table's columns have labels, and so do the groups of a `by=`. Two labelled
things pair up by label, whatever their order. Anything else pairs up by position.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.display.wording import listing, show, unknown
from oedcone.errors import SpecificationError, SpecificationWarning
from oedcone.language.arguments import real_array
from oedcone.language.rounding import same_levels
from oedcone.language.row_order import shows_another_order
from oedcone.language.user_tables import to_pandas
from oedcone.tracebacks import warn

ABSENT = -1
"""The position that `find` gives to a label that is not there."""


class Labelled(NamedTuple):
    """A user's numbers, with the labels along their last axis, if they have any.

    `is_ordered` is false for a dict, whose numbers cannot be taken by position.
    """

    values: Array
    labels: pd.Index | None = None
    is_ordered: bool = True

    @classmethod
    def of(cls, given: object, what: str, *, infinite: bool = False) -> Labelled:
        """Read a number, an array, a dict, a Series or a table, which errors call `what`."""
        if isinstance(given, Mapping):
            values = real_array(list(given.values()), what, infinite=infinite)
            if values.ndim != 1:
                raise SpecificationError(f"{what} must be one number for each group.")
            return cls(values, as_labels(list(given)), is_ordered=False)
        labels = given.index if isinstance(given, pd.Series) else column_labels(given)
        return cls(real_array(given, what, infinite=infinite), labels)

    def for_groups(self, groups: pd.Index, text: str) -> Array:
        """Give the numbers of these groups. Each needs one, and any others are not used."""
        if self.labels is None:
            return self.values
        check_unique(self.labels, text)
        found = find(self.labels, groups)
        if (found != ABSENT).all():
            return self.values[..., found]
        if self.is_ordered and fall_back_on_order(self.labels, groups, text):
            return self.values
        missing = groups[int(found.argmin())]
        raise SpecificationError(
            f"In {text}, there is no number for the group {show(missing)}. There are numbers"
            f" for: {listing(self.labels)}."
        )

    def by_position(self, table: pd.DataFrame, text: str) -> Array:
        """Give the numbers for entries that have no labels. `table` holds the candidates."""
        if not self.is_ordered:
            raise SpecificationError(f"In {text}, the dict has no groups to name: it needs by=.")
        check_order(self.labels, table, text)
        return self.values


class Bounds(dict[Hashable, float]):
    """The right-hand side for some groups. `given` holds it as it came from a dict or a Series."""

    given: Labelled

    @classmethod
    def of(cls, given: Labelled, text: str) -> Bounds:
        """Make the bounds from numbers that have labels."""
        assert given.labels is not None
        check_unique(given.labels, text)
        bounds = cls(zip(given.labels, given.values.tolist(), strict=True))
        bounds.given = given
        return bounds


def as_labels(keys: list[Hashable]) -> pd.Index:
    """Hold keys in an index, each just as it is."""
    return pd.Index(keys, dtype=object, tupleize_cols=False)


def column_labels(given: object) -> pd.Index | None:
    """Give the names of the columns of a table from any library, or None for anything else."""
    table = to_pandas(given)
    return table.columns if isinstance(table, pd.DataFrame) else None


def is_row_numbers(labels: pd.Index) -> bool:
    """Whether the labels are 0, 1, 2 and so on, which pandas gives where the user gave none."""
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


def check_unique(labels: pd.Index, text: str) -> None:
    """Refuse labels that give one group two numbers."""
    if labels.has_duplicates:
        repeated = labels[labels.duplicated()][0]
        raise SpecificationError(
            f"In {text}, the label {show(repeated)} occurs more than once. Give one number for"
            " each group."
        )


def check_order(labels: pd.Index | None, table: pd.DataFrame, text: str) -> None:
    """Warn if numbers that are taken by position have labels that show another order."""
    if labels is not None and shows_another_order(labels, table):
        warn(
            f"In {text}, the numbers are taken by position, but their index shows another order."
            " Put them in order, as with .sort_index(), or pass .to_numpy() if their order is"
            " right.",
            SpecificationWarning,
        )


def find(labels: pd.Index, wanted: pd.Index) -> Array:
    """Give the position among `labels` of each wanted label, or ABSENT.

    Where both name their columns, `wanted` may have them in another order, and may have more.
    """
    if columns(labels) and columns(labels) <= columns(wanted) and wanted.nlevels > 1:
        levels = [wanted.get_level_values(wanted.names.index(name)) for name in labels.names]
        wanted = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    if labels.equals(wanted):
        return np.arange(len(labels))
    keys = _keys([*labels, *wanted])
    position = {key: at for at, key in enumerate(keys[: len(labels)])}
    return np.array([position.get(key, ABSENT) for key in keys[len(labels) :]], dtype=np.intp)


def positions(groups: pd.Index, wanted: pd.Index, text: str) -> Array:
    """Give the position of each wanted group, or an error for one that `text` does not have."""
    found = find(groups, wanted)
    if (found == ABSENT).any():
        raise unknown("group", wanted[int(found.argmin())], list(groups), f" in {text}")
    return found


def columns(labels: pd.Index | None) -> set[Hashable]:
    """Give the columns whose levels the labels are, or none unless all have their own names."""
    if labels is None:
        return set()
    names = set(labels.names)
    return names if None not in names and len(names) == labels.nlevels else set()


def _keys(labels: list[Hashable]) -> list[tuple[Hashable, ...]]:
    """Give tuples of levels that are equal where labels differ by rounding, or are both missing."""
    keys = [list(label) if isinstance(label, tuple) else [label] for label in labels]
    for at in range(max(map(len, keys), default=0)):
        floats = [key for key in keys if at < len(key) and isinstance(key[at], float | np.floating)]
        if floats:
            levels = same_levels(pd.Series([key[at] for key in floats], dtype=float))
            for key, level in zip(floats, levels, strict=True):
                key[at] = level
    return [tuple(None if pd.isna(level) is True else level for level in key) for key in keys]


def fall_back_on_order(labels: pd.Index, groups: pd.Index, text: str) -> bool:
    """Whether labels that do not fit the groups are taken in order, which is then warned of.

    That needs one label for each group, and labels that were plainly not meant as the groups'.
    """
    if len(labels) != len(groups):
        return False
    if not is_row_numbers(labels) and (find(groups, labels) != ABSENT).any():
        return False
    warn(
        f"In {text}, the labels {listing(labels)} are not those of the groups, so the numbers are"
        f" taken by position, for {listing(groups)}. Label them by group, or pass a list.",
        SpecificationWarning,
    )
    return True
