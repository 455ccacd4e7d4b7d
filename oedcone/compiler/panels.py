"""Divide one interval of a region into panels, on each of which the model is nearly a polynomial.

The model is followed along a few lines parallel to the interval's axis. On each panel it is
interpolated at Gauss–Legendre nodes, and the polynomial is checked next to the panel's ends and at
scattered points within it. The panels that add most to the error of the moment matrix are halved.
A polynomial with d coefficients needs d nodes, since they integrate its square exactly.

Errors are measured in coordinates in which the moment matrix is the identity. So they do not depend
on units, and a decay that fills a millionth of the interval counts as much as the intercept.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from oedcone.core.linalg import GOLDEN_FRACTION, TINY, Array
from oedcone.language.spaces.region import APPROACH

NODES = 12
"""Each panel is interpolated at so many nodes."""

INSET = 1e-9
"""The ends of a panel are checked this share of it inside, as a step may lie exactly on them."""

SCATTERED = 256
"""Each line is checked at so many equally spaced points, staggered from line to line."""

MOST_PANELS, MOST_HALVINGS = 400, 45
"""Noise or a pole would be divided for ever. After 45 halvings, the nodes of a panel coincide."""

HALVED_SHARE = 1 / 30
"""A panel waits while its error is below this share of the worst, lest noise use up the panels."""

NEGLIGIBLE = 1e-2
"""A polynomial's highest coefficients are dropped if they add this share of the error allowed."""

RIDGE = 1e-6
"""Directions with less than this share of the moment matrix are not magnified any further."""

RowsAt = Callable[[Array, Array], Array]
"""Takes lines and a coordinate on each. Gives the rows by point, scenario, response and column."""


class Panels(NamedTuple):
    """Panels in order: their ends, the nodes they need, and their shares of the moment matrix."""

    left: Array
    right: Array
    orders: Array
    shares: Array

    def rule(self, orders: Array) -> tuple[Array, Array]:
        """Give the nodes and weights of Gauss–Legendre rules with these orders on the panels."""
        rules = {order: legendre.leggauss(order) for order in set(orders.tolist())}
        nodes, weights = np.hstack([rules[order] for order in orders.tolist()])
        width = np.repeat(self.right - self.left, orders)
        return np.repeat(self.left, orders) + width * (nodes + 1) / 2, width * weights / 2


def whitening(moments: Array) -> Array:
    """For each scenario, a matrix W such that WᵀMW is nearly the identity for its moments M."""
    sizes, directions = np.linalg.eigh(moments)
    return np.asarray(directions / np.sqrt(sizes + RIDGE * sizes[:, -1:] + TINY)[:, None])


def divide(rows_at: RowsAt, anchors: Array, breaks: Array, goal: float) -> Panels:
    """Halve the panels between `breaks` until none adds more than `goal` to the relative error.

    Each line is checked more closely around its coordinate in `anchors`.
    """
    lines = np.arange(len(anchors))
    scattered = (np.arange(SCATTERED) + (lines[:, None] + 1) * GOLDEN_FRACTION % 1) / SCATTERED
    places = np.hstack([scattered, anchors[:, None] + APPROACH, anchors[:, None] - APPROACH])
    line, column = np.nonzero((places > 0) & (places < 1))
    checks = _Checks(line, places[line, column], rows_at(line, places[line, column]))
    fits = _fit(rows_at, checks, len(lines), breaks[:-1], breaks[1:])
    for halvings in range(MOST_HALVINGS + 1):
        frame = whitening(fits.moments.sum(axis=0))
        size, misfit = _trace(fits.moments, frame), _trace(fits.misfits, frame)
        errors = _error(misfit, size).max(axis=1)
        halved = errors > max(goal, HALVED_SHARE * errors.max())
        if not halved.any() or len(errors) > MOST_PANELS or halvings == MOST_HALVINGS:
            break
        left, right = fits.left[halved], fits.right[halved]
        middle = (left + right) / 2
        halves = _fit(
            rows_at, checks, len(lines), np.append(left, middle), np.append(middle, right)
        )
        pairs = zip(fits, halves, strict=True)
        fits = _Fits(*(np.concatenate([old[~halved], new]) for old, new in pairs))

    by_degree = np.square(fits.coefficients @ frame).sum(axis=(-1, -2)).mean(axis=1)
    by_degree *= (fits.right - fits.left)[:, None, None]
    tails = np.cumsum(by_degree[:, ::-1], axis=1)
    allowed = np.maximum(NEGLIGIBLE * goal, errors)[:, None]
    orders = np.maximum((_error(tails, size[:, None]).max(axis=2) > allowed).sum(axis=1), 1)
    shares = size.sum(axis=1) / max(size.sum(), TINY)
    order = np.argsort(fits.left)
    return Panels(fits.left[order], fits.right[order], orders[order], shares[order])


