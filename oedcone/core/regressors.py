"""The regressors as the user gave them: in memory, memory-mapped or on a Dask cluster."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from oedcone.core.linalg import Array
from oedcone.core.threads import one_blas_thread, parallel_map

T = TypeVar("T")

BLOCK_ENTRIES = 1 << 17  # A block and its product stay in the level-2 cache.
CHUNK_ENTRIES = 1 << 19  # A chunk is worth handing to another thread.


def is_dask(array: object) -> bool:
    """Whether this is a Dask array, without importing Dask."""
    return hasattr(array, "__dask_graph__") and hasattr(array, "chunks")


def blocks(chunk: Array) -> Iterator[tuple[slice, Array]]:
    """Cache-sized pieces of an (s, r, n) chunk: their place, and their rows as float64."""
    size, responses, n = chunk.shape
    step = min(8192, max(256, BLOCK_ENTRIES // max(1, responses * n)))
    for start in range(0, size, step):
        place = slice(start, min(start + step, size))
        yield place, np.asarray(chunk[place], dtype=float).reshape(-1, n)


class Regressors:
    """An m×r×n array whose candidate i has the information FᵢᵀFᵢ. Never copied or written.

    With a sorted `subset`, only those candidates count, numbered from 0.
    """

    def __init__(self, array: Any, subset: Array | None = None) -> None:
        self.array = array.rechunk({1: -1, 2: -1}) if is_dask(array) else array
        size, self.responses, self.width = (int(extent) for extent in array.shape)
        self.subset, self.size = subset, size if subset is None else len(subset)

    def only(self, index: Array) -> "Regressors":
        return Regressors(self.array, index if self.subset is None else self.subset[index])

    def take(self, index: Array) -> Array:
        """The rows of some candidates, as float64."""
        index = index if self.subset is None else self.subset[index]
        if not is_dask(self.array):
            return np.asarray(self.array[index], dtype=float)
        order, taken = np.argsort(index), np.empty((len(index), self.responses, self.width))
        if len(index):
            taken[order] = np.concatenate(self._on_cluster(_first, index[order]))
        return taken

    def map(self, function: Callable[[Array, int], T]) -> list[T]:
        """`function(chunk, first index)` over all chunks, where the data lives."""
        if is_dask(self.array):
            return self._on_cluster(function, self.subset)
        step = max(1024, CHUNK_ENTRIES // max(1, self.responses * self.width))

        def visit(start: int) -> T:
            part = slice(start, start + step)
            return function(self.array[part if self.subset is None else self.subset[part]], start)

        return parallel_map(visit, range(0, self.size, step))

    def _on_cluster(self, function: Callable[[Array, int], T], subset: Array | None) -> list[T]:
        """One task per chunk that has a chosen row. Only the tasks' results travel."""
        import dask

        edges = np.cumsum([0, *self.array.chunks[0]])
        places = edges if subset is None else np.searchsorted(subset, edges)
        task, tasks = dask.delayed(_visit), []
        for j, chunk in enumerate(self.array.to_delayed().ravel()):
            if places[j + 1] > places[j]:
                own = None if subset is None else subset[places[j] : places[j + 1]] - edges[j]
                tasks.append(task(function, chunk, own, int(places[j])))
        return list(dask.compute(*tasks))


def _visit(function: Callable[[Array, int], T], chunk: Array, own: Array | None, start: int) -> T:
    with one_blas_thread():
        return function(chunk if own is None else chunk[own], start)


def _first(chunk: Array, start: int) -> Array:
    return chunk
