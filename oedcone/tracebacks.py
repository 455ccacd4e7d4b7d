"""Point errors and warnings at the user's line, not at the inside of oedcone.

An error that we raise on purpose says all there is to say in its message. The frames between the
user's call and our `raise` would only bury that message, so the public functions drop them. Set
the environment variable OEDCONE_FULL_TRACEBACK=1 to keep them.
"""

import functools
import inspect
import os
import sys
import warnings
from collections.abc import Callable
from types import FrameType
from typing import ParamSpec, TypeVar

from oedcone.errors import DesignError

P = ParamSpec("P")
R = TypeVar("R")
C = TypeVar("C", bound=type)


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function that users call: its own errors end a short traceback."""

    @functools.wraps(function)
    def entry(*arguments: P.args, **keywords: P.kwargs) -> R:
        try:
            return function(*arguments, **keywords)
        except DesignError as error:
            if not os.environ.get("OEDCONE_FULL_TRACEBACK"):
                error.__traceback__ = None
            raise

    return entry


def public_class(cls: C) -> C:
    """Apply `public` to the constructor, the operators and the public methods of a class."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and (not name.endswith("__") or name in _NEVER_RAISE):
            continue
        if isinstance(member, classmethod):
            setattr(cls, name, classmethod(public(member.__func__)))
        elif inspect.isfunction(member):
            setattr(cls, name, public(member))
    return cls


_NEVER_RAISE = ("__hash__", "__len__", "__repr__")
"""These are called often and raise nothing on purpose, so they go without a wrapper."""


_OURS = ("oedcone", "functools", "contextlib")
"""The frames to pass over: our own, and those of the helpers through which we call ourselves."""


def user_frame() -> tuple[FrameType, int]:
    """The nearest calling frame outside oedcone, and how many frames above our caller it is."""
    frame, height = sys._getframe(1), 0
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, height = frame.f_back, height + 1
    return frame, height


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that names the user's line."""
    warnings.warn(message, category, stacklevel=user_frame()[1] + 1)
