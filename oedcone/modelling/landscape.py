"""A compiled problem at points off its list: their information and use of constraints."""

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array, largest, union
from oedcone.modelling.climbing import climb
from oedcone.modelling.compiled import Compiled, Solved
from oedcone.modelling.region import Region
from oedcone.modelling.restrictions import Rows, row_prices
from oedcone.solvers.base import Run


def term_rows(compiled: Compiled, points: pd.DataFrame) -> tuple[list[Array], Array]:
    """Whitened rows per term, and where the model is finite; elsewhere the rows are zero."""
    setting = compiled.layout.setting
    raw = setting.fitted.information(points)
    finite = np.all([np.isfinite(rows).all(axis=(1, 2)) for rows in raw], axis=0)
    white = [
        setting.basis(s).whiten(np.where(finite[:, None, None], x, 0.0)) for s, x in enumerate(raw)
    ]
    return [white[scenario] for _, scenario in compiled.layout.keys], finite


def usage(compiled: Compiled, points: pd.DataFrame) -> Array:
    """The columns that these points would have in the constraints' rows."""
    layout, parts = compiled.layout, [np.zeros((0, len(points)))]
    if layout.rows:  # Beside the candidates, so that every group is present and in its place.
        table = pd.concat([layout.setting.space._table, points], ignore_index=True)
        for rows in layout.rows:
            matrix = Rows.of(rows.name, rows.constraint, table, layout.runs).matrix[
                :, -len(points) :
            ]
            parts.append(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())
    return np.vstack(parts)


def reduced_sensitivity(solved: Solved, points: pd.DataFrame) -> Array:
    """The witness's sensitivity at any points, net of the multipliers."""
    compiled, outcome = solved
    rows, finite = term_rows(compiled, points)
    pairs = zip(rows, outcome.witness.factors, strict=True)
    scores = sum(np.square(white @ factor).sum(axis=(1, 2)) for white, factor in pairs)
    if compiled.layout.rows:
        polytope, multipliers = compiled.program.polytope, outcome.prices.multipliers
        prices = row_prices(
            compiled.layout.rows, polytope, multipliers, np.zeros(polytope.size), 0.0
        )
        scores = scores - np.concatenate(prices) @ usage(compiled, points)
    return np.where(finite, scores, -np.inf)


def peaks(region: Region, solved: Solved, probes: pd.DataFrame, run: Run) -> pd.DataFrame:
    """The local maxima of the reduced sensitivity that exceed the threshold.

    The search starts from the support, and from the highest `probes` that are well apart.
    """
    compiled, outcome = solved
    scores = reduced_sensitivity(solved, probes)
    high = largest(scores, 4000)
    high = high[np.argsort(-scores[high])]
    support = outcome.index[largest(outcome.weights, 300)]
    starts = pd.concat(
        [compiled.layout.setting.table.iloc[support], probes.iloc[high]], ignore_index=True
    )
    apart = region.apart(
        starts, 1.5 / (region.levels - 1), len(support) + 20 + 4 * compiled.program.rank
    )
    starts = starts.iloc[union(np.arange(len(support) + 1), apart)].reset_index(drop=True)
    heights = reduced_sensitivity(solved, starts)

    def choose(trials: pd.DataFrame, owner: Array) -> Array:
        found, chosen = reduced_sensitivity(solved, trials), np.full(len(starts), -1)
        order = np.argsort(found)
        order = order[found[order] > heights[owner[order]] + 1e-14 * outcome.prices.ceiling]
        chosen[owner[order]] = order  # The last assignment, which is the highest, stays.
        heights[chosen >= 0] = found[chosen[chosen >= 0]]
        return chosen

    summits = climb(region, starts, choose, run.halted, 60)
    order = np.argsort(-heights)
    summits = summits.iloc[order[heights[order] > outcome.prices.threshold]]
    return summits.iloc[region.apart(summits, 1e-5, len(summits))]
