"""A pattern search that moves many points of a continuous region at once."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array, largest
from oedcone.language.spaces.region import Region, local_scale

MAX_SWEEPS = 70
RESOLUTION = 1e-7
"""The search stops at steps below this share of each interval."""

_RADII = np.array([1.0, 0.5, 0.2, 0.06])

Choose = Callable[[pd.DataFrame, Array], Array]
"""Given trial points and whose each is: per point, the trial to move to, or −1."""


def climb(
    region: Region, points: pd.DataFrame, choose: Choose, halted: Callable[[], object]
) -> pd.DataFrame:
    """The points after their rounds of trials. Discrete factors stay as they are."""
    here, random = region.coordinates(points), np.random.default_rng(0)
    radius = np.full(len(here), 1 / (region.levels - 1))
    count = here.shape[1]
    for _ in range(MAX_SWEEPS):
        active = np.flatnonzero(radius > RESOLUTION)
        if len(active) == 0 or halted():
            break
        slanted = random.standard_normal((2 * count - 2, count))
        directions = np.vstack([np.eye(count), slanted / np.linalg.norm(slanted, axis=1)[:, None]])
        steps = np.concatenate([sign * r * directions for r in _RADII for sign in (1, -1)])
        owner = np.repeat(active, len(steps))
        # Short steps near an interval's start keep a point from jumping to another peak.
        unit = np.where(here > 0, local_scale(here), 1.0)
        reach = (radius[:, None] * unit)[owner]
        trials = np.clip(here[owner] + reach * np.tile(steps, (len(active), 1)), 0, 1)
        if region.is_cut:
            trials = _pull_inside(region, points, owner, trials, here)
        table, inside = region.place(points.iloc[owner], trials)
        chosen = choose(table, owner[inside]) if len(table) else np.full(len(here), -1)
        moved = np.flatnonzero(chosen >= 0)
        target = trials[inside[chosen[moved]]]
        travelled = np.abs((target - here[moved]) / unit[moved]).max(axis=1)
        radius[active] /= 12
        radius[moved], here[moved] = np.maximum(2 * travelled, 2 * radius[moved]), target
    return region.place(points, here)[0]


def summits(
    region: Region,
    height: Callable[[pd.DataFrame], Array],
    probes: pd.DataFrame,
    count: int,
    level: float,
    known: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Local maxima above `level`, climbed from `known` points and from `count` probes."""
    scores = height(probes)
    high = largest(scores, 4000)
    probes = probes.iloc[high[np.argsort(-scores[high])]]
    starts = probes.iloc[region.apart(probes, 1.5 / (region.levels - 1), count)]
    starts = pd.concat([starts, known], ignore_index=True)
    heights = height(starts)

    def choose(trials: pd.DataFrame, owner: Array) -> Array:
        found, chosen = height(trials), np.full(len(starts), -1)
        order = np.argsort(found)
        order = order[found[order] > heights[owner[order]] + 1e-14 * abs(level)]
        chosen[owner[order]] = order  # The last assignment, which is the highest, stays.
        heights[chosen >= 0] = found[chosen[chosen >= 0]]
        return chosen

    tops, order = climb(region, starts, choose, lambda: False), np.argsort(-heights)
    tops = tops.iloc[order[heights[order] > level]]
    return tops.iloc[region.apart(tops, 1e-5, len(tops))]


def _pull_inside(
    region: Region, points: pd.DataFrame, owner: Array, trials: Array, here: Array
) -> Array:
    """Bring trials that left the region back to its edge, so that points can slide along it."""
    good = np.zeros(len(trials), dtype=bool)
    good[region.place(points.iloc[owner], trials)[1]] = True
    lost = np.flatnonzero(~good)
    if len(lost) == 0:
        return trials
    # The mean of a point's trials that stayed inside lies away from the edge.
    sums = here.copy()
    np.add.at(sums, owner[good], trials[good])
    low = (sums / (1 + np.bincount(owner[good], minlength=len(here)))[:, None])[owner[lost]]
    span, parts = trials[lost] - low, 16
    like = points.iloc[np.repeat(owner[lost], parts)]
    for _ in range(4):
        span = span / parts
        line = low[:, None] + np.arange(1, parts + 1)[:, None] * span[:, None]
        inside = np.zeros(len(like), dtype=bool)
        inside[region.place(like, line.reshape(len(like), -1))[1]] = True
        low = low + inside.reshape(-1, parts).cumprod(axis=1).sum(axis=1)[:, None] * span
    trials[lost] = low
    return trials
