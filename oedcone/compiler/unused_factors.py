"""Notice a declared factor that makes no difference to the problem.

Such a factor is usually a slip: a process factor beside a mixture model, or a term left out of a
formula. Every choice of its levels is optimal, so the design would hold it wherever the solver
happened to stop.

We do not look for its name, which a function or a derived column would hide. We look at pairs of
candidates that differ in that factor alone. If no regressor and no coefficient of a constraint
ever differs within a pair, the factor is unused.
"""

import numpy as np

from oedcone.compiler.distinctions import columns_differ, regressors_differ
from oedcone.compiler.translation import Translation
from oedcone.core.linalg import Array
from oedcone.errors import SpecificationWarning
from oedcone.tracebacks import warn


def warn_of_unused_factors(translation: Translation) -> None:
    """Warn of each factor from `grid` or `mixture` that neither model nor constraints use."""
    experiment = translation.experiment
    if len(experiment) > len(experiment.space):
        return  # The model sees something between the region's grid points, where we have no pairs.
    for name in experiment.space._declared:
        if name in experiment.fitted.factors:
            continue
        first, second = _pairs_differing_in(name, translation)
        if len(first) and not _differ(translation, first, second):
            warn(
                f"The factor {name!r} is in neither the model nor a constraint, so the design will"
                " set it arbitrarily. Add it to the model, or leave it out of the space.",
                SpecificationWarning,
            )


def _pairs_differing_in(name: str, translation: Translation) -> tuple[Array, Array]:
    """Each candidate that differs from an earlier one in this factor alone, after that one."""
    space = translation.experiment.space
    others = [other for other in space._factors if other != name]
    group: Array = np.zeros(len(space), dtype=np.intp)
    if others:
        grouped = space._table.groupby(others, sort=False, dropna=False, observed=True)
        group = grouped.ngroup().to_numpy()
    first = np.unique(group, return_index=True)[1][group]
    level, _ = space._table[name].factorize()
    second = np.flatnonzero(level != level[first])
    return first[second], second


def _differ(translation: Translation, first: Array, second: Array) -> bool:
    """Whether anything in the problem tells some candidate in `first` from its partner.

    A cap on each weight or count does: the factor then numbers units that can each be used once.
    """
    matrices = (rows.matrix for rows in translation.constraint_rows)
    if any(columns_differ(matrix, first, second) for matrix in matrices):
        return True
    return regressors_differ(translation.experiment, first, second)
