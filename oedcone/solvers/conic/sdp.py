"""Every criterion as a semidefinite programme.

One positive semidefinite block holds M, and the part of its dual that belongs to M is the witness.
The blocks are written out, since cvxpy's atoms hide their duals. In the notation of `hypograph`,
t ≤ ψ(w) holds if:

- for E, M ⪰ t·KKᵀ;
- for A, I and c, [[M, tK], [tKᵀ, V]] ⪰ 0 and tr V ≤ t, by the Schur complement;
- for G, the same holds with tr(PVPᵀ) ≤ t for the regressors P of every prediction point;
- for D, [[M, KJ], [JᵀKᵀ, diag J]] ⪰ 0, where J is a lower triangular matrix of variables, and t is
  at most the geometric mean of J's diagonal;
- for any other Phi(p), M ⪰ KCKᵀ and t ≤ φₚ(C), where φₚ is the power mean of the eigenvalues.
"""

import math
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from oedcone.core.candidates import Candidates
from oedcone.core.information_function import InformationFunction, PredictionWeights
from oedcone.core.kiefer import Kiefer, log_mean
from oedcone.core.linalg import Array
from oedcone.core.program import Term
from oedcone.core.worst_variance import WorstVariance
from oedcone.solvers.conic.cones import below_geometric_mean, below_weighted_mean
from oedcone.solvers.conic.hypograph import Hypograph, TermWitness, variance_targets

MIN_RELATIVE_EIGENVALUE = 1e-11
"""A floor on the witness's eigenvalues, which a solver may leave at zero or just below."""

SMALL_SHARE_DIVISOR = 10
MAX_RESCALING = 30
"""For p < 0, a share in φₚ that is this many times below the average is raised to that size, by
rescaling its eigenvalue by at most MAX_RESCALING. The solver's tolerances would hide it."""


class _Block(NamedTuple):
    """The `matrix` that must be positive semidefinite, and the rest of a criterion's form."""

    matrix: cp.Expression
    constraints: list[cp.Constraint]
    log_unit: float


def hypograph(term: Term, weights: cp.Expression) -> Hypograph:
    """The criterion in semidefinite cones."""
    candidates, criterion = term
    information = _information_matrix(candidates, weights)
    level = cp.Variable(name="t")
    if not isinstance(criterion, Kiefer) or criterion.p == -1:
        block = _variance_block(criterion, information, level)
    elif criterion.p == -math.inf:
        block = _eigenvalue_block(criterion, information, level)
    elif criterion.p == 0:
        block = _determinant_block(criterion, information, level)
    else:
        block = _matrix_mean_block(criterion, information, level)
    cone = cp.PSD(block.matrix)

    def read_witness() -> TermWitness:
        n = candidates.rank
        dual = np.asarray(cone.dual_value)[:n, :n]
        eigenvalues, vectors = np.linalg.eigh(dual + dual.T)
        least = MIN_RELATIVE_EIGENVALUE * eigenvalues[-1]
        factor = vectors * np.sqrt(np.maximum(eigenvalues, least))
        if isinstance(criterion, WorstVariance):
            (variance_limits,) = block.constraints
            return factor, PredictionWeights(criterion.labels, np.ravel(variance_limits.dual_value))
        return factor, None

    return Hypograph(level, block.log_unit, [cone, *block.constraints], read_witness)


def _information_matrix(candidates: Candidates, weights: cp.Expression) -> cp.Expression:
    """M as an affine function of the weights."""
    rows, fixed, n = candidates.dense, candidates.fixed, candidates.rank
    per_candidate = np.einsum("sra,srb->abs", rows, rows).reshape(n * n, -1)
    return cp.reshape(per_candidate @ weights, (n, n), order="C") + fixed.T @ fixed


def _variance_block(
    criterion: InformationFunction, information: cp.Expression, level: cp.Variable
) -> _Block:
    """The form for A, I, c and G. Each row of `traces` takes one variance from the entries of V."""
    targets, log_unit = variance_targets(criterion)
    if len(targets) == 1:  # Using K itself keeps V of order 1, however its columns are scaled.
        directions = targets[0]
        traces = np.eye(directions.shape[1]).reshape(1, -1)
    else:  # The targets share one V, in an orthonormal basis of their span.
        directions = criterion.span
        coordinates = directions.T @ targets
        traces = np.einsum("xar,xbr->xab", coordinates, coordinates).reshape(len(targets), -1)
    k = directions.shape[1]
    covariance = cp.Variable((k, k), symmetric=True, name="V")
    matrix = cp.bmat([[information, level * directions], [level * directions.T, covariance]])
    return _Block(matrix, [traces @ cp.vec(covariance, order="C") <= level], log_unit)


def _eigenvalue_block(criterion: Kiefer, information: cp.Expression, level: cp.Variable) -> _Block:
    """The form for E."""
    matrix = information - level * (criterion.target @ criterion.target.T)
    return _Block(matrix, [], criterion.log_scale)


