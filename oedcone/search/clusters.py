"""Replace each cluster of support points in a region by one point."""

import numpy as np
import pandas as pd

from oedcone.compiler.compiled import CompiledProblem
from oedcone.core.certify import CertifiedDesign
from oedcone.core.linalg import Array
from oedcone.language.spaces.region import Region
from oedcone.search.sensitivity import term_rows


def merged(
    region: Region, compiled: CompiledProblem, design: CertifiedDesign, width: float, dust: float
) -> tuple[pd.DataFrame, Array] | None:
    """The clusters' centres and weights; None if a centre lies outside the region.

    A cluster is `width` grid steps wide. Its points must also be alike in their information, since
    a steep model can have several support points within one step.
    """
    order = np.argsort(-design.weights)
    points, weights = (
        compiled.experiment.table.iloc[design.index[order]],
        design.weights[order],
    )
    rows = _flat_rows(compiled, points)
    sides = compiled.program.polytope.columns(design.index[order])
    sides = sides[
        np.isin(sides, (-1, 0, 1)).all(axis=1)
    ]  # The two sides of a condition stay apart.
    place, radius = region.places(points), min(0.45, width / (region.levels - 1))
    leader, tolerance = np.full(len(points), -1), min(0.3, width) * np.linalg.norm(rows, axis=1)
    while (waiting := np.flatnonzero(leader < 0)).size:
        head = waiting[0]
        near = np.abs(place[waiting] - place[head]).max(axis=1) <= radius
        near &= np.linalg.norm(rows[waiting] - rows[head], axis=1) <= tolerance[head]
        leader[waiting[near & (sides[:, waiting] == sides[:, [head]]).all(axis=0)]] = head
    heads, cluster = np.unique(leader, return_inverse=True)
    totals, here = np.bincount(cluster, weights), region.coordinates(points)
    offsets = np.column_stack([np.bincount(cluster, weights * u) for u in (here - here[leader]).T])
    heavy = totals >= dust * totals.max()
    like, centres = points.iloc[heads[heavy]], (here[heads] + offsets / totals[:, None])[heavy]
    table = region.place(
        like, _estimable(region, compiled, like, _snapped(region, compiled, like, centres))
    )[0]
    return (table, totals[heavy]) if len(table) == len(like) else None


def _flat_rows(compiled: CompiledProblem, points: pd.DataFrame) -> Array:
    return np.hstack([rows.reshape(len(points), -1) for rows in term_rows(compiled, points)[0]])


def _snapped(
    region: Region, compiled: CompiledProblem, like: pd.DataFrame, centres: Array
) -> Array:
    """Put centres on the grid where that hardly changes their information."""
    nearest = np.round(centres * (region.levels - 1)) / (region.levels - 1)
    nearest = np.where(np.abs(nearest - centres) < 1e-4, nearest, centres)
    tables = [region.place(like, coordinates)[0] for coordinates in (centres, nearest)]
    if any(len(table) < len(like) for table in tables):
        return centres
    before, after = (_flat_rows(compiled, table) for table in tables)
    same = np.linalg.norm(after - before, axis=1) <= 1e-5 * np.linalg.norm(before, axis=1)
    return np.where(same[:, None], nearest, centres)


def _estimable(
    region: Region, compiled: CompiledProblem, like: pd.DataFrame, centres: Array
) -> Array:
    """Fewer points than parameters estimate a target only in exact positions: find them.

    Gauss–Newton steps on the part of the target that lies outside the span of the points' rows.
    """
    candidates, criterion = compiled.program.terms[0]
    free, count = np.argwhere((centres > 0) & (centres < 1)), len(centres)
    if len(free) == 0 or count * candidates.responses + len(candidates.fixed) >= candidates.rank:
        return centres

    def residual(rows: Array) -> Array:
        seen = np.vstack([rows.reshape(-1, candidates.rank), candidates.fixed]).T
        return np.ravel(criterion.span - seen @ np.linalg.lstsq(seen, criterion.span)[0])

    centres, both = centres.copy(), pd.concat([like, like.iloc[free[:, 0]]])
    nudges = -1e-7 * centres[tuple(free.T)]
    for _ in range(8):
        nudged = centres[free[:, 0]] + nudges[:, None] * np.eye(centres.shape[1])[free[:, 1]]
        table = region.place(both, np.vstack([centres, nudged]))[0]
        if len(table) < len(both):
            break
        rows = term_rows(compiled, table)[0][0]
        now = residual(rows[:count])
        if np.abs(now).max() < 1e-14:
            break
        changes = [
            residual(np.concatenate([rows[:point], [row], rows[point + 1 : count]])) - now
            for row, point in zip(rows[count:], free[:, 0], strict=True)
        ]
        centres[tuple(free.T)] -= (
            nudges * np.linalg.lstsq(np.transpose(changes), now, rcond=1e-5)[0]
        )
        centres = np.clip(centres, 0.0, 1.0)
    return centres
