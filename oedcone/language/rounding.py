"""Tell the number that was meant from the rounding error that floating point added to it.

In floating point, 0.1 + 0.2 is 0.30000000000000004. An `Estimate` holds a number together with a
bound on such error, which is relative to the terms that the number was computed from. Two numbers
are equal if they differ by no more than their bounds. No tolerance is absolute, so units do not
matter and 1e-20 is not 0. Whole numbers have no error, so identifiers stay distinct.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array

EPSILON = float(np.finfo(float).eps)

NOISE = 16 * EPSILON
"""The relative error of a number of unknown origin: a few operations, or 15 printed digits."""

LARGEST_EXACT = 2**53
"""Floating point holds every whole number up to this one."""

SHOWN_DIGITS = 10
"""A number with at most so many significant digits was written as it is, and not computed."""

DECIMAL_MARGIN = 1e4
"""A number is taken for a decimal only if the last digit is worth this many times its error.

One arbitrary number in about so many is that close to a decimal by chance.
"""

LARGEST_EXACT_POWER = 22
"""Floating point holds the powers of ten up to this one exactly."""

SAMPLED_ROWS = 5000
"""So many rows of a long column show whether its levels repeat, and are worth estimating once."""


class Estimate(NamedTuple):
    """Numbers as they were meant, and for each a bound on its rounding error."""

    meant: Array
    error: Array

    @classmethod
    def of(cls, numbers: Array) -> "Estimate":
        """Estimate numbers of unknown origin, such as a column or a constant."""
        if numbers.dtype.kind != "f":
            return cls(numbers.astype(float), np.zeros(()))
        if _has_few_levels(numbers):
            positions, levels = pd.factorize(numbers, use_na_sentinel=False)
            if len(levels) < len(numbers):
                return cls(*(part[positions] for part in cls.of(np.asarray(levels))))
        with np.errstate(all="ignore"):
            meant = widened(numbers)
            if meant.ndim == 1 and len(meant) > 1:
                meant = _without_cancellation(meant)
            share = np.where(_is_single_precision(meant), float(np.finfo(np.float32).eps), NOISE)
            is_exact = is_whole(meant) | ~np.isfinite(meant)
            return cls(meant, np.where(is_exact, 0.0, share * np.abs(meant)))

    def tidied(self) -> Array:
        """Give the numbers, each as a short decimal if there is one within its error."""
        with np.errstate(all="ignore"):
            decimals = _rounded(self.meant, -np.ceil(np.log10(DECIMAL_MARGIN * self.error)))
            return np.where(np.abs(decimals - self.meant) <= self.error, decimals, self.meant)


def is_whole(numbers: Array) -> Array:
    """Whether each number is whole, and small enough for that to be no effect of rounding."""
    return np.asarray((numbers == np.rint(numbers)) & (np.abs(numbers) <= LARGEST_EXACT))


def same_levels(column: pd.Series) -> pd.Series:
    """Replace numbers that are equal up to rounding by one of them, so that they form one group.

    A column of anything but floating-point numbers is returned as it is.
    """
    if column.dtype.kind != "f":
        return column
    levels, positions = np.unique(column.to_numpy(), return_inverse=True)
    estimate = Estimate.of(levels)
    with np.errstate(all="ignore"):
        joins_previous = np.diff(estimate.meant) <= estimate.error[1:] + estimate.error[:-1]
    starts_group = np.concatenate([[True], ~joins_previous])[: len(levels)]
    representatives = estimate.tidied()[starts_group][np.cumsum(starts_group) - 1]
    return pd.Series(representatives[positions], index=column.index, name=column.name)


def tidy_levels(levels: Array) -> Array:
    """Remove the rounding error from a factor's levels, but keep distinct levels distinct."""
    distinct, positions = np.unique(levels, return_inverse=True)
    return np.asarray(_unless_merged(distinct, Estimate.of(distinct).tidied())[positions])


def widened(numbers: Array) -> Array:
    """Convert to double precision, such that the 0.1 of single or half precision becomes 0.1."""
    if numbers.dtype.itemsize >= np.dtype(float).itemsize:
        return numbers.astype(float, copy=False)
    precision = np.finfo(numbers.dtype)
    distinct, positions = np.unique(numbers, return_inverse=True)
    levels = distinct.astype(float)
    if (places := _decimals_of_steps(levels, float(precision.eps))) is not None:
        return _rounded(numbers.astype(float), places)
    is_settled = is_whole(levels) | ~np.isfinite(levels)
    # Many numbers are near a decimal of full length by chance, so that counts only if all are.
    for digits in (precision.precision, precision.precision - 3):
        decimals = _to_digits(levels, max(digits, 1))
        with np.errstate(all="ignore"):
            is_near = np.abs(decimals - levels) <= 2 * float(precision.eps) * np.abs(levels)
        if (is_near | is_settled).all():
            break
    tidied = np.where(is_near & ~is_settled, decimals, levels)
    return np.asarray(_unless_merged(levels, tidied)[positions]).reshape(numbers.shape)