class _Checks(NamedTuple):
    """The scattered points: their line, their coordinate and the rows there."""

    line: Array
    place: Array
    rows: Array


class _Fits(NamedTuple):
    """For each panel: its ends, and the coefficients of orthonormal polynomials by line and degree.

    `moments` and `misfits` are the integrals of the outer products of the rows and of their errors.
    """

    left: Array
    right: Array
    coefficients: Array
    moments: Array
    misfits: Array


def _fit(rows_at: RowsAt, checks: _Checks, lines: int, left: Array, right: Array) -> _Fits:
    """Interpolate the model on these panels."""
    nodes, weights = legendre.leggauss(NODES)
    local = np.append(nodes, [INSET - 1, 1 - INSET])
    width = right - left
    places = left[:, None, None] + width[:, None, None] * (local + 1) / 2
    line, places = np.broadcast_arrays(np.arange(lines)[:, None], places)
    rows = rows_at(line.ravel(), places.ravel())
    rows = rows.reshape(*places.shape, *rows.shape[1:])
    projection = _polynomials(nodes).T * weights / 2
    coefficients = np.einsum("dj,plj...->pld...", projection, rows[:, :, :NODES], optimize=True)
    at_ends = np.einsum("jd,pld...->plj...", _polynomials(local[NODES:]), coefficients)
    moments, misfits = [], []
    for panel, own in enumerate(coefficients):
        within = np.flatnonzero((checks.place > left[panel]) & (checks.place < right[panel]))
        basis = _polynomials(2 * (checks.place[within] - left[panel]) / width[panel] - 1)
        errors = [*(rows[panel, :, NODES:] - at_ends[panel])]
        for number in range(lines):
            on_line = checks.line[within] == number
            fitted = np.tensordot(basis[on_line], own[number], axes=1)
            errors.append(checks.rows[within[on_line]] - fitted)
        stacked = np.concatenate(errors)
        moments.append(outer_products(np.concatenate(own)) * width[panel] / lines)
        misfits.append(outer_products(stacked) * width[panel] / len(stacked))
    return _Fits(left, right, coefficients, np.array(moments), np.array(misfits))


def _polynomials(local: Array) -> Array:
    """The Legendre polynomials at points of [−1, 1], scaled to a mean square of 1."""
    return np.asarray(legendre.legvander(local, NODES - 1) * np.sqrt(2 * np.arange(NODES) + 1))


def outer_products(rows: Array) -> Array:
    """For each scenario, the sum of FᵀF over rows given by point, scenario, response and column."""
    flat = rows.swapaxes(0, 1).reshape(rows.shape[1], -1, rows.shape[3])
    return np.asarray(flat.swapaxes(1, 2) @ flat)


def _trace(matrices: Array, frame: Array) -> Array:
    """The traces of matrices, given by panel and scenario, after whitening."""
    return np.asarray(np.maximum((matrices @ frame * frame).sum(axis=(2, 3)), 0.0))


def _error(misfit: Array, size: Array) -> Array:
    """About how much ∫ffᵀ changes if f, with ∫‖f‖² = size, changes by e, with ∫‖e‖² = misfit."""
    return np.asarray(np.sqrt(misfit) * np.sqrt(size) + misfit)
