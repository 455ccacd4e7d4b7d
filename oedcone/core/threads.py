"""BLAS on one thread while oedcone works, and the cores spent on blocks of candidates.

NumPy and SciPy each bring a thread pool. On the small matrices of a Newton step the two pools
compete, and a solve runs several times slower than on one thread.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@cache
def _blas() -> Any:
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
    """The cores that this process may use, up to the eight that memory bandwidth can feed."""
    affinity = getattr(os, "sched_getaffinity", None)
    return min(8, len(affinity(0)) if affinity else os.cpu_count() or 1)


def parallel_map(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """`function` over `items`, in order, on all cores."""
    if len(items) < 2 or cores() < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, items))
