"""A compiled problem at points off its list: their information and use of constraints."""

from functools import partial

import numpy as np
import pandas as pd

from oedcone.compiler.compiled import CompiledProblem
from oedcone.compiler.constraint_rows import ConstraintRows, row_prices
from oedcone.core.certify import CertifiedDesign
from oedcone.core.linalg import Array, as_dense, largest
from oedcone.core.worst_variance import WorstVariance
from oedcone.errors import UnsupportedError
from oedcone.language.spaces.region import Region
from oedcone.search.pattern_search import summits


def term_rows(compiled: CompiledProblem, points: pd.DataFrame) -> tuple[list[Array], Array]:
    """Whitened rows per term, and where the model is finite; elsewhere the rows are zero."""
    experiment = compiled.experiment
    raw = experiment.fitted.information(points)
    finite = np.all([np.isfinite(rows).all(axis=(1, 2)) for rows in raw], axis=0)
    white = [
        experiment.basis(s).whiten(np.where(finite[:, None, None], x, 0.0))
        for s, x in enumerate(raw)
    ]
    return [white[scenario] for _, scenario in compiled.keys], finite


def usage(compiled: CompiledProblem, points: pd.DataFrame) -> Array:
    """The columns that these points would have in the constraints' rows."""
    parts = [np.zeros((0, len(points)))]
    if compiled.rows:  # Beside the candidates, so that every group is present and in its place.
        table = pd.concat([compiled.experiment.space._table, points], ignore_index=True)
        for rows in compiled.rows:
            matrix = ConstraintRows.of(rows.name, rows.constraint, table, compiled.runs).matrix[
                :, -len(points) :
            ]
            if matrix.shape[0] != len(rows.rhs):
                raise UnsupportedError(
                    f"{rows.name} groups by a continuous quantity, so it has no fixed groups. Use"
                    " conditions, as in share('x > 5'), or a grid of levels."
                )
            parts.append(as_dense(matrix))
    return np.vstack(parts)


def reduced_sensitivity(
    compiled: CompiledProblem, design: CertifiedDesign, points: pd.DataFrame
) -> Array:
    """The witness's sensitivity at any points, net of the multipliers."""
    rows, finite = term_rows(compiled, points)
    pairs = zip(rows, design.witness.factors, strict=True)
    scores = sum(np.square(white @ factor).sum(axis=(1, 2)) for white, factor in pairs)
    if compiled.rows:
        polytope, multipliers = compiled.program.polytope, design.prices.multipliers
        prices = row_prices(compiled.rows, polytope, multipliers, np.zeros(polytope.size), 0.0)
        scores = scores - np.concatenate(prices) @ usage(compiled, points)
    return np.where(finite, scores, -np.inf)


def peaks(
    region: Region, compiled: CompiledProblem, design: CertifiedDesign, probes: pd.DataFrame
) -> pd.DataFrame:
    """The local maxima of the reduced sensitivity that exceed the threshold."""
    support = compiled.experiment.table.iloc[design.index[largest(design.weights, 300)]]
    height, count = partial(reduced_sensitivity, compiled, design), 20 + 4 * compiled.program.rank
    return summits(region, height, probes, count, design.prices.threshold, support)


def variance_peaks(
    compiled: CompiledProblem, term: int, region: Region, index: Array, weights: Array
) -> pd.DataFrame:
    """The points of a region where a design predicts worse than anywhere that its G has looked."""
    (candidates, criterion), experiment = compiled.program.terms[term], compiled.experiment
    scenario, root = compiled.keys[term][1], candidates.root(index, weights)
    spread = np.linalg.pinv(root, rtol=1e-12)

    def variance(points: pd.DataFrame) -> Array:
        raw = experiment.finite(experiment.fitted.predictors(points)[scenario], points, "point")
        return np.asarray(
            np.square(experiment.basis(scenario).whiten(raw) @ spread).sum(axis=(1, 2))
        )

    assert isinstance(criterion, WorstVariance)
    known = float(np.square(criterion.points @ spread).sum(axis=(1, 2)).max())
    return summits(region, variance, region.probes(), 20 + 4 * candidates.rank, known * (1 + 1e-10))
