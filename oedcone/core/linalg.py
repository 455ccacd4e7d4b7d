"""Small dense kernels, chosen for accuracy on badly scaled input and for low call overhead."""

from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

Array = NDArray[Any]
"""A NumPy array of floats, indices or flags."""

Matrix: TypeAlias = Union[Array, "csr_array", "csc_array"]
"""A dense or sparse matrix. The quotes keep scipy.sparse from being imported with oedcone."""

EPS = float(np.finfo(float).eps)
NO_INDEX: Array = np.zeros(0, dtype=np.intp)


def as_dense(matrix: Matrix) -> Array:
    """A dense or sparse matrix as an array. A dense one is not copied."""
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


def power_of_two(x: Array) -> Array:
    """The next power of two above each entry (1 for 0), so that dividing by it is exact."""
    return np.asarray(np.ldexp(1.0, np.frexp(x)[1]))


def accurate_product(a: Array, b: Array, scale: Array) -> Array:
    """a @ b with about 22 more correct bits, for sums that cancel.

    Each factor is split so that the product of the leading parts has no rounding error
    (Ozaki, Ogita, Oishi and Rump, 2012). `scale` holds the sizes of a's columns as powers of two.
    """
    a, b = a / scale, b * scale[:, None]
    shift = 2.0 ** np.ceil((53 + np.log2(max(len(b), 2))) / 2)
    big_a = shift * power_of_two(np.abs(a).max(axis=-1, keepdims=True))
    big_b = shift * power_of_two(np.abs(b).max(axis=0, keepdims=True))
    head_a, head_b = (a + big_a) - big_a, (b + big_b) - big_b
    return np.asarray(head_a @ head_b + (head_a @ (b - head_b) + (a - head_a) @ b))


def compress(rows: Array) -> Array:
    """An upper triangular R with RᵀR = rowsᵀrows and at most as many rows as columns."""
    if rows.size == 0:
        return np.zeros((0, rows.shape[1]))
    n = rows.shape[1]
    return np.asarray(np.triu(lapack.dgeqrf(rows, lwork=64 * n)[0][:n]))


def weighted(rows: Array, weights: Array) -> Array:
    """The matrix X with XᵀX = Σ wᵢ FᵢᵀFᵢ, for `rows` of shape (s, r, n)."""
    scaled = rows * np.sqrt(weights)[:, None, None]
    return np.asarray(scaled.reshape(rows.shape[0] * rows.shape[1], rows.shape[2]))


def inverse_root(x: Array) -> Array:
    """An upper triangular T with (xT)ᵀ(xT) = I. Raises LinAlgError if x has dependent columns."""
    root, failed = lapack.dpotrf(x.T @ x, clean=1)
    pivots = root.diagonal()
    if failed or pivots.min() < 1e-2 * pivots.max():
        root = compress(x)  # Squaring would lose the directions that carry tiny weights.
    if root.shape[0] == root.shape[1]:
        inverse, failed = lapack.dtrtri(root)
        if not failed:
            return np.asarray(inverse)
    raise np.linalg.LinAlgError("singular information matrix")


def graded_svd(a: Array, *, full: bool = False) -> tuple[Array, Array, Array]:
    """(U, σ, V) of a tall matrix; small σ keep their relative accuracy under bad scaling."""
    u, sigma, vt, failed = lapack.dgesdd(a, full_matrices=full)
    if not failed and sigma[-1] >= 1e-4 * sigma[0]:
        return u, sigma, vt.T
    sigma, u, v, work, _, failed = lapack.dgejsv(a, joba=2, jobu=int(full), jobr=0, jobp=0)
    if failed:
        raise np.linalg.LinAlgError("the singular value decomposition did not converge")
    return u, sigma * (work[0] / work[1]), v


def row_space(rows: Array, floor: float) -> Array:
    """An orthonormal basis, in columns, of the directions with singular value above `floor`."""
    if rows.size == 0:
        return np.zeros((rows.shape[1], 0))
    _, sigma, vt = np.linalg.svd(compress(rows), full_matrices=False)
    return np.asarray(vt[sigma > floor].T)


def pivots(columns: Array) -> Array:
    """Column indices in the order of a pivoted QR: each is farthest from those before it."""
    return np.asarray(lapack.dgeqp3(columns)[1] - 1, dtype=np.intp)


def largest(scores: Array, count: int) -> Array:
    """Indices of the `count` largest scores, in no order."""
    if count >= len(scores):
        return np.arange(len(scores))
    return np.argpartition(scores, -count)[-count:] if count > 0 else NO_INDEX


def leaders(scores: Array, width: int) -> Array:
    """The index of the largest score in each stratum of `width` consecutive entries."""
    whole = len(scores) // width * width
    best = scores[:whole].reshape(-1, width).argmax(axis=1) + np.arange(0, whole, width)
    return best if whole == len(scores) else np.append(best, whole + scores[whole:].argmax())


def best_outsiders(scores: Array, members: Array, count: int) -> Array:
    """High scorers outside `members`, one per stratum: on a fine grid the top are neighbours."""
    scores = scores.copy()
    scores[members] = -np.inf
    best = leaders(scores, max(1, len(scores) // (4 * count)))
    best = best[largest(scores[best], count)]
    return np.asarray(best[scores[best] > -np.inf])


def spread(size: int, count: int) -> Array:
    """About `count` sorted indices below `size`, evenly spread but in step with no grid."""
    if count >= size:
        return np.arange(size)
    return union((np.arange(count) * 0.6180339887498949 % 1.0 * size).astype(np.intp))


def union(*indices: Array) -> Array:
    """Sorted distinct indices; several times faster than np.unique on short arrays."""
    merged = np.sort(np.concatenate(indices))
    distinct = np.ones(len(merged), dtype=bool)
    distinct[1:] = merged[1:] != merged[:-1]
    return np.asarray(merged[distinct])
