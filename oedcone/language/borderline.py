"""Notice a condition that rounding decides, where a function calculates with ordinary numbers.

A function that goes row by row takes its numbers out of the `ForgivingTable`, so its comparisons
are exact. A row is on a border of the condition if nudging a column changes its answer. That alone
is harmless, as for x <= 0.5 at 0.5. But rows on the same border should all get the same answer.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array

NUDGE = 1e-12
"""A column is moved by this share of its values: more than rounding does, and less than a step."""


def row_decided_by_rounding(
    condition: Callable[[pd.DataFrame], Array], table: pd.DataFrame, answers: Array
) -> int | None:
    """Find a row that fails the condition, while another row on the same border meets it."""
    names = [name for name in table.columns if table[name].dtype.kind == "f"]
    if not names:
        return None

    def change(rows: pd.DataFrame, shares: dict[str, float]) -> Array:
        """Give 1 or −1 where the answer changes between a nudge down and a nudge up."""
        up, down = (
            condition(
                rows.assign(**{name: rows[name] * (1 + sign * shares[name]) for name in shares})
            )
            for sign in (1, -1)
        )
        return np.asarray(up.astype(int) - down.astype(int))

    # The nudges differ, so that they do not cancel in a difference or a ratio.
    on_border = np.flatnonzero(
        change(table, {n: NUDGE * (2 + i) ** 0.5 for i, n in enumerate(names)})
    )
    if len(set(answers[on_border])) < 2:
        return None
    changes = np.column_stack([change(table.iloc[on_border], {name: NUDGE}) for name in names])
    is_zero = table[names].to_numpy()[on_border] == 0
    meets, moves = answers[on_border], changes.any(axis=1)
    for border in np.unique(changes[meets & moves], axis=0):
        # A nudge does not move 0, so it cannot show whether such a column bears on the border.
        is_untested = is_zero[meets & (changes == border).all(axis=1)].all(axis=0)
        is_odd = ~meets & ((changes == border) | is_untested).all(axis=1)
        if is_odd.any():
            return int(on_border[is_odd.argmax()])
    return None
