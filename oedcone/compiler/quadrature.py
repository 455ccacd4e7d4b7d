"""Points and weights with which I averages over a region, fitted to the model and checked.

I needs the moment matrix: the mean of ffᵀ over the region, for the gradient f of the mean response.
Each interval is first divided into panels on which f is nearly a polynomial. The product of Gauss
rules on those panels is then compared with a finer one. Where that is too large, or an edge runs
across the axes, Sobol points take over, and the two halves of them are compared.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from oedcone.compiler.panels import Panels, divide, outer_products, whitening
from oedcone.core.basis import Basis
from oedcone.core.linalg import Array, pivots, spread
from oedcone.errors import SpecificationError, SpecificationWarning
from oedcone.language.spaces.region import QUADRATURE_POINTS_LOG2, Region
from oedcone.tracebacks import warn

PANEL_GOAL, PRODUCT_GOAL, SOBOL_GOAL = 1e-7, 1e-6, 1e-3
"""The relative errors at which we stop refining a panel, a product rule and a Sobol rule."""

WORST_ERROR = 3e-3
"""A larger error is short of the three digits that the manual promises, and gives a warning."""

MOST_PRODUCT_POINTS = 2**17
"""A product rule has no more points than this for each discrete row."""

MOST_ORDER = 400
"""No panel gets more nodes, since the time to compute them grows with the cube of their number."""

SOBOL_GROWTH_LOG2 = (0, 2, 4)
"""The Sobol points grow to 4 and then 16 times their usual number, while their error is large."""

MOST_ENTRIES = 2**25
"""But they stop growing once the gradients at them would have more entries than this."""

CROWDING = 4
"""Sobol points crowd into a panel whose share of the moments is over so many times its width."""

TYPICAL_LINES, MOST_LINES = 8, 64
"""The model is followed along at least 8 lines, or one per discrete row up to 64. Up to 8 more run
through the points at which its gradient stands out most."""

Gradients = Callable[[pd.DataFrame], list[Array]]
"""Gives the gradients of the mean at some points, in each scenario."""


class _Rule(NamedTuple):
    table: pd.DataFrame
    weights: Array
    error: float


def quadrature(
    region: Region, gradients: Gradients, known: pd.DataFrame
) -> tuple[pd.DataFrame, Array]:
    """Give points and weights that sum to 1. The `known` points show what the model can do."""
    integrand = _Integrand(region, gradients, known)
    goal = SOBOL_GOAL if region.has_slanted_edge else PANEL_GOAL
    panels = [integrand.panels(axis, goal) for axis in range(len(region.intervals))]
    rule = None if region.has_slanted_edge else _product_rule(integrand, panels)
    if rule is None or rule.error > SOBOL_GOAL:
        scattered = _sobol_rule(integrand, panels)
        rule = scattered if rule is None or scattered.error < rule.error else rule
    if len(rule.table) == 0:
        raise SpecificationError(
            "I averages over the volume of a region, and the conditions leave this one none that"
            " can be found. List the points to average over, as in I(over=space.points)."
        )
    if rule.error > WORST_ERROR:
        warn(
            "The average over the region that I takes is uncertain by about"
            f" {min(rule.error, 1.0):.1%}, even on {len(rule.table):,} points: the model has a pole"
            " or changes too fast, or the conditions leave too little of the box. Narrow the"
            " intervals, or list the points to average over with `over`.",
            SpecificationWarning,
        )
    return rule.table, rule.weights / rule.weights.sum()


class _Integrand:
    """The model's gradients in a region, whitened on the known points, and lines to follow."""

    def __init__(self, region: Region, gradients: Gradients, known: pd.DataFrame) -> None:
        self.region, self.gradients = region, gradients
        raw = [np.nan_to_num(rows, posinf=0.0, neginf=0.0) for rows in gradients(known)]
        self.bases = [Basis.of(rows.reshape(-1, rows.shape[2])) for rows in raw]
        self.shape = (len(raw), raw[0].shape[1], max(1, *(basis.rank for basis in self.bases)))
        outstanding = pivots(self._whitened(raw).reshape(len(known), -1).T)[:TYPICAL_LINES]
        typical, _ = region.at_every_discrete_row(region.sobol(int(math.log2(TYPICAL_LINES))))
        typical = typical if len(typical) >= TYPICAL_LINES else known
        count = min(MOST_LINES, max(TYPICAL_LINES, len(region.discrete)))
        chosen = typical.iloc[spread(len(typical), count)]
        self.lines = pd.concat([known.iloc[outstanding], chosen], ignore_index=True)

    def _whitened(self, raw: list[Array]) -> Array:
        white = np.zeros((len(raw[0]), *self.shape))
        for scenario, (basis, rows) in enumerate(zip(self.bases, raw, strict=True)):
            finite = np.where(np.isfinite(rows), rows, 0.0)  # The compiler names such a point.
            white[:, scenario, :, : basis.rank] = basis.whiten(finite)
        return white

    def rows(self, table: pd.DataFrame) -> Array:
        """The whitened gradients, by point, scenario, response and column."""
        return self._whitened(self.gradients(table)) if len(table) else np.zeros((0, *self.shape))

    def moments(self, table: pd.DataFrame, weights: Array) -> Array:
        """The moment matrix of each scenario under a rule."""
        shares = weights / weights.sum() if len(weights) else weights
        return outer_products(self.rows(table) * np.sqrt(shares)[:, None, None, None])

    def panels(self, axis: int, goal: float) -> Panels:
        """Divide an interval, starting from the levels at which the conditions change."""
        region = self.region
        anchors = region.coordinates(self.lines)

        def rows_at(line: Array, places: Array) -> Array:
            coordinates = anchors[line]
            coordinates[:, axis] = places
            table, inside = region.points_at(self.lines.iloc[line], coordinates)
            rows = np.zeros((len(line), *self.shape))
            rows[inside] = self.rows(table)
            return rows

        lo, hi = (ends[axis] for ends in region.ends)
        levels = (region.levels[axis] - lo) / (hi - lo) if region.is_cut else []
        return divide(rows_at, anchors[:, axis], np.union1d(levels, [0.0, 1.0]), goal)


