"""Find which axis of a function's result runs over the points.

A 2×2 result at two points may hold a row for each point, a column for each, or a constant matrix.
Its shape cannot tell, so we experiment: the function is called once more, at a number of points
that is the length of nothing in its result. The axis that takes on this length is that of the
points. What we learn is kept, and every later call gets just the points that were asked for.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from oedcone.core.linalg import Array
from oedcone.display.wording import show
from oedcone.errors import SpecificationError
from oedcone.language.models.silence import silenced

Rows: TypeAlias = slice | Array
"""What picks some of the points, with repeats if need be."""

Layout: TypeAlias = int | Literal["number", "fixed"] | tuple["Layout", ...]
"""The points' axis of an array, or the layout of each part of a tuple. A single number has no such
axis, and neither has a fixed array, which keeps its shape whatever the points."""

FEWEST_TRIAL_POINTS = 5
"""The experiment takes at least this many, since functions may treat very few points specially."""


class Reading(NamedTuple):
    """A function's result as one array whose first axis is the points."""

    array: Array

    has_fixed_array: bool
    """Whether it repeats, at every point, an array that had no axis for the points."""


class PointsAxis:
    """The reader of one function's results. `what` names the function in errors.

    A dict whose keys are those of `order` is read in that order, and any other in its own.
    """

    def __init__(self, what: str, order: Sequence[str] = ()) -> None:
        self._what = what
        self._order = order
        self._layout: Layout | None = None

    def read(self, call: Callable[[Rows], object], m: int, *, is_distinctive: bool) -> Reading:
        """Call the function at all m points, and put the points on the first axis.

        Each level of tuples, lists or dicts becomes a further axis, and a constant is repeated.
        A function may hold data of its own for each point, and so be unable to follow a change of
        the points. It is read by size only if m `is_distinctive`: the length of no other axis.
        """
        found = call(slice(None))
        layout = self._layout
        if layout is None or not self._fits(found, layout, m):
            layout = self._layout = self._experiment(found, call, m, is_distinctive)
        if is_distinctive and _has_fixed_array(layout):
            layout = self._layout_of(found, m)  # This holds for these points only, so is not kept.
        return Reading(self._arranged(found, layout, m), _has_fixed_array(layout))

    @property
    def has_row_per_point(self) -> bool:
        """Whether the function itself puts the points first."""
        return self._layout == 0

    def _experiment(
        self, found: object, call: Callable[[Rows], object], m: int, is_distinctive: bool
    ) -> Layout:
        taken = {m, *self._lengths(found)}
        size = min(set(range(FEWEST_TRIAL_POINTS, FEWEST_TRIAL_POINTS + len(taken) + 1)) - taken)
        try:
            with silenced():
                trial = call(np.arange(size) * m // size)
        except SpecificationError as error:
            if is_distinctive:
                return self._layout_of(found, size)  # Every array in it counts as fixed.
            raise SpecificationError(
                f"{self._what} must work for any number of points, but at {size} of them: {error}"
            ) from error
        layout = self._layout_of(trial, size)
        if not self._fits(found, layout, m):
            raise SpecificationError(f"{self._what} must give a value for each of {m} points.")
        return layout

    def _parts(self, value: object) -> Sequence[object]:
        """The entries of a tuple, a list or a dict. Anything else has none."""
        if isinstance(value, Mapping):
            keys = self._order if set(value) == set(self._order) else value
            return [value[key] for key in keys]
        return value if isinstance(value, tuple | list) else ()

    def _lengths(self, value: object) -> Iterator[int]:
        parts = self._parts(value)
        yield from (len(parts),) if parts else as_numbers(value, self._what).shape
        for part in parts:
            yield from self._lengths(part)

    def _layout_of(self, value: object, size: int) -> Layout:
        """The layout of a result at `size` points, where nothing else has that length."""
        if parts := self._parts(value):
            return 0 if len(parts) == size else tuple(self._layout_of(p, size) for p in parts)
        shape = as_numbers(value, self._what).shape
        if shape.count(size) > 1:
            raise SpecificationError(
                f"{self._what} must have one axis for the points, but at {size} points it gives"
                f" the shape {shape}."
            )
        if size in shape:
            return shape.index(size)
        return "fixed" if shape else "number"

    def _fits(self, value: object, layout: Layout, m: int) -> bool:
        """Whether a result has this layout. A branch of the function may give it another."""
        parts = self._parts(value)
        if isinstance(layout, tuple):
            pairs = zip(parts, layout, strict=False)
            return len(parts) == len(layout) and all(self._fits(*pair, m) for pair in pairs)
        if parts:
            return layout == 0 and len(parts) == m
        shape = np.asarray(value).shape
        if isinstance(layout, str) or not shape:
            return layout == "fixed" or not shape
        return m == 1 or shape[layout : layout + 1] == (m,)

    def _arranged(self, value: object, layout: Layout, m: int) -> Array:
        if isinstance(layout, tuple):
            pairs = zip(self._parts(value), layout, strict=True)
            return self._stacked([self._arranged(*pair, m) for pair in pairs], 1)
        array = self._as_array(value)
        if isinstance(layout, str) or array.ndim == 0:
            return np.broadcast_to(array, (m, *array.shape))
        if array.shape[layout : layout + 1] != (m,):  # The axis of a single point was squeezed out.
            return array[None]
        return np.moveaxis(array, layout, 0) if layout else array

    def _as_array(self, value: object) -> Array:
        if parts := self._parts(value):
            return self._stacked([self._as_array(part) for part in parts], 0)
        return as_numbers(value, self._what)

    def _stacked(self, parts: list[Array], axis: int) -> Array:
        if len({part.shape for part in parts}) > 1:
            raise SpecificationError(
                f"{self._what} must give entries of one shape: got"
                f" {show([part.shape[axis:] for part in parts])} for each point."
            )
        return np.stack(parts, axis)


def _has_fixed_array(layout: Layout) -> bool:
    return any(map(_has_fixed_array, layout)) if isinstance(layout, tuple) else layout == "fixed"


def as_numbers(value: object, what: str) -> Array:
    """Convert a function's result to floats. The complex numbers of a complex step are kept."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise TypeError
    except (TypeError, ValueError):
        raise SpecificationError(f"{what} must return numbers: got {show(value)}.") from None
    return array.astype(complex if array.dtype.kind == "c" else float)
