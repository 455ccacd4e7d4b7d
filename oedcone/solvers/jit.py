"""Just-in-time compilation of the loops in `kernels`. Importing this module imports Numba."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

from numba import njit
from numba.core import event

from oedcone.solvers.base import Control

Function = TypeVar("Function", bound=Callable[..., object])

# Numba's cache does not notice a change in these options: edit kernels.py along with them.
_OPTIONS = {
    "nogil": True,  # Several threads can solve at once.
    "error_model": "numpy",  # Dividing by 0 gives inf or NaN, and needs no check.
    # Enough to vectorise sums. Full fast-math would assume away the infinities that kernels use.
    "fastmath": {"contract", "reassoc", "nsz"},
}


def compiled(function: Function) -> Function:
    """Compile a kernel at its first use, and cache it on disk if any cache folder can be written.

    A kernel whose name starts with an underscore can be called from other kernels only. It is
    cached as a part of them, and needs no wrapper for Python, which would take time to compile.
    """
    if function.__name__.startswith("_"):
        decorator = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
        return cast(Function, decorator(function))
    try:
        return cast(Function, njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function))
    except RuntimeError:  # Numba found no folder to write to.
        return cast(Function, njit(**_OPTIONS)(function))


@contextmanager
def off_the_clock(control: Control) -> Iterator[None]:
    """Extend the deadline by any time spent compiling, or a first solve would have no time left."""
    started: list[float] = []  # Compilations nest, as a kernel compiles those that it calls.

    class ExtendDeadline(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            started.append(time.perf_counter())

        def on_end(self, _: object) -> None:
            if len(started) == 1:
                control.deadline += time.perf_counter() - started[0]
            # The list is empty if another thread began to compile before we began to listen.
            if started:
                started.pop()

    with event.install_listener("numba:compile", ExtendDeadline()):
        yield
