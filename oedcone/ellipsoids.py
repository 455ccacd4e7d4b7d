"""Enclosing ellipsoids, the dual face of optimal design."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from oedcone.core.kiefer import log_mean
from oedcone.core.linalg import EPS, Array, graded_svd
from oedcone.display.blocks import Block, Displayed, Facts, Heading, counted, number
from oedcone.display.wording import listing
from oedcone.errors import NotEstimableError, SpecificationError
from oedcone.language.arguments import real_array
from oedcone.language.criteria import Phi
from oedcone.problem import Problem
from oedcone.report.evaluation import frozen
from oedcone.report.progress import check_tol
from oedcone.solvers.base import Solver
from oedcone.tracebacks import public, public_class


@public_class
@dataclass(frozen=True, eq=False, repr=False)
class Ellipsoid(Displayed):
    """The set of x with (x − centre)ᵀ·shape·(x − centre) ≤ 1.

    `core_set` numbers the points that determine it. `ratio` is proven: for q = 0, `volume` is at
    most that many times the least; otherwise no enclosing shape has a φ_q that many times larger.
    """

    centre: Array
    shape: Array
    volume: float
    core_set: Array
    ratio: float

    def contains(self, points: Any) -> Array:
        """For each point, whether it lies inside."""
        offsets = np.atleast_2d(real_array(points, "points"))
        if offsets.shape[-1] != len(self.centre):
            raise SpecificationError(
                f"points must have {len(self.centre)} columns: got {offsets.shape}."
            )
        return np.asarray(_radii(offsets - self.centre, self.shape) <= 1)

    def _blocks(self) -> list[Block]:
        facts = [
            ("centre", listing(map(number, self.centre))),
            ("volume", number(self.volume)),
            ("ratio to the best", f"at most 1 + {self.ratio - 1:.2g} (proven)"),
            ("core set", counted(len(self.core_set), "point")),
        ]
        return [
            Heading(f"Enclosing ellipsoid in {counted(len(self.centre), 'dimension')}"),
            Facts(facts),
        ]


def _radii(offsets: Array, shape: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", offsets @ shape, offsets))


@public
def enclosing_ellipsoid(
    points: Any,
    *,
    centred: bool = False,
    q: float = 0.0,
    method: str | Solver = "auto",
    tol: float = 1e-6,
    time_limit: float | None = None,
) -> Ellipsoid:
    """The ellipsoid around m×n `points` whose shape has the largest matrix mean φ_q, for q < 1.

    q = 0 gives the least volume, 1/2 is dual to the A criterion, and −inf gives the least ball.
    `centred=True` keeps the centre at the origin. The other options are those of `Problem.solve`.
    Whenever it stops, the ellipsoid contains every point and its `ratio` is true.
    """
    cloud = real_array(points, "points")
    if cloud.ndim != 2 or cloud.size == 0:
        raise SpecificationError(f"points must be an m×n array: got shape {cloud.shape}.")
    if not isinstance(q, numbers.Real) or not q < 1:
        raise SpecificationError(f"q must be a number below 1: got {q!r}.")
    n, p = cloud.shape[1], 1.0 if q == -math.inf else q / (q - 1) + 0.0
    origin = np.zeros(n) if centred else cloud.mean(axis=0)
    rows = pd.DataFrame(cloud - origin).add_prefix("column ")
    # A free centre is an intercept: the information on the slopes is the points' covariance.
    # For q = 0 the whole determinant is the same, and its solvers are the fastest.
    criterion = Phi(p) if centred or q == 0 else Phi(p, of=range(1, n + 1))
    if not centred:
        rows.insert(0, "a constant", 1.0)
    try:
        result = Problem.from_regressors(rows, criterion).solve(
            method, tol=check_tol(tol) / (n + 1), time_limit=time_limit
        )
    except NotEstimableError as error:
        relation = str(error).partition(": ")[2].partition(". More")[0]
        raise SpecificationError(
            f"The points are flat: they lie in a {'subspace' if centred else 'hyperplane'}, so"
            f" enclosing ellipsoids have no least size ({relation}). Drop a coordinate, or add"
            " points."
        ) from None
    witness = result.certificate.witness
    shape = witness[-n:, -n:]
    size = np.sqrt(shape.diagonal())
    centre = origin
    if not centred:
        centre = (
            origin - np.linalg.solve(shape / np.outer(size, size), witness[1:, 0] / size) / size
        )
    offsets = cloud - centre
    rounding = 4 * (n + 2) * EPS * _radii(np.abs(offsets), np.abs(shape))
    shape = shape / (_radii(offsets, shape) + rounding).max()
    try:
        root = np.linalg.cholesky(shape)
    except np.linalg.LinAlgError:
        raise SpecificationError("The points are too nearly flat for double precision.") from None
    logs = 2 * np.log(graded_svd(root.T)[1])
    # Any enclosing shape H obeys 1 ≥ tr(H·Cov) ≥ n·φ_q(H)·φ_p(Cov), for Cov under any weights.
    log_value = result._evaluation.log_value * ((n + 1) / n if q == 0 and not centred else 1)
    excess = max(0.0, -math.log(n) - log_value - log_mean(logs, q)) + float(rounding.max()) / n
    log_volume = n / 2 * math.log(math.pi) - math.lgamma(n / 2 + 1) - logs.sum() / 2
    with np.errstate(over="ignore"):
        volume, ratio = np.exp([log_volume, excess * (n / 2 if q == 0 else 1) + 1e-12]).tolist()
    return Ellipsoid(frozen(centre), frozen(shape), volume, np.flatnonzero(result.weights), ratio)