def _difference(first: Array, second: Array) -> float:
    """By about what share an average variance differs between two moment matrices."""
    frame = whitening((first + second) / 2)
    change = frame.swapaxes(1, 2) @ (first - second) @ frame
    # The trace is the change for a design whose information is like the moments. For another
    # design, the n² entries add up with scattered signs, and the sum is a mean of n variances.
    n = frame.shape[1]
    scattered = np.linalg.norm(change, axis=(1, 2)) / math.sqrt(n)
    return float(np.maximum(np.abs(np.trace(change, axis1=1, axis2=2)), scattered).max() / n)


def _product_rule(integrand: _Integrand, panels: list[Panels]) -> _Rule | None:
    """The product of Gauss rules on the panels, refined until it settles; None if too large."""

    def product(orders: list[Array]) -> tuple[pd.DataFrame, Array] | None:
        size = math.prod(float(own.sum()) for own in orders)
        if size > MOST_PRODUCT_POINTS or max(own.max() for own in orders) > MOST_ORDER:
            return None
        rules = [own.rule(order) for own, order in zip(panels, orders, strict=True)]
        nodes, weights = (
            np.stack(np.meshgrid(*part, indexing="ij"), axis=-1).reshape(-1, len(panels))
            for part in zip(*rules, strict=True)
        )
        table, inside = integrand.region.at_every_discrete_row(nodes)
        return table, weights.prod(axis=1)[inside]

    orders = [own.orders for own in panels]
    if (first := product(orders)) is None:
        return None
    # Without a finer rule to check it, only a rule for polynomials is trusted.
    is_polynomial = all(len(own.orders) == 1 for own in panels) and not integrand.region.is_cut
    rule, moments = _Rule(*first, 0.0 if is_polynomial else math.inf), integrand.moments(*first)
    while finer := product(orders := [own + 1 + own // 4 for own in orders]):
        coarser, moments = moments, integrand.moments(*finer)
        rule = _Rule(*finer, _difference(coarser, moments) if len(finer[0]) else math.inf)
        if rule.error <= PRODUCT_GOAL or len(rule.table) == 0:
            break
    return rule


def _sobol_rule(integrand: _Integrand, panels: list[Panels]) -> _Rule:
    """Sobol points, denser in the panels that matter most, and more of them until they agree."""
    region = integrand.region
    total_log2, fewest_log2 = QUADRATURE_POINTS_LOG2
    for growth in SOBOL_GROWTH_LOG2:
        coordinates = region.sobol_per_discrete_row(total_log2 + growth, fewest_log2 + growth)
        weights = np.ones(len(coordinates))
        for axis, own in enumerate(panels):
            width = own.right - own.left
            chance = np.maximum(width, own.shares / CROWDING)
            edges = np.append(0.0, np.cumsum(chance)) / chance.sum()
            weights *= (width / chance)[np.searchsorted(edges[1:-1], coordinates[:, axis], "right")]
            coordinates[:, axis] = np.interp(coordinates[:, axis], edges, np.append(own.left, 1.0))
        table, inside = region.at_every_discrete_row(coordinates)
        weights, is_early = weights[inside], inside < len(coordinates) // 2
        halves = (integrand.moments(table[half], weights[half]) for half in (is_early, ~is_early))
        # The mean of the halves is off by about half their difference.
        rule = _Rule(table, weights, _difference(*halves) / 2 if len(table) else math.inf)
        if rule.error <= SOBOL_GOAL or 4 * len(table) * math.prod(integrand.shape) > MOST_ENTRIES:
            break
    return rule
