"""Enclosing ellipsoids, which are the dual of optimal designs.

Among the ellipsoids (x − z)ᵀH(x − z) ≤ 1 that hold m points in n dimensions, we seek the one whose
shape H has the largest matrix mean φ_q. Let Cov be the points' covariance under any weights (their
second moments, if z is fixed at 0), and let 1/p + 1/q = 1. By Hölder's inequality, every enclosing
shape obeys

    1 ≥ tr(H·Cov) ≥ n·φ_q(H)·φ_p(Cov).

So the best weights are a Φp-optimal design with the points as regressors, and the witness of that
design is the best shape, up to a factor. Any design, optimal or not, gives a bound on φ_q(H).
This is Lemma 1 and Theorem 1 of Ahipaşaoğlu (2015), *A first-order algorithm for the A-optimal
experimental design problem*, whose ellipsoids are centred and have n in place of our 1.

A free centre z becomes an intercept in the model, since the information on the slopes is then Cov.
"""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oedcone.core.kiefer import log_mean
from oedcone.core.linalg import EPS, Array, graded_svd
from oedcone.display.blocks import Block, Displayed, Facts, Heading, counted, number
from oedcone.display.wording import listing
from oedcone.errors import NotEstimableError, SpecificationError
from oedcone.language.argument_types import NumbersLike
from oedcone.language.arguments import real_array
from oedcone.language.criteria import Phi
from oedcone.problem import Problem
from oedcone.report.evaluation import frozen
from oedcone.report.progress import check_tol
from oedcone.report.result import Result
from oedcone.solvers.methods import Method
from oedcone.tracebacks import public, public_class

RATIO_ROUNDING = 1e-12
"""Added to the logarithm of the proven ratio, for the rounding in computing it."""


@public_class
@dataclass(frozen=True, eq=False, repr=False)
class Ellipsoid(Displayed):
    """The set of all x with (x − centre)ᵀ·shape·(x − centre) ≤ 1.

    Get one from `enclosing_ellipsoid`. Each parameter is also an attribute.

    Parameters
    ----------
    centre : numpy.ndarray
        The n coordinates of the centre.
    shape : numpy.ndarray
        A positive definite n×n matrix. Its eigenvalues are 1 over the squares of the semi-axes.
    volume : float
        The volume, which in the plane is the area.
    core_set : numpy.ndarray
        The numbers of the enclosed points that determine the ellipsoid, counted from 0.
    ratio : float
        A proven bound on how far it is from the best. For `q=0`, the volume is at most `ratio`
        times the least possible. Otherwise no enclosing ellipsoid has a shape whose matrix mean
        is more than `ratio` times that of this one.

    Examples
    --------
    >>> import oedcone as oed
    >>> ellipse = oed.enclosing_ellipsoid([[0, 1], [4, 1], [2, 0], [2, 2], [2, 1]])
    >>> ellipse.centre.round(3), ellipse.shape.diagonal().round(3)
    (array([2., 1.]), array([0.25, 1.  ]))
    >>> ellipse.core_set.tolist()
    [0, 1, 2, 3]
    """

    centre: NDArray[np.float64]
    shape: NDArray[np.float64]
    volume: float
    core_set: NDArray[np.intp]
    ratio: float

    def contains(self, points: NumbersLike) -> NDArray[np.bool_]:
        """Tell for each point whether it lies in the ellipsoid or on its boundary.

        Parameters
        ----------
        points : array_like
            An m×n array with a row for each point, or a single point.

        Returns
        -------
        numpy.ndarray
            True or False for each point.

        Examples
        --------
        >>> import oedcone as oed
        >>> circle = oed.enclosing_ellipsoid([[1, 0], [0, 1]], centred=True)
        >>> circle.contains([[0.7, 0.7], [0.8, 0.8]]).tolist()
        [True, False]
        """
        rows = np.atleast_2d(real_array(points, "points"))
        if rows.shape[-1] != len(self.centre):
            raise SpecificationError(
                f"points must have {len(self.centre)} columns: got {rows.shape}."
            )
        return np.asarray(_quadratic_form(rows - self.centre, self.shape) <= 1)

    def _blocks(self) -> list[Block]:
        facts = [
            ("centre", listing(map(number, self.centre))),
            ("volume", number(self.volume)),
            ("ratio to the best", f"at most 1 + {self.ratio - 1:.2g} (proven)"),
            ("core set", counted(len(self.core_set), "point")),
        ]
        dimensions = counted(len(self.centre), "dimension")
        return [Heading(f"Enclosing ellipsoid in {dimensions}"), Facts(facts)]


