"""What a solver hands back: weights and a witness, neither of them trusted yet."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from oedcone.core.linalg import Array
from oedcone.core.program import Restriction, Witness

CONVERGED = "converged"
STALLED = "no further progress"
ITERATIONS = "iteration limit"
TIME = "time limit"
INTERRUPTED = "interrupted"


@dataclass(frozen=True, eq=False)
class TreeProof:
    """A finished or abandoned tree search: its log bound, and how to derive that again."""

    log_upper: float
    nodes: int
    replay: Callable[[], float]


@dataclass(frozen=True, eq=False)
class Solution:
    """Weights on the candidates `index`, and a witness. The certificate checks both."""

    index: Array
    weights: Array
    witness: Witness
    stop_reason: str = CONVERGED
    search: TreeProof | None = None

    @classmethod
    def dense(cls, weights: Array, witness: Witness, stop_reason: str = CONVERGED) -> "Solution":
        index = np.flatnonzero(weights > 0)
        return cls(index, weights[index], witness, stop_reason)

    def lifted(self, restriction: Restriction) -> "Solution":
        """This solution of a restriction, as one of the program that it came from."""
        index, weights = restriction.design(self.index, self.weights)
        witness = restriction.witness(self.witness)
        return Solution(index, weights, witness, self.stop_reason, self.search)

    def scattered(self, size: int) -> Array:
        """The weights of all candidates."""
        weights = np.zeros(size)
        weights[self.index] = self.weights
        return weights
