"""The c criterion as Elfving's linear programme (Harman and Jurík, 2008, Theorem 2).

It maximises h subject to Σ yᵢfᵢ = hc and |yᵢ| ≤ wᵢ, for the regressors fᵢ. The criterion's value
is then h², but only at the optimum over all weights that sum to 1. So this form, unlike the
others, is wrong under any further constraint.
"""

import cvxpy as cp
import numpy as np

from oedcone.core.program import Term
from oedcone.solvers.conic.hypograph import Hypograph, TermWitness


def hypograph(term: Term, weights: cp.Expression) -> Hypograph:
    """The programme with h as its level. The dual of its equation is the witness."""
    candidates, criterion = term
    level = cp.Variable(name="h")
    signed_weights = cp.Variable(candidates.size, name="y")
    on_ray = candidates.dense[:, 0].T @ signed_weights == level * criterion.span[:, 0]
    constraints = [on_ray, signed_weights <= weights, -signed_weights <= weights]

    def read_witness() -> TermWitness:
        return np.reshape(on_ray.dual_value, (-1, 1)), None

    return Hypograph(level, 0.0, constraints, read_witness)
