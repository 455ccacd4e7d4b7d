"""Certify: from a solver's Solution to a CertifiedDesign, with everything recomputed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from oedcone.core.certificate import Prices, efficiency, price
from oedcone.core.linalg import Array
from oedcone.core.program import Program, Witness
from oedcone.core.solution import (
    CONVERGED,
    INTERRUPTED,
    ITERATIONS,
    STALLED,
    TIME,
    Solution,
    TreeProof,
)
from oedcone.core.tidy import tidy
from oedcone.errors import SolverError


@dataclass(frozen=True, eq=False)
class CertifiedDesign:
    """A feasible design with its value and a bound on the optimum's, both recomputed."""

    index: Array
    weights: Array
    log_value: float
    witness: Witness
    prices: Prices
    method: str
    stop_reason: str
    search: TreeProof | None = None

    @property
    def log_upper(self) -> float:
        relaxed = self.prices.log_upper
        return relaxed if self.search is None else min(relaxed, self.search.log_upper)

    @property
    def bound(self) -> float:
        return efficiency(self.log_value, self.log_upper)


class FalseClaim(SolverError):
    """A solver said that it had converged, on a design that breaks the constraints."""


def certify(
    program: Program, solution: Solution, method: str, tol: float, *, reduce: bool = True
) -> CertifiedDesign:
    """Tidy a solver's design, check that it is feasible, and prove how good it is."""
    index, weights = solution.index, solution.weights
    if not (np.isfinite(weights).all() and (weights > 0).any()):
        raise SolverError(f"The method {method!r} returned no usable weights.")
    prices, fine = price(program, solution.witness), min(tol, 1e-6)
    if program.runs is None:
        enough = prices.log_upper - fine / 2
        reduce &= solution.stop_reason not in (TIME, INTERRUPTED, ITERATIONS)
        index, weights = tidy(program, index, weights, fine / 50, enough, reduce=reduce)
    else:
        counts = np.round(weights * program.runs)
        index, weights = index[counts > 0], counts[counts > 0] / program.runs
    logs = program.logs(index, weights) if len(index) else np.array([-math.inf])
    if not (
        program.polytope.contains(index, weights) and program.objectives.efficiencies_hold(logs)
    ):
        raise (FalseClaim if solution.stop_reason == CONVERGED else SolverError)(
            f"The method {method!r} stopped ({solution.stop_reason}) before it had a design that"
            " meets the constraints."
        )
    log_value = program.objectives.log_value(logs)
    if log_value == -math.inf and program.runs is not None:
        raise SolverError(
            f"The method {method!r} stopped ({solution.stop_reason}) before it had a design that"
            " estimates the target."
        )
    outcome = CertifiedDesign(
        index, weights, log_value, solution.witness, prices, method, CONVERGED, solution.search
    )
    if outcome.bound >= 1 - tol:
        return outcome
    said = solution.stop_reason
    return replace(outcome, stop_reason=STALLED if said == CONVERGED else said)
