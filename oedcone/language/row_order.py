"""Notice a pandas Series whose index shows that its entries are not in the candidates' order.

A Series is taken by position. A space numbers its rows afresh, so it keeps a fingerprint of the
index that the user's table had: a column of a sorted table is in the right order for that table.
"""

from typing import NamedTuple

import pandas as pd

_ORIGINAL_INDEX = "oedcone.original_index"
"""The key of the fingerprint in a table's `attrs`."""


class _Fingerprint(NamedTuple):
    labels: int
    order: int

    @classmethod
    def of(cls, index: pd.Index) -> "_Fingerprint":
        hashes = pd.util.hash_pandas_object(index).to_numpy()
        return cls(int(hashes.sum()), hash(tuple(hashes.tolist())))


def remember_index(table: pd.DataFrame, index: pd.Index) -> None:
    """Note on our copy of a table the index that it had, unless that only counted upwards."""
    if not _counts_upwards(index):
        table.attrs[_ORIGINAL_INDEX] = tuple(_Fingerprint.of(index))


def shows_another_order(index: pd.Index, table: pd.DataFrame) -> bool:
    """Whether this index of a Series suggests that its entries belong to other rows."""
    if _counts_upwards(index) or not index.is_unique:
        return False
    own = _Fingerprint.of(index)
    known = [_Fingerprint.of(pd.Index(column)) for _, column in table.items()]
    if _ORIGINAL_INDEX in table.attrs:
        known.append(_Fingerprint(*table.attrs[_ORIGINAL_INDEX]))
    if own in known:
        return False
    return index.dtype.kind in "iu" or any(other.labels == own.labels for other in known)


def _counts_upwards(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and index.is_monotonic_increasing


def is_in_another_order(index: pd.Index, table: pd.DataFrame) -> bool:
    """Whether the index of F disagrees with the space: either of the two may have been sorted."""
    if table.shape[1] == 0:  # Without a space, the rows of F are the candidates.
        return False
    if _ORIGINAL_INDEX in table.attrs:
        own, original = _Fingerprint.of(index), _Fingerprint(*table.attrs[_ORIGINAL_INDEX])
        if own.labels == original.labels:
            return own.order != original.order
    return shows_another_order(index, table)
