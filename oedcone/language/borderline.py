"""Notice an answer that rounding decides, where a function calculates with ordinary numbers.

A function that goes row by row, or calls one such as `pandas.cut`, takes its numbers out of the
`ForgivingTable`, so its comparisons are exact. There are two ways to see that this matters.

One is to call it again such that each sum, product and so on is rid of its rounding error. The
other also reaches numbers that were converted. A row is on a border of a condition if nudging a
column changes its answer. That alone is harmless, as for x <= 0.5 at 0.5. But rows on the same
border should all get the same answer.
"""

import operator
from collections.abc import Callable

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.language.arithmetic import Operand
from oedcone.language.forgiving import Reading
from oedcone.language.rounding import NOISE, SHOWN_DIGITS

NUDGE = 1e-12
"""A column is moved by this share of its values: more than rounding does, and less than a step."""

RECALCULATED_ROWS = 2000
"""At most so many rows are calculated again, since that goes number by number."""

JUMP = 1e-5
"""A change by this share of the largest value is a jump, and no smooth effect of rounding."""


class _TidyNumber(float):
    """A number whose arithmetic gives a short decimal if there is one within rounding error."""


def _tidy_method(name: str, reflected: bool) -> Callable[[float, object], object]:
    operation = getattr(operator, name)

    def method(self: float, other: object) -> object:
        if not isinstance(other, int | float | np.integer):
            return NotImplemented
        terms = (float(other), float(self)) if reflected else (float(self), float(other))
        found = operation(*terms)
        error = NOISE * (max(map(abs, terms)) if name in ("add", "sub") else abs(found))
        decimal = 0.0 if abs(found) <= error else float(f"{found:.{SHOWN_DIGITS}g}")
        is_tidied = abs(decimal - found) <= error and not found.is_integer()
        return _TidyNumber(decimal if is_tidied else found)

    return method


for _name in ("add", "sub", "mul", "truediv", "pow"):
    setattr(_TidyNumber, f"__{_name}__", _tidy_method(_name, reflected=False))
    setattr(_TidyNumber, f"__r{_name}__", _tidy_method(_name, reflected=True))


def row_changed_by_tidying(
    evaluate: Callable[[pd.DataFrame, Reading], Array | None], table: pd.DataFrame, answers: Array
) -> int | None:
    """Find a row whose answer is another without rounding. `evaluate` gives None if it fails."""
    rows = np.arange(len(table))
    if len(rows) > RECALCULATED_ROWS:  # Evenly spaced rows could all miss a level of a grid.
        rows = np.sort(np.random.default_rng(0).choice(len(rows), RECALCULATED_ROWS, replace=False))
    sample, answers = table.iloc[rows], answers[rows]
    names = [name for name in table.columns if table[name].dtype.kind == "f"]

    def tidied(result: Operand) -> Array:
        return result.estimate.tidied() if result.known_estimate else result.ordinary

    def by_column(*, is_tidy: bool) -> Array | None:
        return evaluate(sample, Reading(tidied) if is_tidy else Reading())

    def by_number(*, is_tidy: bool) -> Array | None:
        kind = _TidyNumber if is_tidy else float
        numbers = sample.copy()
        for name in names:
            numbers[name] = pd.Series(list(map(kind, sample[name])), sample.index, dtype=object)
        return evaluate(numbers, Reading())

    for recalculate in (by_column, by_number) if names else (by_column,):
        found = recalculate(is_tidy=True)
        if found is None or not (jumps := _jumps(found, answers)).any():
            continue
        control = recalculate(is_tidy=False)  # The change may have any other cause, such as chance.
        if control is not None and not _jumps(control, answers).any():
            return int(rows[jumps.argmax()])
    return None


def _jumps(found: Array, answers: Array) -> Array:
    """Whether each value differs from the answer by more than a smooth effect of rounding."""
    if answers.dtype.kind == "f":
        numbers = np.asarray(pd.to_numeric(pd.Series(found), errors="coerce"), dtype=float)
        largest = np.abs(answers[np.isfinite(answers)]).max(initial=0)
        is_close = np.isclose(numbers, answers, rtol=0, atol=JUMP * largest, equal_nan=True)
        return np.asarray(~is_close)
    jumps = np.asarray(pd.isna(found) != pd.isna(answers))
    are_present = ~pd.isna(found) & ~pd.isna(answers)
    jumps[are_present] = found[are_present] != answers[are_present]
    return jumps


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
