"""`functools.cached_property` without the lock that Python 3.11 shares among all instances.

With that lock, two threads that solve at once would take turns, or wait for each other for ever.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property:
        """A property that is kept once computed. If two threads race, both get the first result."""

        def __init__(self, function: Callable[..., object]) -> None:
            self.function = function
            self.__doc__ = function.__doc__

        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            return instance.__dict__.setdefault(self.function.__name__, self.function(instance))


__all__ = ["cached_property"]
