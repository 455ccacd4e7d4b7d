"""The criteria and the certificate's inequality again, in 120-digit arithmetic.

Nothing here comes from oedcone, so it can judge oedcone's bounds.
"""

import math

import numpy as np
from mpmath import mp

mp.dps = 120


def exact(array):
    return mp.matrix(np.atleast_2d(np.asarray(array, dtype=float)).tolist())


def _mean(values, p):
    if p == -math.inf:
        return min(values)
    if p == 0:
        return mp.exp(mp.fsum(map(mp.log, values)) / len(values))
    return (mp.fsum(v**p for v in values) / len(values)) ** (1 / mp.mpf(p))


def information(F, weights):
    F = np.asarray(F, dtype=float).reshape(len(F), -1, F.shape[-1])
    total = mp.zeros(F.shape[2])
    for i in np.flatnonzero(weights):
        total += mp.mpf(float(weights[i])) * exact(F[i]).T * exact(F[i])
    return total


def value(F, weights, p, K):
    """φₚ((KᵀM⁻K)⁻¹).

    A singular design can estimate a target only up to the rounding of the data. So M gets a
    1e-17 share of the uniform design, which changes no other value beyond the 15th digit.
    """
    K, filler = exact(K), information(F, np.full(len(F), 1e-17 / len(F)))
    spread = K.T * mp.inverse(information(F, weights) + filler) * K
    return _mean([1 / v for v in mp.eigsy((spread + spread.T) / 2, eigvals_only=True)], p)
