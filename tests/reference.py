"""Textbook formulas and brute force, written without oedcone."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize

unfinished = pytest.mark.filterwarnings("ignore::oedcone.ConvergenceWarning")


def information(F, w):
    F = F.reshape(len(F), -1, F.shape[-1])
    return np.einsum("i,ira,irb->ab", w, F, F)


def phi(M, p, K=None):
    """Kiefer's φₚ((KᵀM⁻K)⁻¹), or 0 if K is not estimable."""
    K = np.eye(len(M)) if K is None else K
    inverse = np.linalg.pinv(M, rtol=1e-12, hermitian=True)
    if not np.allclose(M @ inverse @ K, K, atol=1e-6):
        return 0.0
    values = 1 / np.linalg.eigvalsh(K.T @ inverse @ K)
    if p == -math.inf:
        return values.min()
    return math.exp(np.log(values).mean()) if p == 0 else np.mean(values**p) ** (1 / p)


def variances(F, M):
    """Prediction variances, summed over responses; inf if M is singular."""
    if np.linalg.matrix_rank(M, rtol=1e-11) < len(M):
        return np.full(len(F), np.inf)
    F = F.reshape(len(F), -1, F.shape[-1])
    return np.einsum("ira,ab,irb->i", F, np.linalg.inv(M), F)


def all_counts(m, runs, most=None):
    """Every way to put `runs` runs on m points."""
    for chosen in itertools.combinations_with_replacement(range(m), runs):
        counts = np.bincount(chosen, minlength=m)
        if most is None or counts.max() <= most:
            yield counts


def maximise(value, m, upper=1.0, A=None, b=None):
    """A feasible design by a general-purpose optimiser: a lower bound on the optimum."""
    sides = [{"type": "eq", "fun": lambda w: w.sum() - 1}]
    if A is not None:
        sides.append({"type": "ineq", "fun": lambda w: b - A @ w})
    found = minimize(
        lambda w: -math.log(max(value(w), 1e-30)),
        np.full(m, 1 / m),
        method="SLSQP",
        bounds=[(1e-10, upper)] * m,
        constraints=sides,
        options={"ftol": 1e-13, "maxiter": 300},
    )
    feasible = abs(found.x.sum() - 1) < 1e-8 and (A is None or (A @ found.x <= b + 1e-8).all())
    return value(found.x) if feasible else 0.0  # It can lose its way at a kink.


def support(result, *names):
    """The design's columns and weights, sorted by the first."""
    table = result.design.table.sort_values(list(names))
    return [table[name].to_numpy() for name in (*names, "weight")]
