"""The decorator for loops that cannot be vectorised. Importing this module imports Numba."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event

from oedcone.solvers.base import Control

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def compiled(function: F) -> F:
    """Compile at first use, and cache on disk if any cache folder can be written."""
    if function.__name__.startswith("_"):  # Called from compiled code alone, and cached with it.
        return cast(F, njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
    try:
        return cast(F, njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(F, njit(**_OPTIONS)(function))


@contextmanager
def off_the_clock(control: Control) -> Iterator[None]:
    """Compiling does not count against the time limit, or a first solve would have no time left."""
    starts: list[float] = []

    class Pause(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            starts.append(time.perf_counter())

        def on_end(self, _: object) -> None:
            if len(starts) == 1:
                control.deadline += time.perf_counter() - starts[0]
            del starts[-1:]

    with event.install_listener("numba:compile", Pause()):
        yield