@public
def enclosing_ellipsoid(
    points: NumbersLike,
    *,
    centred: bool = False,
    q: float = 0.0,
    method: Method = "auto",
    tol: float = 1e-6,
    time_limit: float | None = None,
) -> Ellipsoid:
    """Find the smallest ellipsoid that holds some points, with a proof of how small it is.

    However early the method stops, the ellipsoid holds every point and its `ratio` is true.

    Parameters
    ----------
    points : array_like
        An m×n array with a row for each point.
    centred : bool, default False
        Whether to keep the centre at the origin.
    q : float, default 0
        What "smallest" means, as a number below 1. The ellipsoid has the largest matrix mean of
        order q, which is the power mean of the eigenvalues of its `shape`. So 0 gives the least
        volume, and −inf gives the smallest ball. The value 1/2 is dual to the A criterion.
    method : str or solver, default "auto"
        The method for the dual design problem, as in `Problem.solve`.
    tol : float, default 1e-6
        The method stops once `ratio` is within about this much of 1.
    time_limit : float, optional
        The number of seconds after which to return the best ellipsoid so far.

    Returns
    -------
    Ellipsoid
        Its centre, shape and volume, the points that determine it, and the proven `ratio`.

    Raises
    ------
    SpecificationError
        If the points lie in a hyperplane (through the origin, if `centred`), so that no enclosing
        ellipsoid is the smallest.

    Examples
    --------
    The smallest ellipse around a square is the circle through its corners, here of area 2π.

    >>> import oedcone as oed
    >>> square = [[0, 0], [2, 0], [0, 2], [2, 2]]
    >>> ellipse = oed.enclosing_ellipsoid(square)
    >>> round(ellipse.volume, 3), ellipse.ratio < 1.00001
    (6.283, True)
    """
    cloud = real_array(points, "points")
    if cloud.ndim != 2 or cloud.size == 0:
        raise SpecificationError(f"points must be an m×n array: got shape {cloud.shape}.")
    _check_order(q)
    n = cloud.shape[1]
    origin = np.zeros(n) if centred else cloud.mean(axis=0)
    result = _solve_dual(cloud - origin, centred, q, method, tol, time_limit)

    witness = result.certificate.witness
    centre = origin if centred else origin + _centre_of(witness)
    shape, rounding = _scaled_to_enclose(witness[-n:, -n:], cloud - centre)
    log_eigenvalues = _log_eigenvalues(shape)

    log_design_mean = result._evaluation.log_value  # log φ_p(Cov)
    if q == 0 and not centred:  # The design's value is the (n + 1)th root of det Cov, not the nth.
        log_design_mean *= (n + 1) / n
    log_gap = max(0.0, -math.log(n) - log_design_mean - log_mean(log_eigenvalues, q))
    log_ratio = log_gap + rounding
    if q == 0:  # The volume is proportional to φ_0(H) to the power −n/2.
        log_ratio *= n / 2
    log_unit_ball = n / 2 * math.log(math.pi) - math.lgamma(n / 2 + 1)
    log_volume = log_unit_ball - log_eigenvalues.sum() / 2
    with np.errstate(over="ignore"):
        volume, ratio = np.exp([log_volume, log_ratio + RATIO_ROUNDING]).tolist()
    return Ellipsoid(frozen(centre), frozen(shape), volume, np.flatnonzero(result.weights), ratio)


def _check_order(q: object) -> None:
    if not isinstance(q, numbers.Real) or not q < 1:
        raise SpecificationError(f"q must be a number below 1: got {q!r}.")


def _solve_dual(
    points: Array, centred: bool, q: float, method: Method, tol: float, time_limit: float | None
) -> Result:
    """Find the Φp-optimal design on the points, with an intercept if the centre is free."""
    n = points.shape[1]
    p = 1.0 if q == -math.inf else q / (q - 1) + 0.0  # Adding 0 turns −0.0 into 0.0.
    regressors = pd.DataFrame(points).add_prefix("column ")
    if not centred:
        regressors.insert(0, "a constant", 1.0)
    # The determinant for the slopes equals that of the whole M, whose solvers are the fastest.
    criterion = Phi(p) if centred or q == 0 else Phi(p, of=range(1, n + 1))
    try:
        problem = Problem.from_regressors(regressors, criterion)
        # The ratio of volumes magnifies the design's gap up to (n + 1)/2 times.
        return problem.solve(method, tol=check_tol(tol) / (n + 1), time_limit=time_limit)
    except NotEstimableError as error:
        # Of that message, keep only the linear relation between the columns.
        relation = str(error).partition(": ")[2].partition(". More")[0]
        raise SpecificationError(
            f"The points are flat: they lie in a {'subspace' if centred else 'hyperplane'}, so"
            f" enclosing ellipsoids have no least size ({relation}). Drop a coordinate, or add"
            " points."
        ) from None


def _centre_of(witness: Array) -> Array:
    """The x that minimises (1, x)ᵀW(1, x). The system is solved with its diagonal scaled to 1."""
    slopes, mixed = witness[1:, 1:], witness[1:, 0]
    scale = np.sqrt(slopes.diagonal())
    return np.asarray(-np.linalg.solve(slopes / np.outer(scale, scale), mixed / scale) / scale)


def _scaled_to_enclose(shape: Array, offsets: Array) -> tuple[Array, float]:
    """Scale the shape to just hold all points, even when `contains` rounds against them.

    Also return the largest allowance for rounding, as a share of the form's limit of 1.
    """
    n = len(shape)
    # The error of a quadratic form grows with n and with the sum of the sizes of its terms.
    rounding = 4 * (n + 2) * EPS * _quadratic_form(np.abs(offsets), np.abs(shape))
    farthest = (_quadratic_form(offsets, shape) + rounding).max()
    return shape / farthest, float(rounding.max() / farthest)


def _log_eigenvalues(shape: Array) -> Array:
    """Found through the Cholesky factor, which keeps the small eigenvalues accurate."""
    try:
        root = np.linalg.cholesky(shape)
    except np.linalg.LinAlgError:
        raise SpecificationError("The points are too nearly flat for double precision.") from None
    _, singular_values, _ = graded_svd(root.T)
    return np.asarray(2 * np.log(singular_values))


def _quadratic_form(offsets: Array, shape: Array) -> Array:
    """xᵀ·shape·x for each row x of `offsets`."""
    return np.asarray(np.einsum("ij,ij->i", offsets @ shape, offsets))
