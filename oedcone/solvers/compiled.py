"""The decorator for loops that cannot be vectorised. Importing this module imports Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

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