def _has_few_levels(numbers: Array) -> bool:
    """Whether it is a long column in which, to judge by a sample, most numbers repeat."""
    if numbers.ndim != 1 or numbers.dtype != float or len(numbers) < 2 * SAMPLED_ROWS:
        return False
    sample = numbers[:: len(numbers) // SAMPLED_ROWS]
    return len(pd.unique(sample)) < len(sample) / 2


def _unless_merged(levels: Array, tidied: Array) -> Array:
    """Give the tidied levels, but the original ones where two would become the same."""
    _, groups, sizes = np.unique(tidied, return_inverse=True, return_counts=True)
    return np.where(sizes[groups] > 1, levels, tidied)


def _without_cancellation(numbers: Array) -> Array:
    """Remove error that comes from the larger numbers of a column, as 5.5e-17 for 0 does."""
    levels = np.unique(numbers)
    levels = levels[np.isfinite(levels)]
    if len(levels) < 2:
        return numbers
    decimals = _decimals_of_steps(levels, EPSILON)
    if decimals is not None:
        is_tidy = np.array_equal(_rounded(levels, decimals), levels)
        return numbers if is_tidy else _rounded(numbers, decimals)
    sizes = np.abs(levels)
    is_tiny = sizes <= NOISE * sizes.max()
    tiny = levels[is_tiny & (levels != 0)]
    if len(tiny) == 0:
        return numbers
    residues = tiny[_is_residue(tiny, sizes[~is_tiny].min(), EPSILON)]
    return np.where(np.isin(numbers, residues), 0.0, numbers)


def _decimals_of_steps(levels: Array, epsilon: float) -> Array | None:
    """Find the decimals to round to, if these sorted levels are evenly spaced short decimals.

    `numpy.arange` multiplies the error of its step by the number of steps. That drift may take
    half of the step's digits, and a quarter of the digits must lie between it and the last decimal.
    """
    if len(levels) < 3 or not np.isfinite(levels).all():
        return None
    steps = np.diff(levels)
    drift = min(len(levels) * epsilon * np.abs(levels).max(), 4 * epsilon**0.5 * steps[0])
    if np.ptp(steps) > 2 * drift:
        return None
    decimals = -np.ceil(np.log10(drift / epsilon**0.25))
    rounded = _rounded(levels, decimals)
    is_moved = rounded != levels
    fits = (
        (np.abs(rounded - levels) <= drift).all()
        and not is_whole(levels[is_moved]).any()
        and _is_residue(levels[is_moved & (rounded == 0)], steps[0], epsilon).all()
    )
    return np.asarray(decimals) if fits else None


def _is_residue(tiny: Array, term: float, epsilon: float) -> Array:
    """Whether each tiny number is what subtracting terms of this size leaves in place of 0.

    That is a multiple of the terms' last bit, which 1e-20 is not, and no short decimal.
    """
    last_bit = np.spacing(term) * epsilon / EPSILON
    is_multiple = (tiny % (last_bit / 4) == 0) & (np.abs(tiny) < 4 * epsilon**0.5 * term)
    return np.asarray(is_multiple & (_to_digits(tiny, SHOWN_DIGITS) != tiny))


def _is_single_precision(numbers: Array) -> Array:
    """Whether each number came from single precision: it fits there, and is no short decimal."""
    fits = np.array((numbers.astype(np.float32) == numbers) & (numbers != np.rint(numbers)))
    if fits.any():
        fits[fits] = _to_digits(numbers[fits], SHOWN_DIGITS) != numbers[fits]
    return fits


def _to_digits(numbers: Array, digits: int) -> Array:
    """Round to so many significant digits."""
    with np.errstate(all="ignore"):
        return _rounded(numbers, digits - 1 - np.floor(np.log10(np.abs(numbers))))


def _rounded(numbers: Array, decimals: Array) -> Array:
    """Round each number to its own number of decimals, or leave it if that is not finite."""
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.abs(decimals)
        rounded = np.where(
            decimals >= 0, np.rint(numbers * scale) / scale, np.rint(numbers / scale) * scale
        )
    is_valid = np.isfinite(rounded)
    is_extreme = is_valid & (np.abs(decimals) > LARGEST_EXACT_POWER)
    if is_extreme.any():  # The scale was itself rounded, which printing undoes.
        rounded[is_extreme] = [float(f"{number:.15g}") for number in rounded[is_extreme]]
    return np.where(is_valid, rounded, numbers) + 0.0  # Adding 0.0 turns −0 into 0.
