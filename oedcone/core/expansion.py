"""A program's objective near one design: value, gradient, curvature and witness."""

import math

import numpy as np

from oedcone.core.information_function import squares
from oedcone.core.lazy import cached_property
from oedcone.core.linalg import Array, inverse_root, weighted
from oedcone.core.polytope import Polytope
from oedcone.core.program import Program, Witness


class Expansion:
    """The smoothed log value at dense `weights`, where every term's M must be non-singular.

    `smoothing` is the barrier parameter for E, G, maximin and floors, and has no other effect.
    Raises LinAlgError at a singular M.
    """

    def __init__(self, program: Program, weights: Array, smoothing: float = 1e-9) -> None:
        self.program, self.locals = program, []
        for candidates, criterion in program.terms:
            rows = weighted(candidates.dense, weights)
            if len(candidates.fixed):
                rows = np.vstack([rows, candidates.fixed])
            self.locals.append(criterion.expand(inverse_root(rows), smoothing))
        blend = program.objectives.blend(
            np.array([local.value for local in self.locals]), smoothing
        )
        self.value, self.mix, self._bends = blend.value, blend.mix, blend.bends
        if not math.isfinite(self.value):
            raise np.linalg.LinAlgError("singular information matrix")
        self.exponents: Array = blend.mix @ program.objectives.powers
        self.slack = blend.slack + sum(
            e * local.slack for e, local in zip(self.exponents, self.locals, strict=True)
        )

    @cached_property
    def _rows(self) -> list[Array]:
        rows = []
        for (candidates, _), local in zip(self.program.terms, self.locals, strict=True):
            dense = candidates.dense
            rows.append((dense.reshape(-1, dense.shape[2]) @ local.frame).reshape(dense.shape))
        return rows

    @cached_property
    def _jacobian(self) -> Array:
        pairs = zip(self._rows, self.locals, strict=True)
        return np.array([squares(g[:, :, : len(at.shares)]) @ at.shares for g, at in pairs]).T

    @cached_property
    def gradient(self) -> Array:
        return np.asarray(self._jacobian @ self.exponents)

    def features(self) -> Array:
        """Φ with ΦΦᵀ minus the Hessian."""
        parts = [self._jacobian @ bend for bend in self._bends]
        for j, (_, criterion) in enumerate(self.program.terms):
            parts.append(criterion.features(self.locals[j], self._rows[j]))
            parts[-1] *= math.sqrt(self.exponents[j])
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def hessian(self) -> Array:
        """Minus the Hessian, as a new array."""
        if self.program.single:
            return self.program.terms[0].criterion.hessian(self.locals[0], self._rows[0])
        total = np.zeros((self.program.size,) * 2)
        for bend in self._bends:
            columns = self._jacobian @ bend
            total += columns @ columns.T
        for j, (_, criterion) in enumerate(self.program.terms):
            total += self.exponents[j] * criterion.hessian(self.locals[j], self._rows[j])
        return total

    def witness(self, multipliers: Array | None = None) -> Witness:
        """The gradient as a witness; its sensitivity is `gradient`."""
        pairs = zip(self.exponents, self.locals, strict=True)
        factors = tuple(math.sqrt(e) * local.factor for e, local in pairs)
        return Witness(factors, self.mix, multipliers, tuple(at.emphasis for at in self.locals))


def own_witness(program: Program, index: Array, weights: Array) -> Witness | None:
    """A design's gradient, by a generalised inverse if M is singular; None at value 0."""
    used = weights > 0
    if not np.isfinite(program.logs(index, weights)).all():
        return None
    free = Program(program.terms, program.objectives, Polytope.box(program.size))
    try:
        support = free.restrict(index[used], whiten=True)
        return support.witness(Expansion(support.program, weights[used]).witness())
    except (np.linalg.LinAlgError, ValueError):
        return None  # Phi(1) has a value, but no gradient here, where the support is too small.
