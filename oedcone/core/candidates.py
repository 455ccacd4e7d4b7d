"""The candidates' information in whitened coordinates, and the passes over it."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from oedcone.core.basis import Basis
from oedcone.core.lazy import cached_property
from oedcone.core.linalg import (
    EPS,
    NO_INDEX,
    Array,
    compress,
    largest,
    leaders,
    pivots,
    spread,
    union,
    weighted,
)
from oedcone.core.regressors import Regressors, blocks

IN_MEMORY = 1 << 16
MAX_STRATA = 1 << 15
MAX_LEVERAGE = 1e6
"""A candidate this far outside the whitening sample joins it."""


class NotFinite(Exception):
    """A regressor is NaN or infinite. The modelling layer names it."""

    def __init__(self, candidate: int, column: int, value: float) -> None:
        super().__init__(candidate, column, value)
        self.candidate, self.column, self.value = candidate, column, value


@dataclass(frozen=True, eq=False)
class Candidates:
    """Per-candidate information Aᵢ = FᵢᵀFᵢ, and `fixed` rows X₀ that every design includes.

    M(w) = X₀ᵀX₀ + Σ wᵢAᵢ. `basis` whitens `rows` on the fly; None means they are white already.
    `promising` lists candidates of high leverage, and `sample` some that span all directions.
    """

    rows: Regressors
    basis: Basis | None
    fixed: Array
    reach: float
    sample: Array
    promising: Array

    @classmethod
    def whitened(cls, rows: Regressors, fixed: Array | None = None) -> "Candidates":
        """Whiten on a sample. One pass checks the sample against all rows, and them for NaN."""
        fixed = np.zeros((0, rows.width)) if fixed is None else fixed
        sample = spread(rows.size, 512 + 8 * rows.width)
        rank = -1
        while True:
            taken = _finite(rows, sample)
            basis = Basis.of(np.vstack([taken.reshape(-1, rows.width), fixed]))
            complete = len(sample) == rows.size
            if basis.rank < rows.width and basis.rank > rank and not complete:
                rank = basis.rank
                strays = np.concatenate(rows.map(partial(_strays, basis)))
                if len(strays):
                    sample = union(sample, strays[spread(len(strays), 512 + 8 * rows.width)])
                    continue
            index, leverage = _scan(rows, basis, np.eye(basis.rank))
            far = ~(leverage <= MAX_LEVERAGE * max(basis.rank, 1))
            grown = union(sample, index[far][largest(leverage[far], 8 * rows.width)])
            if len(grown) == len(sample):
                reach = float(np.sqrt(leverage.max()))
                promising = index[np.argsort(-leverage)]
                return cls(rows, basis, basis.whiten(fixed), reach, sample, promising)
            sample = grown

    @classmethod
    def white(cls, rows: Array, fixed: Array, reach: float) -> "Candidates":
        """Candidates whose rows are well scaled as they are, and no longer than `reach`."""
        return cls(Regressors(rows), None, fixed, reach, np.arange(len(rows)), NO_INDEX)

    def whitened_on(self, index: Array, fixed: Array) -> tuple["Candidates", Array]:
        """Only these sorted candidates, whitened anew on what they and `fixed` see; and the map."""
        mean = replace(self, fixed=fixed).root(index, np.full(len(index), 1 / max(1, len(index))))
        _, sigma, vt = np.linalg.svd(mean, full_matrices=False)
        seen = sigma > 1e-11 * sigma[0]
        transform = vt[seen].T / sigma[seen]
        if self.basis is None or len(index) <= IN_MEMORY:
            rows = self.take(index) @ transform
            reach = float(np.sqrt(np.square(rows).sum(axis=(1, 2)).max(initial=0.0)))
            return Candidates.white(rows, fixed @ transform, reach), transform
        # Too many to copy: a view, in coordinates of its own.
        rows, basis = (
            self.rows.only(index),
            replace(self.basis, transform=self.basis.transform @ transform),
        )
        best, leverage = _scan(rows, basis, np.eye(basis.rank))
        view = Candidates(
            rows,
            basis,
            fixed @ transform,
            math.sqrt(leverage.max()),
            best,
            best[np.argsort(-leverage)],
        )
        return view._spanned(), transform

    def _spanned(self) -> "Candidates":
        """With a `sample` that spans: each pass adds the candidates that it sees the least."""
        sample = union(self.promising[: 8 * self.rank], spread(self.size, 512))
        for _ in range(self.rank):
            _, sigma, vt = np.linalg.svd(self.root(sample, np.ones(len(sample))))
            if sigma[-1] > 1e-2 and len(sigma) == self.rank:
                break
            best, scores = self.leaders(vt[np.count_nonzero(sigma > 1e-2) :].T)
            sample = union(sample, best[largest(scores, 8 * self.rank)])
        return replace(self, sample=sample)

    def widened(self, rows: Regressors) -> "Candidates":
        """In the same coordinates, on `rows` that begin with these and see no new direction."""
        wider = replace(self, rows=rows)
        longest = np.square(wider.take(np.arange(self.size, rows.size))).sum(axis=(1, 2)).max()
        return replace(wider, reach=max(self.reach, float(np.sqrt(longest))))

    @property
    def size(self) -> int:
        return self.rows.size

    @property
    def responses(self) -> int:
        return self.rows.responses

    @property
    def rank(self) -> int:
        return int(self.fixed.shape[1])

    def take(self, index: Array) -> Array:
        """Whitened rows of some candidates, of shape (s, r, rank)."""
        rows = self.rows.take(index)
        return rows if self.basis is None else self.basis.whiten(rows)

    @cached_property
    def dense(self) -> Array:
        """All whitened rows, for the solvers that hold them in memory. Not to be written."""
        if self.basis is None:
            return np.asarray(self.rows.array)
        return self.take(np.arange(self.size))

    def root(self, index: Array, weights: Array) -> Array:
        """A matrix R with RᵀR = M(w) and at most `rank` rows."""
        root = self.fixed
        for start in range(0, len(index), IN_MEMORY):
            part = slice(start, start + IN_MEMORY)
            root = compress(np.vstack([root, weighted(self.take(index[part]), weights[part])]))
        return root

    @cached_property
    def spanning(self) -> Array:
        """At most `rank` well-separated candidates that, with the fixed rows, span everything."""
        flat = self.take(self.sample).reshape(-1, self.rank)
        return union(self.sample[pivots(flat.T)[: self.rank] // self.responses])

    def sensitivity(self, factor: Array) -> Array:
        """dᵢ = tr(AᵢW) for every candidate, with W = factor·factorᵀ."""
        parts = self.rows.map(lambda chunk, _: _scores(chunk, self.basis, factor))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def leaders(self, factor: Array) -> tuple[Array, Array]:
        """The best candidate of each stratum and its sensitivity; no vector of length m is made."""
        return _scan(self.rows, self.basis, factor)

    def rounding(self, factor: Array) -> float:
        """A bound on the rounding error of any √dᵢ."""
        unit = EPS if self.basis is None else self.basis.rounding
        return unit * self.rows.width * self.reach * float(np.linalg.norm(factor))


def stratum_width(size: int) -> int:
    """How many consecutive candidates compete for one place on a shortlist."""
    return 1 if size <= 4096 else max(min(32, size // 2048), -(-size // MAX_STRATA))


def _scores(chunk: Array, basis: Basis | None, factor: Array) -> Array:
    whiten = basis.whiten if basis is not None and basis.is_delicate else None
    if basis is not None and whiten is None:
        factor = basis.transform @ factor
    scores = np.empty(len(chunk))
    across = np.ascontiguousarray(factor.T)
    with np.errstate(all="ignore"):
        for place, block in blocks(chunk):
            # With candidates along the last axis, the sum of squares runs at full vector width.
            product = across @ (block if whiten is None else whiten(block)).T
            if chunk.shape[1] == 1:
                np.einsum("ij,ij->j", product, product, out=scores[place])
            else:
                squares = np.einsum("ij,ij->j", product, product)
                scores[place] = squares.reshape(-1, chunk.shape[1]).sum(axis=1)
    return scores


def _lead(
    basis: Basis | None, factor: Array, width: int, chunk: Array, start: int
) -> tuple[Array, Array]:
    scores = _scores(chunk, basis, factor)
    best = leaders(scores, width)  # argmax picks a NaN, so none goes unseen.
    return best + start, scores[best]


def _scan(rows: Regressors, basis: Basis | None, factor: Array) -> tuple[Array, Array]:
    parts = rows.map(partial(_lead, basis, factor, stratum_width(rows.size)))
    return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])


def _strays(basis: Basis, chunk: Array, start: int) -> Array:
    """For each relation that the sample suggests, a few candidates that refute it."""
    found = [NO_INDEX]
    with np.errstate(all="ignore"):
        for place, block in blocks(chunk):
            broken = basis.breaks(block)
            rows = np.flatnonzero(broken.any(axis=1) | ~np.isfinite(block).all(axis=1))
            if len(rows):
                first = broken.argmax(axis=0)[broken.any(axis=0)]
                chosen = union(first, rows[spread(len(rows), broken.shape[1])])
                found.append(start + place.start + chosen // chunk.shape[1])
    return np.concatenate(found)


def _finite(rows: Regressors, index: Array) -> Array:
    taken = rows.take(index)
    if not np.isfinite(taken).all():
        at = np.argwhere(~np.isfinite(taken))[0]
        raise NotFinite(int(index[at[0]]), int(at[2]), float(taken[tuple(at)]))
    return taken
