"""The working set's fast rounds, for a smooth criterion of all parameters on the plain simplex.

There M stays non-singular along any ascent, so no barrier is needed. Iterates keep exact zeros
and each round starts where the last one ended. With few parameters a round is one Newton step,
solved as non-negative least squares (Wang, 2007). With many, the support is large but its
Hessian is well conditioned, and a few spectral gradient steps cost less than one factorisation.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from oedcone.core.kiefer import Kiefer
from oedcone.core.linalg import Array, best_outsiders, inverse_root, union
from oedcone.core.program import Program

NEWTON_RANK = 14
"""Up to this many parameters, Newton steps are the faster kind."""

NEWTON_SET = 300
"""With more parameters they take over on sets up to this size, once spectral steps are slow."""


class Iterate(NamedTuple):
    """A design, its log value, its gradient as a factor, and its gap on the program."""

    index: Array  # type: ignore[assignment]
    weights: Array
    log_value: float
    factor: Array
    gap: float


def applies(program: Program) -> bool:
    term = program.single
    if term is None or not program.polytope.is_simplex or not isinstance(term.criterion, Kiefer):
        return False
    n, k = term.criterion.span.shape
    plain = term.candidates.responses == 1 and len(term.candidates.fixed) == 0
    return plain and k == n and -math.inf < term.criterion.p <= 0


def ascend(program: Program, index: Array, weights: Array) -> Iterator[Iterate]:
    """Better and better designs, until a step fails. `program` must be in memory."""
    candidates, criterion = program.terms[0]
    assert isinstance(criterion, Kiefer)
    rows, n = candidates.dense[:, 0], candidates.rank
    length, stiff = 1.0, n <= NEWTON_RANK
    try:
        value, factor = criterion.gradient(inverse_root(rows[index] * np.sqrt(weights)[:, None]))
        while True:
            gradient = _squares(rows, factor)
            gap = math.log(gradient.max())
            yield Iterate(index, weights, value, factor, gap)
            # Stopping at Carathéodory's number spares a costly reduction where optima are many.
            count = min(max(4 * n, len(index) // 2), max(2, n * (n + 1) // 2 - len(index)))
            new = best_outsiders(gradient, index, 4 * n if stiff else count)
            members = union(index, new[gradient[new] > 1])
            x = np.zeros(len(members))
            x[np.searchsorted(members, index)] = weights
            if stiff:
                x, value, factor = _newton(criterion, rows[members], x, gradient[members])
            else:
                x, value, factor, length = _spectral(criterion, rows[members], x, gap, length)
                stiff = length == 0 and len(members) <= NEWTON_SET and n <= 3 * NEWTON_RANK
                length = length or 1.0
            index, weights = members[x > 0], x[x > 0]
    except np.linalg.LinAlgError:
        return


def _squares(rows: Array, factor: Array) -> Array:
    product = factor.T @ rows.T
    return np.asarray(np.einsum("ij,ij->j", product, product))


def _at(criterion: Kiefer, rows: Array, x: Array) -> tuple[float, Array]:
    try:
        return criterion.gradient(inverse_root(rows * np.sqrt(x)[:, None]))
    except np.linalg.LinAlgError:
        return -math.inf, x


def _newton(
    criterion: Kiefer, rows: Array, x: Array, gradient: Array
) -> tuple[Array, float, Array]:
    """As the value is homogeneous, its quadratic model is −½‖Φᵀ(y − 2x)‖² plus a constant."""
    from scipy.optimize import nnls

    local = criterion.expand(inverse_root(rows * np.sqrt(x)[:, None]), 0.0)
    features = criterion.features(local, (rows @ local.frame)[:, None]).T
    system = np.ones((len(features) + 1, len(x)))
    system[:-1] = features - 2 * (features @ x)[:, None]
    target = np.zeros(len(system))
    target[-1] = 1.0
    try:
        goal = nnls(system, target, maxiter=20 * len(x))[0]
    except (RuntimeError, ValueError):
        raise np.linalg.LinAlgError("no Newton step") from None
    goal /= goal.sum()
    slope = float(gradient @ (goal - x))
    for step in (1.0, 0.6, 0.25, 0.1, 0.03, 0.01, 1e-3):
        trial = goal if step == 1 else x + step * (goal - x)
        value, factor = _at(criterion, rows, trial)
        if value >= local.value + 0.2 * step * slope - 1e-14 * (10 + abs(local.value)):
            return trial, value, factor
    raise np.linalg.LinAlgError("the line search failed")


def _spectral(
    criterion: Kiefer, rows: Array, x: Array, gap: float, length: float
) -> tuple[Array, float, Array, float]:
    """Projected gradient steps of Barzilai–Borwein length, scaled by the Hessian's diagonal.

    The last number is the next step's length, or 0 if the steps fell short of their goal.
    """
    root = inverse_root(rows * np.sqrt(x)[:, None])
    value, factor = criterion.gradient(root)
    gradient = _squares(rows, factor)
    mobility = 1 / np.maximum(gradient * _squares(rows, root), 1e-3)
    floor = value - 1e-14 * (10 + abs(value))
    for count in range(40):
        for _ in range(30):
            trial = _project(x + length * mobility * (gradient - 1), mobility)
            found = _at(criterion, rows, trial)
            if found[0] >= floor:  # Steps need not ascend, as long as the round does.
                break
            length /= 3
        else:
            raise np.linalg.LinAlgError("the line search failed")
        value, factor = found
        moved, before = trial - x, gradient
        x, gradient = trial, _squares(rows, factor)
        change = before - gradient
        change[moved == 0] = 0.0
        if (bend := float(moved @ change)) > 0:
            change -= (change @ mobility) / mobility[moved != 0].sum() * (moved != 0)
            short = bend / float(change @ (change * mobility))
            long = float(moved @ (moved / mobility)) / bend
            length = short if short < 0.6 * long else long
        if count >= 1 and gradient.max() - 1 <= min(0.2, max(0.01, gap)) * gap:
            return x, value, factor, length
    return x, value, factor, 0.0


def _project(point: Array, mobility: Array) -> Array:
    """The nearest weights in the metric 1/mobility (Michelot's method)."""
    free = np.ones(len(point))
    while True:
        shifted = point - mobility * ((point @ free - 1) / (mobility @ free))
        still = free * (shifted > 0)
        if still.sum() == free.sum():
            return np.asarray(shifted * free)
        free = still
