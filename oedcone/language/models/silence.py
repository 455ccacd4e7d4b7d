"""Keep the warnings of our own trials from the user, in the calling thread alone.

`warnings.catch_warnings` saves and restores the filters of the whole process. It hides the warnings
of other threads, and two threads that overlap can leave all warnings off for good. We instead add
one filter and take it out again, and that filter matches only in a thread that asked for silence.
"""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import cast

import numpy as np

_ANY_TEXT = re.compile("").match
_NO_TEXT = re.compile("(?!)").match


class _ThreadPattern(threading.local):
    """Stands for a filter's regular expression, and has a `match` of its own in each thread.

    `match` runs no Python code, so no thread is paused halfway through the list of filters.
    """

    match: object = _NO_TEXT
    pattern = "(?!)"


_PATTERN = _ThreadPattern()
_FILTER = ("ignore", _PATTERN, Warning, None, 0)


@contextmanager
def silenced() -> Iterator[None]:
    """Ignore this thread's warnings and floating-point errors."""
    filters = cast("list[object]", warnings.filters)
    before, _PATTERN.match = _PATTERN.match, _ANY_TEXT
    filters.insert(0, _FILTER)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _PATTERN.match = before
        with suppress(ValueError):  # The user's code may have reset the filters.
            filters.remove(_FILTER)
