"""The type of the option `start`, where that is a design.

Solvers import neither pandas nor the classes above them, so those are described by what they offer.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Protocol, SupportsFloat, TypeAlias

import numpy as np
from numpy.typing import NDArray


class _ArrayOrFrame(Protocol):
    """A NumPy array, or a pandas Series or DataFrame."""

    def __array__(self) -> NDArray[np.generic]: ...


class _Space(Protocol):
    @property
    def points(self) -> _ArrayOrFrame: ...


class _Design(Protocol):
    @property
    def table(self) -> _ArrayOrFrame: ...


class _Result(Protocol):
    @property
    def design(self) -> _Design: ...


StartingDesign: TypeAlias = (
    Sequence[SupportsFloat]
    | _ArrayOrFrame
    | Mapping[str, object]
    | Sequence[Mapping[str, object]]
    | os.PathLike[str]
    | _Space
    | _Design
    | _Result
)
"""A number per candidate, a table of runs or its `Path`, a `Space`, a `Design` or a `Result`.

Before a solver runs, `Problem.solve` replaces any of these by an array of one amount per candidate.
"""
