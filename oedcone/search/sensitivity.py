"""The sensitivity function at any point of a region, and the search for its peaks.

For a witness W, the sensitivity at x is d(x) = tr(A(x)W). Under linear constraints each
multiplier times the point's coefficient is subtracted, which gives the reduced sensitivity.
A point where that exceeds the threshold would improve the design.
"""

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
from oedcone.search.pattern_search import SAME_PEAK, local_maxima

SUPPORT_STARTS = 300
"""The search also starts from the support, but from no more than its heaviest points."""


def _start_count(rank: int) -> int:
    """How many probes to climb from: a model with more parameters has more peaks."""
    return 20 + 4 * rank


def term_rows(compiled: CompiledProblem, points: pd.DataFrame) -> tuple[list[Array], Array]:
    """The points' whitened regressors for each term, and at which points the model is finite.

    Where it is not, the regressors are zero.
    """
    experiment = compiled.experiment
    raw = experiment.fitted.information(points)
    finite = np.all([np.isfinite(rows).all(axis=(1, 2)) for rows in raw], axis=0)
    white = [
        experiment.basis(scenario).whiten(np.where(finite[:, None, None], rows, 0.0))
        for scenario, rows in enumerate(raw)
    ]
    return [white[scenario] for _, scenario in compiled.term_keys], finite


def constraint_columns(compiled: CompiledProblem, points: pd.DataFrame) -> Array:
    """The columns that these points would have in the constraints' rows."""
    parts = [np.zeros((0, len(points)))]
    if (
        compiled.constraint_rows
    ):  # Beside the candidates, so that every group is present and in its place.
        table = pd.concat([compiled.experiment.space._table, points], ignore_index=True)
        for rows in compiled.constraint_rows:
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
    if compiled.constraint_rows:
        polytope, multipliers = compiled.program.polytope, design.prices.multipliers
        prices = row_prices(
            compiled.constraint_rows, polytope, multipliers, np.zeros(polytope.size), 0.0
        )
        scores = scores - np.concatenate(prices) @ constraint_columns(compiled, points)
    return np.where(finite, scores, -np.inf)


def peaks(
    region: Region, compiled: CompiledProblem, design: CertifiedDesign, probes: pd.DataFrame
) -> pd.DataFrame:
    """The local maxima of the reduced sensitivity that exceed the threshold."""
    heaviest = design.index[largest(design.weights, SUPPORT_STARTS)]
    support = compiled.experiment.table.iloc[heaviest]
    height = partial(reduced_sensitivity, compiled, design)
    starts = _start_count(compiled.program.rank)
    return local_maxima(region, height, probes, starts, design.prices.threshold, support)


def variance_peaks(
    compiled: CompiledProblem, term: int, region: Region, index: Array, weights: Array
) -> pd.DataFrame:
    """The points of a region where a design predicts worse than at any that its G has seen."""
    experiment = compiled.experiment
    candidates, criterion = compiled.program.terms[term]
    _, scenario = compiled.term_keys[term]
    covariance_root = np.linalg.pinv(candidates.root(index, weights), rtol=1e-12)

    def variance(points: pd.DataFrame) -> Array:
        raw = experiment.finite(experiment.fitted.mean_gradients(points)[scenario], points, "point")
        white = experiment.basis(scenario).whiten(raw)
        return np.asarray(np.square(white @ covariance_root).sum(axis=(1, 2)))

    assert isinstance(criterion, WorstVariance)
    variances = np.square(criterion.points @ covariance_root).sum(axis=(1, 2))
    starts = _start_count(candidates.rank)
    # Points found earlier may lie on peaks too narrow for any probe, so the worst are starts too.
    over, _ = compiled.prediction_regions[term]
    grid = (over or experiment.space)._table
    found = experiment._prediction_points.get(over, grid).iloc[len(grid) :]
    found = found.iloc[np.argsort(-variances[len(grid) :])]
    worst = found.iloc[region.first_in_neighbourhood(found, SAME_PEAK, starts)]
    level = float(variances.max()) * (1 + 1e-10)
    return local_maxima(region, variance, region.probes(), starts, level, worst)
