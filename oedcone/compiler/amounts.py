"""How often each row of a table is run: once, or as its column `count` or `weight` says."""

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.errors import SpecificationError, SpecificationWarning
from oedcone.language.arguments import real_array
from oedcone.tables.run_sheets import our_names
from oedcone.tracebacks import warn

EXISTING = "The table of existing runs"

ROUNDED_TOTAL = 0.05
"""Weights that were rounded for print still sum to within this share of their total."""

_OTHER_NAMES = (
    "n",
    "reps",
    "replicates",
    "runs",
    "n_runs",
    "freq",
    "frequency",
    "size",
    "len",
    "share",
    "proportion",
)
"""What people, R, pandas and Polars call a column of amounts."""


def amounts_of(runs: pd.DataFrame, points: pd.DataFrame, what: str) -> Array:
    """A run sheet has a row per run, whatever was measured beside it. Other tables may say more."""
    run, count, weight = our_names(points)[:3]
    if run in runs.columns:
        return np.ones(len(runs))
    for name in (count,) if what == EXISTING else (count, weight):
        if name in runs.columns:
            return real_array(runs[name], f"The column {name!r} of {what.lower()}")
    for name in runs.columns.difference(points.columns):
        if name.lower().removesuffix("s") in ("count", "weight"):
            raise SpecificationError(
                f"{what} has a column {name!r}. If it says how often each point is run, name it"
                f" {count!r}, or {weight!r} for the shares of a new design. If it is a"
                " measurement, add a column 'run' that numbers the runs."
            )
    return np.ones(len(runs))


def doubt_amounts(runs: pd.DataFrame, points: pd.DataFrame, what: str, *, is_file: bool) -> None:
    """Say so if a column may be amounts though it is not taken so, or the other way round.

    A table of amounts lists each point once, and weights are shares or percentages.
    """
    run, count, weight = our_names(points)[:3]
    if run in runs.columns:
        return
    amounts = amounts_of(runs, points, what)
    settings = runs[[name for name in points.columns if name in runs.columns]]
    has_repeats = settings.duplicated().any()
    name = count if count in runs.columns else weight
    if name not in runs.columns:
        for other in () if has_repeats else runs.columns.difference(points.columns):
            if other.lower() in _OTHER_NAMES and _could_be_amounts(runs[other]):
                warn(
                    f"{what} was taken as one run per row. If its column {other!r} says how often"
                    f" each is run, name it {count!r} or {weight!r}. If it is a measurement, add a"
                    " column 'run' that numbers the runs.",
                    SpecificationWarning,
                )
        return
    if name == count:
        is_odd = has_repeats and not points.duplicated().any()
    else:
        is_odd = not np.isclose(amounts.sum(), [1, 100], rtol=ROUNDED_TOTAL).any()
    if is_file and is_odd and np.ptp(amounts) > 0:
        warn(
            f"The column {name!r} of {what.lower()} was taken to say how often each point is run."
            " If it is a measurement, add a column 'run' that numbers the runs.",
            SpecificationWarning,
        )


def _could_be_amounts(column: pd.Series) -> bool:
    if column.dtype.kind not in "iuf" or not (column >= 0).all() or (column == 1).all():
        return False
    return bool((column % 1 == 0).all() or np.isclose(column.sum(), 1, rtol=ROUNDED_TOTAL))
