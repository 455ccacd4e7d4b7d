"""Match anyone's design to the candidates: from weights, a table or a file to amounts on points."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from oedcone.compiler.experiment import Experiment
from oedcone.core.linalg import Array
from oedcone.display.blocks import number
from oedcone.display.wording import candidate, listing, show, unknown
from oedcone.errors import SpecificationError
from oedcone.language.arguments import real_array
from oedcone.language.quantities import is_numeric
from oedcone.language.spaces.space import Space, as_table
from oedcone.tables.columns import unused_column_name
from oedcone.tables.decoding import clean
from oedcone.tables.reading import read_table

EXISTING = "The table of existing runs"


class MatchedDesign(NamedTuple):
    """Positive amounts on sorted points of `setting`, which may have grown to hold them."""

    experiment: Experiment
    index: Array  # type: ignore[assignment]
    amounts: Array

    @property
    def is_whole(self) -> bool:
        return bool(np.abs(self.amounts - np.round(self.amounts)).max() <= 1e-9)


def match_design(
    design: Any, experiment: Experiment, what: str, options: Mapping[str, Any] | None = None
) -> MatchedDesign:
    """`design` is m weights or counts, a table of runs, a path to one, or a `Design`."""
    points = experiment.table
    design = getattr(design, "design", design)
    if isinstance(design, str | os.PathLike):
        text = [name for name in points.columns if points[name].dtype.kind not in "biuf"]
        design = read_table(design, dict(options or {}), text)
    elif options:
        raise SpecificationError(f"{listing(options)} can only be given with the path of a file.")
    elif isinstance(design, Space):
        design = design._table
    elif isinstance(getattr(design, "table", None), pd.DataFrame):
        table = design.table
        design = table if points.shape[1] else table.reset_index()
        index = table.index.to_numpy()
        # Candidates that are alike in every column stay apart when the design came from them.
        if index.max() < len(points) and all(
            name in table and (table[name].to_numpy() == points[name].to_numpy()[index]).all()
            for name in points.columns
        ):
            return _gathered(experiment, index, _amounts(table, points, what), what)
    records = isinstance(design, list) and design and isinstance(design[0], Mapping)
    if not (records or isinstance(design, pd.DataFrame | Mapping)):
        amounts = real_array(design, what)
        if amounts.shape != (len(points),):
            raise SpecificationError(
                f"{what} must be a table of runs, or one number for each of the {len(points):,}"
                f" candidates: got shape {amounts.shape}."
            )
        return _gathered(experiment, np.arange(len(points)), amounts, what)
    runs = as_table(design, what)
    for name in runs.columns.intersection(points.columns):
        if not is_numeric(points[name]):
            runs[name] = _as_levels(runs[name], points[name])
    amounts = _amounts(runs, points, what)
    index = _match(runs, experiment, what)
    strange = runs[index < 0]
    if len(strange):
        strange = strange[[name for name in points.columns if name in strange.columns]]
        group = strange.groupby(list(strange.columns), sort=False, dropna=False, observed=True)
        index[index < 0] = len(points) + group.ngroup().to_numpy()
        experiment = experiment.extended(_completed(strange.drop_duplicates(), experiment.space))
    return _gathered(experiment, index, amounts, what)


def _completed(runs: pd.DataFrame, space: Space) -> pd.DataFrame:
    """The runs with the columns that `assign` would have given them."""
    runs = runs.reset_index(drop=True)
    for name, quantity in space._assigned:
        if name not in runs.columns and not quantity.is_array:
            runs = runs.assign(**{name: quantity.values(runs)})
    return runs


def _amounts(runs: pd.DataFrame, points: pd.DataFrame, what: str) -> Array:
    """A run sheet has a row per run, whatever was measured beside it. Other tables may say more."""
    if unused_column_name("run", points.columns) in runs.columns:
        return np.ones(len(runs))
    ours = [unused_column_name(name, points.columns) for name in ("count", "weight")]
    for name in ours[: 1 if what == EXISTING else 2]:
        if name in runs.columns:
            return real_array(runs[name], f"The column {name!r} of {what.lower()}")
    for name in runs.columns.difference(points.columns):
        if name.lower().removesuffix("s") in ("count", "weight"):
            raise SpecificationError(
                f"{what} has a column {name!r}. If it says how often each point is run, name it"
                f" {ours[0]!r}, or {ours[1]!r} for the shares of a new design. If it is a"
                " measurement, add a column 'run' that numbers the runs."
            )
    return np.ones(len(runs))


def _as_levels(cells: pd.Series, column: pd.Series) -> pd.Series:
    """Cells that spell a level, such as a date or an interval in a file, as that level."""
    levels = column.drop_duplicates()
    spellings = (levels.map(number), levels.astype(str), levels.astype(object).map(str))
    known = {clean(text): v for texts in spellings for text, v in zip(texts, levels, strict=True)}
    known |= {level: level for level in levels}
    return cells.astype(object).map(lambda cell: known.get(cell, cell)).infer_objects()


def _gathered(experiment: Experiment, index: Array, amounts: Array, what: str) -> MatchedDesign:
    """The amounts, checked and summed for each point."""
    if (amounts < -1e-8 * np.abs(amounts).max()).any():  # Less is a solver's rounding.
        at = int(amounts.argmin())
        where = candidate(experiment.table, int(index[at]))
        raise SpecificationError(f"{what} has the negative amount {amounts[at]:g} at {where}.")
    if not (amounts > 0).any():
        raise SpecificationError(f"{what} is empty: all its amounts are zero.")
    support, inverse = np.unique(index[amounts > 0], return_inverse=True)
    return MatchedDesign(experiment, support, np.bincount(inverse, amounts[amounts > 0]))


def _match(runs: pd.DataFrame, experiment: Experiment, what: str) -> Array:
    """Each run's candidate, or −1. Numbers match to 12 digits of their column's range."""
    points = experiment.table
    if points.shape[1] == 0:
        index = real_array(
            runs.get("candidate", np.nan), f"The column 'candidate' of {what.lower()}"
        )
        if ((index < 0) | (index >= len(points)) | (index % 1 != 0)).any():
            raise SpecificationError(
                f"{what} must number its candidates from 0 to {len(points) - 1}."
            )
        return index.astype(np.intp)
    derived = [name for name, _ in experiment.space._assigned]
    for name in experiment.fitted.factors:
        if name not in runs.columns and name not in derived:
            raise unknown("column", name, list(runs.columns), f" in {what.lower()}")
    codes = np.zeros(len(points) + len(runs), dtype=np.int64)
    for name in (name for name in points.columns if name in runs.columns):
        ours, theirs = points[name], runs[name]
        if is_numeric(ours):
            if not is_numeric(theirs):
                odd = theirs[pd.to_numeric(theirs, errors="coerce").isna()]
                raise SpecificationError(
                    f"{name!r} is numeric, but in {what.lower()} it holds"
                    f" {show((odd if len(odd) else theirs).iloc[0])}."
                )
            ours = pd.Series(ours.to_numpy(float, na_value=np.nan))
            theirs = pd.Series(_snapped(theirs.to_numpy(float, na_value=np.nan), np.unique(ours)))
        level = pd.factorize(pd.concat([ours, theirs]))[0] + 1
        codes = pd.factorize(codes * (level.max() + 1) + level)[0]
    # Runs go round the candidates that they match alike, so that `counts <= 1` can hold.
    order = np.argsort(codes[: len(points)], kind="stable")
    wanted = codes[len(points) :]
    first, last = (np.searchsorted(codes[order], wanted, side) for side in ("left", "right"))
    turn = pd.Series(wanted).groupby(wanted).cumcount().to_numpy() % np.maximum(last - first, 1)
    return np.where(last > first, order[np.minimum(first + turn, len(order) - 1)], -1)


def _snapped(values: Array, levels: Array) -> Array:
    """The values, with those that differ from a level by rounding alone set to that level."""
    levels = levels[np.isfinite(levels)]
    if len(levels) == 0:
        return values
    nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
    gap = np.abs(values - nearest)
    close = gap <= np.maximum(1e-14 * np.abs(nearest), 1e-12 * (levels[-1] - levels[0]))
    return np.where(close, nearest, values)
