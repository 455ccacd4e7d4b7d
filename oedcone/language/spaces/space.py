"""The design space: a table with one row per candidate point."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from oedcone.core.arguments import check_count
from oedcone.display.blocks import Block, Displayed, Facts, Heading, Table, counted, number
from oedcone.display.wording import listing, show
from oedcone.errors import SpecificationError
from oedcone.language.argument_types import ReadOptions
from oedcone.language.quantities import Quantity, is_numeric
from oedcone.language.size_limits import check_table
from oedcone.language.spaces.mixture import mixture_points
from oedcone.language.spaces.region import Interval, Region, crossed
from oedcone.tables.reading import read_table
from oedcone.tracebacks import public_class


@public_class
class Space(Displayed):
    """The settings at which the experiment can be run.

    `table` is a DataFrame, a dict of columns, or anything that pandas converts. Columns that the
    model does not use, such as a cost or a site, are there for constraints and run sheets.
    """

    _table: pd.DataFrame
    _factors: tuple[str, ...]
    _components: tuple[str, ...] = ()
    _assigned: tuple[tuple[str, Quantity], ...] = ()
    _region: Region | None = None

    def __init__(self, table: Any) -> None:
        if isinstance(table, Space):
            self.__dict__.update(table.__dict__)
            return
        if isinstance(table, str | os.PathLike):
            raise SpecificationError(f"To read a file, write Space.read({os.fspath(table)!r}).")
        self._table = as_table(table, "The space")
        self._factors = tuple(self._table.columns)

    @classmethod
    def _of(cls, table: pd.DataFrame, **parts: Any) -> "Space":
        space = cls.__new__(cls)
        space.__dict__.update({"_factors": tuple(table.columns), **parts, "_table": table})
        return space

    def _with(self, table: pd.DataFrame, **parts: Any) -> "Space":
        return self._of(
            table, **{**{k: v for k, v in vars(self).items() if k != "_table"}, **parts}
        )

    @classmethod
    def grid(cls, named: Mapping[str, Any] | None = None, /, **factors: Any) -> "Space":
        """All combinations of the factors' levels, the last factor fastest.

        Numbers make a numeric factor, strings a categorical one, an `Interval` a continuous one.
        Factors with odd names can come in a dict.
        """
        if named is not None and not isinstance(named, Mapping):
            raise SpecificationError("Name each factor, as in Space.grid(x=[-1, 0, 1]).")
        factors = {**{str(name): levels for name, levels in (named or {}).items()}, **factors}
        if not factors:
            raise SpecificationError("Space.grid needs a factor, as in Space.grid(x=[-1, 0, 1]).")
        intervals = {k: v for k, v in factors.items() if isinstance(v, Interval)}
        discrete = {k: v for k, v in factors.items() if k not in intervals}
        sizes = (len(v) if hasattr(v, "__len__") else 1 for v in discrete.values())
        check_table(math.prod(map(float, sizes)), len(factors))
        levels = {name: _levels(name, given) for name, given in discrete.items()}
        size = math.prod(map(len, levels.values()))
        check_table(size, len(factors))
        columns, repeats = {}, size
        for name, values in levels.items():
            repeats //= len(values)
            pattern = np.repeat(np.arange(len(values)), repeats)
            plain = isinstance(values.dtype, np.dtype)
            if plain:
                columns[name] = np.tile(values.to_numpy()[pattern], size // len(pattern))
            else:
                columns[name] = values.array.take(np.tile(pattern, size // len(pattern)))
        table = pd.DataFrame(columns, index=pd.RangeIndex(size), copy=False)
        if not intervals:
            return cls._of(table)
        region = Region(table, intervals, tuple(factors))
        return cls._of(region.start(), _region=region)

    @classmethod
    def mixture(
        cls, names: Sequence[str], steps: int, bounds: Mapping[str, Any] | None = None
    ) -> "Space":
        """Proportions that sum to 1, in multiples of 1/steps.

        `bounds` maps components to (lower, upper). The vertices of the bounded region are
        candidates too, on the lattice or not.
        """
        check_count("steps", steps, 1)
        listed = [] if isinstance(names, str) else [str(name) for name in names]
        if len(set(listed)) != len(listed) or len(listed) < 2:
            raise SpecificationError(
                f"A mixture needs two or more distinct names: got {show(names)}."
            )
        points = mixture_points(listed, int(steps), bounds or {})
        return cls._of(pd.DataFrame(points, columns=listed), _components=tuple(listed))

    @classmethod
    def read(cls, path: str | os.PathLike[str], **options: Unpack[ReadOptions]) -> "Space":
        """The candidates in a CSV, TSV or Excel file. Nothing in the file is evaluated.

        The layout is detected. Where it is ambiguous, the error names the keyword that settles
        it: `encoding`, `delimiter`, `decimal`, `thousands`, `header` (a line number, from 1),
        `sheet`, or `categorical` (the columns to keep as text).
        """
        return cls(read_table(path, dict(options)))

    @property
    def points(self) -> pd.DataFrame:
        """A copy of the table. With intervals, it is the grid from which the search starts."""
        return self._table.copy()

    def __len__(self) -> int:
        return len(self._table)

    def where(self, condition: Any) -> "Space":
        """The candidates that meet a condition: a string, booleans, or a function of the table."""
        quantity = Quantity(condition)
        quantity.check_levels(self._table)
        if self._region is None:
            space = self._with(self._table[quantity.mask(self._table)].reset_index(drop=True))
        else:
            space = self._then(None, quantity)
        if len(space) == 0:
            raise SpecificationError(f"The space is empty: no candidate meets {quantity.text}.")
        return space

    def assign(self, /, **columns: Any) -> "Space":
        """The space with more columns, each a string, an array or a function of the table."""
        space = self
        for name, given in columns.items():
            quantity = Quantity(given)
            if space._region is None:
                table = space._table.copy(deep=False)
                categorical = isinstance(getattr(given, "dtype", None), pd.CategoricalDtype)
                values = quantity.values(table)
                table[name] = pd.Categorical(values, dtype=given.dtype) if categorical else values
                space = space._with(table)
            elif name in space._region.order:
                raise SpecificationError(f"{name!r} is a factor of the region; use a new name.")
            else:
                space = space._then(name, quantity)
            if name not in space._factors:
                space = space._with(space._table, _assigned=(*space._assigned, (name, quantity)))
        return space

    def _then(self, name: str | None, quantity: Quantity) -> "Space":
        assert self._region is not None
        if quantity.is_listed:
            raise SpecificationError(
                "A space with an Interval has no fixed list of points: use a string or a function"
                f" in place of {quantity.text}."
            )
        half = self._table.iloc[: 1 + len(self) // 3]
        some, known = quantity.values(half), quantity.values(self._table)[: len(half)]
        close = np.allclose if some.dtype.kind == "f" else np.array_equal
        if not close(np.nan_to_num(some), np.nan_to_num(known)):
            raise SpecificationError(
                f"{quantity.text} uses a whole column, as x.mean() does, and a space with an"
                " Interval has no fixed list of points. Write the number itself."
            )
        region = replace(self._region, steps=(*self._region.steps, (name, quantity)))
        return self._with(region.start(), _region=region)

    def __mul__(self, other: "Space") -> "Space":
        """Every candidate of this space with every candidate of the other, the other fastest."""
        if not isinstance(other, Space):
            return NotImplemented
        if shared := [name for name in self._table.columns if name in other._table.columns]:
            raise SpecificationError(f"Crossed spaces cannot share a column: {listing(shared)}.")
        parts = {
            "_factors": self._factors + other._factors,
            "_assigned": self._assigned + other._assigned,
            "_components": self._components + other._components,
        }
        if self._region is None and other._region is None:
            return self._of(crossed(self._table, other._table), **parts)
        a, b = (s._region or Region(s._table, {}, tuple(s._table.columns)) for s in (self, other))
        region = Region(
            crossed(a.base, b.base), a.intervals | b.intervals, a.order + b.order, a.steps + b.steps
        )
        return self._of(region.start(), _region=region, **parts)

    def _summary(self) -> str:
        if self._region is None:
            return counted(len(self), "candidate")
        return f"a continuous region, searched from {counted(len(self), 'point')}"

    def _blocks(self) -> list[Block]:
        facts = [(name, self._describe(name)) for name in self._table.columns[:20]]
        blocks: list[Block] = [Heading(f"Space: {self._summary()}"), Facts(facts)]
        if self._region is None:
            return [*blocks, Table(self._table, labelled=True, most=6)]
        conditions = [quantity.text for name, quantity in self._region.steps if name is None]
        return [*blocks, f"where {' and '.join(conditions)}"] if conditions else blocks

    def _describe(self, name: str) -> str:
        if self._region is not None and name in self._region.intervals:
            at = self._region.intervals[name]
            return f"continuous, {number(at.lo)} to {number(at.hi)}"
        column = self._table[name]
        if is_numeric(column):
            return f"numeric, {number(column.min())} to {number(column.max())}"
        return f"categorical: {listing(column.unique(), 8)}"


def as_table(table: Any, what: str) -> pd.DataFrame:
    """A private copy with string column names, a plain index, and numbers typed as numbers."""
    if isinstance(table, Mapping) and any(isinstance(v, Interval) for v in table.values()):
        raise SpecificationError("An Interval belongs in Space.grid(name=Interval(lo, hi)).")
    try:
        frame = pd.DataFrame(table).infer_objects().reset_index(drop=True).copy()
    except (TypeError, ValueError) as error:
        raise SpecificationError(f"{what} is not a table: {error}") from None
    unnamed = isinstance(frame.columns, pd.RangeIndex)
    frame.columns = [f"x{name}" if unnamed else str(name) for name in frame.columns]
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()]
        raise SpecificationError(f"{what} has more than one column named {listing(twice)}.")
    if frame.empty:
        raise SpecificationError(f"{what} is empty: it needs at least one row and one column.")
    return frame


def _levels(name: str, given: Any) -> pd.Series:
    if isinstance(given, set | frozenset):
        given = sorted(given, key=lambda level: (isinstance(level, str), level))
    try:
        levels = pd.Series([given] if np.isscalar(given) else given).infer_objects()
    except (TypeError, ValueError):
        raise SpecificationError(
            f"The levels of {name!r} must be a flat list: got {show(given)}."
        ) from None
    if len(levels) == 0:
        raise SpecificationError(f"The space is empty: the factor {name!r} has no levels.")
    if levels.dtype == object and len({type(level) for level in levels.dropna()}) > 1:
        raise SpecificationError(
            f"The levels of {name!r} must be all numbers or all strings: got {show(list(levels))}."
        )
    return levels
