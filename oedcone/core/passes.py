"""Passes over all candidates, which are most of the work on a large problem.

A pass computes the sensitivity of the equivalence theorem (docs/mathematics.md) at each candidate.
For the whitening T and a witness W = RRᵀ in whitened coordinates, that is

    dᵢ = tr(TᵀAᵢT·W) = ‖FᵢTR‖².

The whitened rows FT are never stored. T is multiplied into R first, unless it is so ill-conditioned
that each block of rows has to be whitened accurately.
"""

from functools import partial

import numpy as np

from oedcone.core.basis import Basis
from oedcone.core.linalg import NO_INDEX, Array, block_maxima, spread, union
from oedcone.core.regressors import Regressors, blocks

MIN_STRATA = 2048
"""Strata are kept narrow enough to leave this many, so that a solver has a good choice."""

USUAL_STRATUM_WIDTH = 32
"""Strata grow to this width, and further only to stay within `MAX_STRATA`."""

MAX_STRATA = 1 << 15
"""This limits the memory that the result of a pass takes, however many candidates there are."""


def all_sensitivities(rows: Regressors, basis: Basis | None, factor: Array) -> Array:
    """The sensitivity of every candidate. Without a `basis`, the rows count as whitened."""
    parts = rows.map(lambda chunk, _: _sensitivities(chunk, basis, factor))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def best_per_stratum(rows: Regressors, basis: Basis | None, factor: Array) -> tuple[Array, Array]:
    """The most sensitive candidate in each stretch of consecutive ones, and its sensitivity."""
    parts = rows.map(partial(_best_in_chunk, basis, factor, _stratum_width(rows.size)))
    index = np.concatenate([part[0] for part in parts])
    return index, np.concatenate([part[1] for part in parts])


def outside_span(rows: Regressors, basis: Basis) -> Array:
    """Some of the candidates that violate a relation of `basis`, or that are not finite.

    Every relation that any candidate violates is violated by one of these.
    """
    return np.concatenate(rows.map(partial(_outside_span_in_chunk, basis)))


def _stratum_width(size: int) -> int:
    if size <= 2 * MIN_STRATA:
        return 1
    least = -(-size // MAX_STRATA)  # The quotient, rounded up.
    return max(min(USUAL_STRATUM_WIDTH, size // MIN_STRATA), least)


def _sensitivities(chunk: Array, basis: Basis | None, factor: Array) -> Array:
    whiten = None
    if basis is not None:
        if basis.is_ill_conditioned:
            whiten = basis.whiten
        else:
            factor = basis.transform @ factor
    responses = chunk.shape[1]
    sensitivities = np.empty(len(chunk))
    transposed = np.ascontiguousarray(factor.T)
    with np.errstate(all="ignore"):
        for place, block in blocks(chunk):
            # With candidates along the last axis, the sum of squares runs at full vector width.
            product = transposed @ (block if whiten is None else whiten(block)).T
            if responses == 1:
                np.einsum("ij,ij->j", product, product, out=sensitivities[place])
            else:
                squares = np.einsum("ij,ij->j", product, product)
                sensitivities[place] = squares.reshape(-1, responses).sum(axis=1)
    return sensitivities


def _best_in_chunk(
    basis: Basis | None, factor: Array, width: int, chunk: Array, start: int
) -> tuple[Array, Array]:
    sensitivities = _sensitivities(chunk, basis, factor)
    best = block_maxima(sensitivities, width)  # argmax picks a NaN, so none goes unnoticed.
    return best + start, sensitivities[best]


def _outside_span_in_chunk(basis: Basis, chunk: Array, start: int) -> Array:
    responses = chunk.shape[1]
    found = [NO_INDEX]
    with np.errstate(all="ignore"):
        for place, block in blocks(chunk):
            violated = basis.violated_relations(block)
            outside = np.flatnonzero(violated.any(axis=1) | ~np.isfinite(block).all(axis=1))
            if len(outside):
                first_per_relation = violated.argmax(axis=0)[violated.any(axis=0)]
                chosen = union(first_per_relation, outside[spread(len(outside), violated.shape[1])])
                found.append(start + place.start + chosen // responses)
    return np.concatenate(found)