def _determinant_block(criterion: Kiefer, information: cp.Expression, level: cp.Variable) -> _Block:
    """The form for D. cvxpy's `log_det` would make Clarabel fail on ill-conditioned models."""
    span = criterion.span
    k = span.shape[1]
    columns = [cp.Variable(k - j) for j in range(k)]  # J, from its diagonal down.
    corner = cp.vstack([span[:, j:] @ column for j, column in enumerate(columns)])
    diagonal = cp.hstack([column[0] for column in columns])
    matrix = cp.bmat([[information, corner.T], [corner, cp.diag(diagonal)]])
    return _Block(matrix, below_geometric_mean(level, diagonal), criterion.log_scale)


def _matrix_mean_block(criterion: Kiefer, information: cp.Expression, level: cp.Variable) -> _Block:
    """The form for Phi(p), in units that keep its coefficients below 1.

    K is an orthonormal `span` times a diagonal Σ of sizes. At M = I, the information on K is
    C₀ = Σ⁻². So the variable is `scaled` = ΣCΣ, the level is in units of φₚ(C₀), and a vector x
    stands for C's eigenvalues, each in units of the matching eigenvalue of C₀.
    """
    p, span = criterion.p, criterion.span
    k = span.shape[1]
    units = criterion.sizes**-2.0
    scaled = cp.Variable((k, k), symmetric=True, name="C")
    matrix = information - span @ scaled @ span.T
    # The part that each eigenvalue of C₀ has in φₚ(C₀)ᵖ, as the log of a multiple of the average.
    log_parts = p * (np.log(units) - log_mean(np.log(units), p))
    if p == 1:  # The mean of the eigenvalues is that of the diagonal.
        constraints = [level <= (np.exp(log_parts) / k) @ cp.diag(scaled)]
    else:
        x = cp.Variable(k, name="x")
        constraints = [
            *_eigenvalue_sums(scaled, x, units),
            *_below_power_mean(level, x, log_parts, p),
        ]
    log_unit = criterion.log_scale + log_mean(-2 * np.log(criterion.sizes), p)
    return _Block(matrix, constraints, log_unit)


def _eigenvalue_sums(scaled: cp.Variable, x: cp.Variable, units: Array) -> list[cp.Constraint]:
    """State that, for each j, C's j least eigenvalues sum to at least the first j of units·x.

    Then φₚ(C) ≥ φₚ(units·x). The sum of all eigenvalues is the trace. That of the j least is the
    largest j·shift − tr(excess) with excess ⪰ 0 and C + excess − shift·I ⪰ 0.
    """
    k = len(units)
    constraints = [units / units[-1] @ (cp.diag(scaled) - x) >= 0]
    for j in range(1, k):
        unit = units[j - 1]  # Of the shift and the excess.
        shift = cp.Variable()
        excess = cp.Variable((k, k), PSD=True)
        # Each row and column of the inequality is divided by the root of the larger of its units.
        larger = np.maximum(units, unit)
        matrix_scale, shift_scale = np.sqrt(units / larger), np.sqrt(unit / larger)
        matrix_part = cp.multiply(np.outer(matrix_scale, matrix_scale), scaled)
        shift_part = cp.multiply(np.outer(shift_scale, shift_scale), excess - shift * np.eye(k))
        constraints += [
            cp.PSD(matrix_part + shift_part),
            j * shift - cp.trace(excess) >= units[:j] / unit @ x[:j],
        ]
    return constraints


def _below_power_mean(
    level: cp.Variable, x: cp.Variable, log_parts: Array, p: float
) -> list[cp.Constraint]:
    """State t ≤ (Σ sᵢxᵢᵖ)^(1/p) for the level t, with the shares s = exp(log_parts)/k.

    A variable stands for each power xᵢᵖ·t^(1 − p). Their mean, weighted by the shares, must be at
    least t if p > 0, and at most t if p < 0.
    """
    k = len(log_parts)
    powers = cp.Variable(k)
    levels = level * np.ones(k)
    if p > 0:
        shares = np.exp(log_parts) / k
        return [*below_weighted_mean(powers, x, levels, p), shares @ powers >= level]
    # For a large |p|, an eigenvalue of negligible share in C₀ may matter at the optimum.
    log_shares = log_parts - math.log(k)
    log_rescaling = (log_shares + math.log(SMALL_SHARE_DIVISOR * k)) / p
    log_rescaling = np.clip(log_rescaling, 0.0, math.log(MAX_RESCALING))
    rescaled_x = cp.multiply(np.exp(log_rescaling), x)
    rescaled_shares = np.exp(log_shares - p * log_rescaling)
    return [
        *below_weighted_mean(levels, powers, rescaled_x, 1 / (1 - p)),
        rescaled_shares @ powers <= level,
    ]
