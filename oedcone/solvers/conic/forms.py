"""Each criterion's hypograph t ≤ ψ(w) in cones, and the way from its duals to a witness.

Every form is homogeneous in (t, w) and keeps w as a variable, so it stays valid under side
constraints, with integers, and beside other criteria.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from oedcone.core.candidates import Candidates
from oedcone.core.information_function import Emphasis
from oedcone.core.kiefer import Kiefer, log_mean
from oedcone.core.linalg import Array
from oedcone.core.program import Term
from oedcone.core.worst_variance import WorstVariance


class Hypograph(NamedTuple):
    """Under `constraints`, level·exp(log_unit) ≤ ψ(w). `read` gives the witness after a solve."""

    level: Any
    log_unit: float
    constraints: list[Any]
    read: Callable[[], tuple[Array, Emphasis | None]]


def lp(term: Term, weights: Any) -> Hypograph:
    """Elfving: max h with Fᵀy = hc and |y| ≤ w. The value is h², and only on the plain simplex."""
    candidates, criterion = term
    level, signed = cp.Variable(name="h"), cp.Variable(candidates.size, name="y")
    ray = candidates.dense[:, 0].T @ signed == level * criterion.span[:, 0]
    constraints = [ray, signed <= weights, -signed <= weights]
    return Hypograph(level, 0.0, constraints, lambda: (np.reshape(ray.dual_value, (-1, 1)), None))


def socp(term: Term, weights: Any, runs: int | None = None) -> Hypograph:
    """The forms of Sagnol and Harman (2015), built from linear estimators of a target.

    A, I, c: an estimator of t·K costs at most t. G: so does one of t·Pₓ for every x.
    D: an estimator of column j of K·J costs at most Jⱼⱼ, with J lower triangular, and t is at
    most the geometric mean of J's diagonal.
    """
    candidates, criterion = term
    level, constraints, k = cp.Variable(name="t"), [], criterion.span.shape[1]
    if isinstance(criterion, Kiefer) and criterion.p == 0:
        columns = [cp.Variable((k - j, 1)) for j in range(k)]
        parts = [(criterion.span[:, j:] @ column, column[0, 0]) for j, column in enumerate(columns)]
        constraints += _geometric_mean(level, cp.hstack([budget for _, budget in parts]))
        log_unit = criterion.log_scale
    else:
        targets, log_unit = _targets(criterion)
        parts = [(level * target, level) for target in targets]
    pairs = []
    for target, budget in parts:
        cost, unbiased, cones = _estimator(candidates, weights, target, runs)
        pairs.append((unbiased, cost <= budget))
        constraints += [*pairs[-1], *cones]

    def read() -> tuple[Array, Emphasis | None]:
        prices = np.maximum([float(limit.dual_value) for _, limit in pairs], 1e-30)
        duals = [np.reshape(unbiased.dual_value, (candidates.rank, -1)) for unbiased, _ in pairs]
        factor = np.hstack([dual / math.sqrt(p) for dual, p in zip(duals, prices, strict=True)])
        return factor, _emphasis(criterion, prices)

    return Hypograph(level, log_unit, constraints, read)


def _targets(criterion: Any) -> tuple[Array, float]:
    """Matrices K of unit size with ψ = exp(log_unit) / max tr(KᵀM⁻K)."""
    if isinstance(criterion, Kiefer):
        targets, count = criterion.target[None], len(criterion.sizes)
    else:
        targets, count = criterion.points.transpose(0, 2, 1), 1
    size = float(np.square(targets).sum(axis=(1, 2)).max())
    return targets / math.sqrt(size), criterion.log_scale + math.log(count / size)


def _emphasis(criterion: Any, prices: Array) -> Emphasis | None:
    return Emphasis(criterion.labels, prices) if isinstance(criterion, WorstVariance) else None


def _estimator(
    candidates: Candidates, weights: Any, target: Any, runs: int | None
) -> tuple[Any, Any, list[Any]]:
    """Σ FᵢᵀYᵢ = target, at the cost Σ ‖Yᵢ‖²/wᵢ: the cost, the equation and the cones."""
    size, responses, n = candidates.dense.shape
    shares, costs = cp.Variable((size * responses, target.shape[1])), cp.Variable(size)
    total, cost = candidates.dense.reshape(-1, n).T @ shares, cp.sum(costs)
    cones = [_rotated(cp.reshape(shares, (size, -1), order="C").T, costs, weights)]
    if runs is not None:
        # No cost exceeds tr M, and a weight is 0 or at least 1/N. The bounds that follow keep a
        # mixed-integer solver's linear relaxations finite, and stop information from leaking
        # through its tolerances at points without runs.
        most = float(
            np.square(candidates.dense).sum(axis=(1, 2)).max() + np.square(candidates.fixed).sum()
        )
        limit = math.sqrt(most * runs) * cp.reshape(weights, (-1, 1), order="C")
        each = cp.reshape(shares, (size, -1), order="C")
        cones += [each <= limit, -each <= limit, costs >= 0, cost <= most]
    if len(candidates.fixed):
        old, price = cp.Variable((len(candidates.fixed), target.shape[1])), cp.Variable(1)
        total, cost = total + candidates.fixed.T @ old, cost + price[0]
        cones.append(_rotated(cp.reshape(old, (-1, 1), order="C"), price, np.ones(1)))
    return cost, total == target, cones


def _rotated(columns: Any, first: Any, second: Any) -> Any:
    """‖column j‖² ≤ firstⱼ·secondⱼ for every j."""
    difference = cp.reshape(first - second, (1, -1), order="C")
    return cp.SOC(first + second, cp.vstack([2 * columns, difference]), axis=0)


def _geometric_mean(level: Any, values: Any) -> list[Any]:
    """level ≤ the geometric mean of `values`, as a binary tree of rotated cones."""
    padding = (1 << (values.size - 1).bit_length()) - values.size
    layer, constraints = cp.hstack([values, level * np.ones(padding)]) if padding else values, []
    while layer.size > 1:
        above = cp.Variable(layer.size // 2)
        constraints.append(_rotated(cp.reshape(above, (1, -1), order="C"), layer[::2], layer[1::2]))
        layer = above
    return [*constraints, level <= layer[0]]


def sdp(term: Term, weights: Any) -> Hypograph:
    """One PSD block holds M(w), and its dual is the witness.

    E: M ⪰ t·KKᵀ.
    A, I, c: [[M, tK], [tKᵀ, V]] ⪰ 0 and tr V ≤ t. G bounds every tr(PₓVPₓᵀ) instead.
    D: [[M, KJ], [JᵀKᵀ, diag J]] ⪰ 0 with J lower triangular, and t ≤ geometric mean of diag J.
    Phi: M ⪰ KCKᵀ and t ≤ φₚ(C), by sums of eigenvalues and chains of square roots.
    """
    candidates, criterion = term
    span, (n, k) = criterion.span, criterion.span.shape
    rows, fixed = candidates.dense, candidates.fixed
    moments = np.einsum("sra,srb->abs", rows, rows).reshape(n * n, -1)
    information = cp.reshape(moments @ weights, (n, n), order="C") + fixed.T @ fixed
    level, log_unit = cp.Variable(name="t"), criterion.log_scale
    if not isinstance(criterion, Kiefer) or criterion.p == -1:
        targets, log_unit = _targets(criterion)
        seen = span.T @ targets
        spread = cp.Variable((k, k), symmetric=True, name="V")
        traces = np.einsum("xar,xbr->xab", seen, seen).reshape(len(seen), -1)
        if len(seen) == 1:  # Keeps V of order 1, however the columns of K are scaled.
            span = targets[0]
            spread = cp.Variable((span.shape[1],) * 2, symmetric=True, name="V")
            traces = np.eye(span.shape[1]).reshape(1, -1)
        block = cp.bmat([[information, level * span], [level * span.T, spread]])
        rest = [traces @ cp.vec(spread, order="C") <= level]
    elif not criterion.smooth:
        block, rest = information - level * (criterion.target @ criterion.target.T), []
    elif criterion.p == 0:
        columns = [cp.Variable(k - j) for j in range(k)]
        corner = cp.vstack([span[:, j:] @ column for j, column in enumerate(columns)])
        diagonal = cp.hstack([column[0] for column in columns])
        block = cp.bmat([[information, corner.T], [corner, cp.diag(diagonal)]])
        rest = _geometric_mean(level, diagonal)
    else:
        inner = cp.Variable((k, k), symmetric=True, name="C")
        block = information - span @ inner @ span.T
        rest = _matrix_mean(level, inner, criterion)
        log_unit += log_mean(-2 * np.log(criterion.sizes), criterion.p)
    cone = cp.PSD(block)

    def read() -> tuple[Array, Emphasis | None]:
        dual = np.asarray(cone.dual_value)[:n, :n]
        eigenvalues, vectors = np.linalg.eigh(dual + dual.T)
        factor = vectors * np.sqrt(np.maximum(eigenvalues, 1e-11 * eigenvalues[-1]))
        worst = isinstance(criterion, WorstVariance)
        return factor, _emphasis(criterion, np.ravel(rest[0].dual_value)) if worst else None

    return Hypograph(level, log_unit, [cone, *rest], read)


def _matrix_mean(level: Any, inner: Any, criterion: Kiefer) -> list[Any]:
    """level ≤ φₚ(C) / φₚ(C₀), for C = Σ⁻¹·inner·Σ⁻¹ and C₀ = Σ⁻², with Σ the sizes of K.

    For each j the sum of C's j smallest eigenvalues is at least x₁ + … + xⱼ, which gives
    φₚ(C) ≥ φₚ(x). Everything is in units of C₀'s eigenvalues, which keeps coefficients below 1.
    """
    p, unit = criterion.p, criterion.sizes**-2.0
    k = len(unit)
    shares = np.exp(p * (np.log(unit) - log_mean(np.log(unit), p))) / k
    if p == 1:
        return [level <= shares @ cp.diag(inner)]
    x, powers = cp.Variable(k, name="x"), cp.Variable(k)
    constraints = [unit / unit[-1] @ (cp.diag(inner) - x) >= 0]
    for j in range(k - 1):
        shift, excess = cp.Variable(), cp.Variable((k, k), PSD=True)
        larger = np.maximum(unit, unit[j])
        own, other = np.sqrt(unit / larger), np.sqrt(unit[j] / larger)
        constraints += [
            cp.PSD(
                cp.multiply(np.outer(own, own), inner)
                + cp.multiply(np.outer(other, other), excess - shift * np.eye(k))
            ),
            (j + 1) * shift - cp.trace(excess) >= unit[: j + 1] / unit[j] @ x[: j + 1],
        ]
    levels = level * np.ones(k)
    if p > 0:
        return [*constraints, *_weighted_mean(powers, x, levels, p), shares @ powers >= level]
    # For a large |p|, an eigenvalue of negligible share in C₀ may matter at the optimum.
    logs = p * (np.log(unit) - log_mean(np.log(unit), p)) - math.log(k)
    stretch = np.clip((logs + math.log(10 * k)) / p, 0.0, math.log(30))
    mean = _weighted_mean(levels, powers, cp.multiply(np.exp(stretch), x), 1 / (1 - p))
    return [*constraints, *mean, np.exp(logs - p * stretch) @ powers <= level]


def _weighted_mean(below: Any, first: Any, second: Any, share: float) -> list[Any]:
    """below ≤ first^share · second^(1 − share), by a square root for each binary digit of share.

    Clarabel stalls on its power cones in a few percent of these models, and not on this chain.
    """
    digits, mean, constraints = f"{min(max(round(share * 2**26), 1), 2**26 - 1):026b}", second, []
    for digit in reversed(digits.rstrip("0")):
        above = cp.Variable(below.size)
        side = first if digit == "1" else second
        constraints.append(_rotated(cp.reshape(above, (1, -1), order="C"), mean, side))
        mean = above
    return [*constraints, below <= mean]
