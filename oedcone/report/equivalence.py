"""The equivalence theorem at one design, as plots and explanations both see it."""

from typing import TYPE_CHECKING

import numpy as np

from oedcone.core.linalg import Array

if TYPE_CHECKING:
    from oedcone.report.result import Result


class Equivalence:
    """The reduced sensitivity `heights` at every point of `table`, and the design on it.

    An optimal approximate design is seen through its proof, which also covers singular optima and
    repeated eigenvalues. Any other is seen through its own gradient, which shows what it lacks.
    """

    def __init__(self, result: "Result") -> None:
        proof, evaluation = result.certificate, result._evaluation
        proven = (
            result.is_optimal
            and proof._compiled is result._compiled
            and not proof._compiled.specification.is_exact
        )
        own = None if proven else result.own_certificate
        self.certificate = own or proof
        self.is_borrowed = not proven and own is None
        """The design has no gradient, so the sensitivity is the optimum's."""
        self.table = self.certificate._compiled.experiment.table
        self.heights, self.threshold = (
            self.certificate.reduced_sensitivity,
            self.certificate.threshold,
        )
        self.weights: Array
        placed = self.certificate._compiled is result._compiled
        self.support, self.weights = (
            (evaluation.index, result._evaluation.shares)
            if placed
            else (evaluation.index[:0], np.zeros(0))
        )
        polytope = self.certificate._program.polytope
        self.is_adjusted = polytope.has_rows
        self.weight = np.zeros(len(self.table))
        self.weight[self.support] = evaluation.weights[: len(self.support)]
        self.lower, self.upper = polytope.bounds(np.arange(len(self.table)))

    @property
    def at_upper(self) -> Array:
        return np.asarray(self.weight >= self.upper - 1e-9)

    @property
    def at_lower(self) -> Array:
        return np.asarray(self.weight <= self.lower + 1e-9)
