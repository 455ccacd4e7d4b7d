"""Take in what a user passes: arrays of numbers, and the variables that a string mentions."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from oedcone.core.linalg import Array
from oedcone.display.wording import listing, show
from oedcone.errors import SpecificationError
from oedcone.tracebacks import user_frame


def real_array(value: object, what: str, *, infinite: bool = False) -> Array:
    """A private, read-only float copy of `value`, or an error that names `what`."""
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = given.astype(float)
    except (TypeError, ValueError):
        raise SpecificationError(f"{what} must be real numbers: got {show(value)}.") from None
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        place = f" at position {listing(np.argwhere(bad)[0])}" if array.ndim else ""
        raise SpecificationError(f"{what} must be finite: got {array[bad][0]}{place}.")
    array.flags.writeable = False
    return array


def caller_variables(names: Iterable[str]) -> dict[str, Any]:
    """What these names mean, right now, in the nearest code outside this package."""
    frame, _ = user_frame()
    scopes = (frame.f_globals, frame.f_locals)
    return {name: scope[name] for name in names for scope in scopes if name in scope}
