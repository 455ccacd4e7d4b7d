"""The equivalence theorem at one design, as plots and explanations both show it."""

import numpy as np

from oedcone.core.linalg import Array
from oedcone.report.certificate import AT_BOUND, Certificate
from oedcone.report.evaluation import Evaluation


class Equivalence:
    """A design beside the sensitivity function that judges it.

    An optimal approximate design is shown with the witness of its proof, which also covers
    singular optima and repeated eigenvalues. Any other design is shown with its own gradient,
    which reveals where it lacks weight.

    Attributes
    ----------
    evaluation, certificate, tol
        The parts of the result: the design, the source of its bound, and the tolerance.
    shown
        The certificate whose sensitivity is shown.
    shows_optimum
        Whether the design has no gradient, so that the optimum's sensitivity stands in.
    is_adjusted
        Whether there are constraints whose multipliers reduce the sensitivity.
    table, sensitivity, threshold
        The points, the reduced sensitivity at each, and its threshold.
    support, shares
        The design's rows of `table` and their weights, which sum to 1. Both are empty if the
        design lies on another list of points than the certificate that is shown.
    weights, at_lower, at_upper
        For every point, its weight in the program and whether that is at its bound.
    """

    def __init__(self, evaluation: Evaluation, certificate: Certificate, tol: float) -> None:
        self.evaluation = evaluation
        self.certificate = certificate
        self.tol = tol
        self.is_optimal = certificate._shows_optimal(tol)
        proof_applies = (
            self.is_optimal
            and certificate._compiled is evaluation.compiled
            and not evaluation.compiled.specification.is_exact
        )
        own = None if proof_applies else certificate._by_own_gradient
        self.shown = own or certificate
        self.shows_optimum = not proof_applies and own is None

        polytope = self.shown._program.polytope
        self.is_adjusted = polytope.has_rows
        self.table = self.shown._compiled.experiment.table
        self.sensitivity = self.shown._reduced_on_own_points()
        self.threshold = self.shown.threshold

        on_same_points = self.shown._compiled is evaluation.compiled
        self.support: Array = evaluation.index if on_same_points else evaluation.index[:0]
        self.shares: Array = evaluation.shares if on_same_points else np.zeros(0)
        self.weights: Array = np.zeros(len(self.table))
        self.weights[self.support] = evaluation.weights[: len(self.support)]
        self._lower, self._upper = polytope.bounds(np.arange(len(self.table)))

    @property
    def at_upper(self) -> Array:
        return np.asarray(self.weights >= self._upper - AT_BOUND)

    @property
    def at_lower(self) -> Array:
        return np.asarray(self.weights <= self._lower + AT_BOUND)
