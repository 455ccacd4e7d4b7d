"""A pattern search that moves many points of a continuous region at once."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.modelling.region import Region

RESOLUTION = 1e-7
"""The search stops at steps below this share of each interval."""

_RADII = np.array([1.0, 0.5, 0.2, 0.06])

Choose = Callable[[pd.DataFrame, Array], Array]
"""Given trial points and whose each is: per point, the trial to move to, or −1."""


def climb(
    region: Region, points: pd.DataFrame, choose: Choose, halted: Callable[[], object], sweeps: int
) -> pd.DataFrame:
    """The points after up to `sweeps` rounds of trials. Discrete factors stay as they are."""
    here, random = region.coordinates(points), np.random.default_rng(0)
    radius = np.full(len(here), 1 / (region.levels - 1))
    count = here.shape[1]
    for _ in range(sweeps):
        active = np.flatnonzero(radius > RESOLUTION)
        if len(active) == 0 or halted():
            break
        slanted = random.standard_normal((2 * count - 2, count))
        directions = np.vstack([np.eye(count), slanted / np.linalg.norm(slanted, axis=1)[:, None]])
        steps = np.concatenate([sign * r * directions for r in _RADII for sign in (1, -1)])
        owner = np.repeat(active, len(steps))
        trials = np.clip(here[owner] + radius[owner, None] * np.tile(steps, (len(active), 1)), 0, 1)
        if region.is_cut:
            trials = _pull_inside(region, points, owner, trials, here)
        table, inside = region.place(points.iloc[owner], trials)
        chosen = choose(table, owner[inside]) if len(table) else np.full(len(here), -1)
        moved = np.flatnonzero(chosen >= 0)
        target = trials[inside[chosen[moved]]]
        travelled = np.abs(target - here[moved]).max(axis=1)
        radius[active] /= 12
        radius[moved], here[moved] = np.maximum(2 * travelled, 2 * radius[moved]), target
    return region.place(points, here)[0]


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
