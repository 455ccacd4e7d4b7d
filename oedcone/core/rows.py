"""The regressors as the user gave them: in memory, memory-mapped or on a Dask cluster."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from oedcone.core.linalg import Array
from oedcone.core.threads import parallel_map

T = TypeVar("T")

BLOCK_ENTRIES = 1 << 17  # A block and its product stay in the level-2 cache.
CHUNK_ENTRIES = 1 << 19  # A chunk is worth handing to another thread.


def is_dask(array: object) -> bool:
    """Whether this is a Dask array, without importing Dask."""
    return hasattr(array, "__dask_graph__") and hasattr(array, "chunks")


def blocks(chunk: Array) -> Iterator[tuple[slice, Array]]:
    """Cache-sized pieces of an (s, r, n) chunk: their place, and their rows as float64."""
    size, responses, n = chunk.shape
    step = max(256, BLOCK_ENTRIES // max(1, responses * n))
    for start in range(0, size, step):
        place = slice(start, min(start + step, size))
        yield place, np.asarray(chunk[place], dtype=float).reshape(-1, n)


class Rows:
    """An m×r×n array whose candidate i has the information FᵢᵀFᵢ. Never copied or written."""

    def __init__(self, array: Any) -> None:
        self.array = array.rechunk({1: -1, 2: -1}) if is_dask(array) else array
        self.size, self.responses, self.width = (int(extent) for extent in array.shape)

    def take(self, index: Array) -> Array:
        """The rows of some candidates, as float64."""
        return np.asarray(self.array[index], dtype=float)

    def map(self, function: Callable[[Array, int], T]) -> list[T]:
        """`function(chunk, first index)` over all chunks, where the data lives."""
        if is_dask(self.array):
            import dask

            sizes = self.array.chunks[0]
            parts = zip(self.array.to_delayed().ravel(), np.cumsum(sizes), sizes, strict=True)
            task = dask.delayed(function)
            return list(dask.compute(*(task(x, int(end - s)) for x, end, s in parts if s)))
        step = max(1024, CHUNK_ENTRIES // max(1, self.responses * self.width))
        return parallel_map(
            lambda start: function(self.array[start : start + step], start),
            range(0, self.size, step),
        )
