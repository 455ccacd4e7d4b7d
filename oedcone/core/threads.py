"""Hold BLAS to one thread while oedcone works, and use the cores for chunks of candidates.

NumPy and SciPy each bring a thread pool. On the small matrices of a Newton step the two pools
compete, and a solve runs several times slower than on one thread.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

MAX_THREADS = 8
"""A pass over the candidates is limited by memory bandwidth, which feeds no more threads."""

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@cache
def _blas() -> ThreadpoolController:
    """The BLAS libraries of this process. Finding them is slow, so it is done once."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. The last concurrent user to leave restores the setting."""
    global _users
    with _lock:
        if _users == 0:
            _limit.enter_context(_blas().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()


def cores() -> int:
    """The number of cores that this process may use, up to `MAX_THREADS`."""
    affinity = getattr(os, "sched_getaffinity", None)
    return min(MAX_THREADS, len(affinity(0)) if affinity else os.cpu_count() or 1)


def parallel_map(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """Apply `function` to the items on all cores, and return the results in the items' order."""
    if len(items) < 2 or cores() < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, items))
