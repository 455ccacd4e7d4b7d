"""The regressors as the user gave them: in memory, memory-mapped or on a Dask cluster.

They form an m×r×n array: for each of m candidates, a matrix Fᵢ with one row for each of r
responses and one column for each of n parameters. The information of candidate i is Aᵢ = FᵢᵀFᵢ.

The array may be larger than memory, so it is only read in pieces. A *chunk* is the piece that one
thread or one Dask task works on, and a *block* is a part of a chunk that fits in the cache.
"""

from collections.abc import Callable, Iterator
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from oedcone.core.linalg import Array
from oedcone.core.threads import one_blas_thread, parallel_map

if TYPE_CHECKING:
    from typing_extensions import TypeIs

T = TypeVar("T")

BLOCK_ENTRIES = 1 << 17
"""The entries of a block: it and its product with a small matrix stay in the level-2 cache."""

MIN_BLOCK_CANDIDATES = 256
"""Even for very wide regressors, a block has enough rows for an efficient matrix product."""

MAX_BLOCK_CANDIDATES = 8192
"""Narrow regressors get no longer blocks than this, which keeps the temporary arrays small."""

CHUNK_ENTRIES = 1 << 19
"""The entries of a chunk in memory: enough work to be worth handing to another thread."""

MIN_CHUNK_CANDIDATES = 1024
"""Even for very wide regressors, a chunk holds several blocks."""

_AxisKey: TypeAlias = int | slice | EllipsisType | Array | None


class DaskArray(Protocol):
    """What oedcone uses of `dask.array.Array`, described here because Dask is optional."""

    @property
    def shape(self) -> tuple[Any, ...]: ...  # Integers, or NaN where Dask has not counted yet.
    @property
    def ndim(self) -> int: ...
    @property
    def dtype(self) -> np.dtype[np.generic]: ...
    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]: ...
    def __getitem__(self, key: _AxisKey | tuple[_AxisKey, ...], /) -> Self: ...
    def astype(self, dtype: type[float], /) -> Self: ...
    def compute_chunk_sizes(self) -> Self: ...
    def rechunk(self, chunks: dict[int, int], /) -> Self: ...
    def to_delayed(self) -> Array: ...


RegressorArray: TypeAlias = Array | DaskArray
"""An array in memory, a memory-mapped array (which is a NumPy array too) or a Dask array."""


def is_dask(array: object) -> "TypeIs[DaskArray]":
    """Whether this is a Dask array, without importing Dask."""
    return hasattr(array, "__dask_graph__") and hasattr(array, "chunks")


def blocks(chunk: Array) -> Iterator[tuple[slice, Array]]:
    """Cut a chunk into blocks. Yield each block's candidates, and their stacked rows as float64."""
    size, responses, n = chunk.shape
    fitting = BLOCK_ENTRIES // max(1, responses * n)
    step = min(MAX_BLOCK_CANDIDATES, max(MIN_BLOCK_CANDIDATES, fitting))
    for start in range(0, size, step):
        place = slice(start, min(start + step, size))
        yield place, np.asarray(chunk[place], dtype=float).reshape(-1, n)


class Regressors:
    """Read access to an array of shape (`size`, `responses`, `width`), which is never copied.

    With a sorted `subset`, only those candidates count, and they are numbered from 0.
    """

    def __init__(self, array: RegressorArray, subset: Array | None = None) -> None:
        # Each Dask chunk must hold all the rows and columns of its candidates.
        self.array = array.rechunk({1: -1, 2: -1}) if is_dask(array) else array
        stored, self.responses, self.width = (int(extent) for extent in array.shape)
        self.subset = subset
        self.size = stored if subset is None else len(subset)

    def only(self, index: Array) -> "Regressors":
        """A view of the candidates with these sorted numbers."""
        return Regressors(self.array, index if self.subset is None else self.subset[index])

    def take(self, index: Array) -> Array:
        """The rows of some candidates, in memory and as float64."""
        index = index if self.subset is None else self.subset[index]
        if not is_dask(self.array):
            return np.asarray(self.array[index], dtype=float)
        order = np.argsort(index)
        taken = np.empty((len(index), self.responses, self.width))
        if len(index):
            taken[order] = np.concatenate(_map_on_cluster(_chunk_itself, self.array, index[order]))
        return taken

    def map(self, function: Callable[[Array, int], T]) -> list[T]:
        """Call `function(chunk, number of its first candidate)` where each chunk is stored."""
        array = self.array
        if is_dask(array):
            return _map_on_cluster(function, array, self.subset)
        step = max(MIN_CHUNK_CANDIDATES, CHUNK_ENTRIES // max(1, self.responses * self.width))

        def visit(start: int) -> T:
            part = slice(start, start + step)
            return function(array[part if self.subset is None else self.subset[part]], start)

        return parallel_map(visit, range(0, self.size, step))


def _map_on_cluster(
    function: Callable[[Array, int], T], array: DaskArray, subset: Array | None
) -> list[T]:
    """Run one task for each chunk that has a candidate of `subset`. Only the results travel."""
    import dask

    edges = np.cumsum([0, *array.chunks[0]])
    starts = edges if subset is None else np.searchsorted(subset, edges)
    task = dask.delayed(_run_task)
    tasks = []
    for j, chunk in enumerate(array.to_delayed().ravel()):
        if starts[j + 1] > starts[j]:
            chosen = None if subset is None else subset[starts[j] : starts[j + 1]] - edges[j]
            tasks.append(task(function, chunk, chosen, int(starts[j])))
    return list(dask.compute(*tasks))


def _run_task(
    function: Callable[[Array, int], T], chunk: Array, chosen: Array | None, start: int
) -> T:
    with one_blas_thread():
        return function(chunk if chosen is None else chunk[chosen], start)


def _chunk_itself(chunk: Array, start: int) -> Array:
    return chunk
