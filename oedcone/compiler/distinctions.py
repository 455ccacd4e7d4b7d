"""Whether a problem tells two candidates apart, judged by its arrays and not by names.

Each function takes pairs: the candidates `first[j]` and `second[j]`.
"""

import numpy as np

from oedcone.compiler.experiment import Experiment
from oedcone.core.linalg import Array, Matrix
from oedcone.core.regressors import Regressors

BATCH = 1 << 16
"""Pairs are compared in batches of this many, so that a large grid is never copied whole."""


def regressors_differ(experiment: Experiment, first: Array, second: Array) -> bool:
    """Whether the two of some pair have different regressors, in any scenario."""
    for rows in map(Regressors, experiment.rows):
        for start in range(0, len(first), BATCH):
            batch = slice(start, start + BATCH)
            if not np.array_equal(rows.take(first[batch]), rows.take(second[batch])):
                return True
    return False


def columns_differ(matrix: Matrix, first: Array, second: Array) -> bool:
    """Whether the two of some pair have different coefficients in the rows of a constraint."""
    difference = matrix[:, first] - matrix[:, second]
    return bool(np.any(difference if isinstance(difference, np.ndarray) else difference.data))
