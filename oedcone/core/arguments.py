"""Checks of the options that solvers and the language have in common."""

import numbers

import numpy as np

from oedcone.errors import SpecificationError


def check_count(name: str, value: object, least: int = 0) -> None:
    """Refuse an option that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SpecificationError(
            f"{name} must be a whole number of at least {least}: got {value!r}."
        )


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse an option that is none of `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise SpecificationError(f"{name} must be one of {listed}: got {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Refuse an option that is no truth value. The text "no", for one, would count as true."""
    if not (isinstance(value, numbers.Integral | np.bool_) and value in (0, 1)):
        raise SpecificationError(f"{name} must be True or False: got {value!r}.")
