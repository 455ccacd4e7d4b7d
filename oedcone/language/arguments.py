"""Take in what a user passes: arrays of numbers, and the variables that a string mentions."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from oedcone.display.wording import listing, show
from oedcone.errors import SpecificationError
from oedcone.tracebacks import user_frame

REAL_KINDS = "biufO"
"""NumPy's codes for what may convert to real numbers: booleans, integers, floats and objects."""


def real_array(value: object, what: str, *, infinite: bool = False) -> NDArray[np.float64]:
    """Copy `value` to a read-only array of floats, or raise an error that calls it `what`.

    The copy keeps a declaration safe from later changes to the user's array. NaN is always refused,
    and so is an infinity unless `infinite` is true.
    """
    try:
        given = np.asarray(value)
        if given.dtype.kind not in REAL_KINDS or value is None:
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


def caller_variables(names: Iterable[str]) -> dict[str, object]:
    """Look up these names in the user's calling code. Those that it does not define are skipped."""
    frame, _ = user_frame()
    scopes = (frame.f_globals, frame.f_locals)  # Locals come last, so that they win.
    return {name: scope[name] for name in names for scope in scopes if name in scope}
