"""From a solver's iterate to a clean design: no dust, constraints met, a small support.

Nothing here optimises. The information matrix stays as it is, up to the dust.
"""

import numpy as np

from oedcone.core.feasible_start import SparseDesign
from oedcone.core.linalg import Array, compress, union
from oedcone.core.linear_programmes import linear_programme, with_total
from oedcone.core.polytope import Polytope
from oedcone.core.program import Program

DUST = (1e-5, 1e-6, 1e-7, 1e-9, 1e-12, 0.0)
REDUCTION_WORK = 3e9
"""Carathéodory's reduction costs support × dimension² operations; past this it is skipped."""


def tidy(
    program: Program,
    index: Array,
    weights: Array,
    loss: float,
    enough: float = np.inf,
    *,
    reduce: bool = True,
) -> tuple[Array, Array]:
    """Meet the constraints, and remove dust while it costs at most `loss` or leaves `enough`.

    Both are in log value. If no nearby design is feasible, the input comes back, and
    the certificate rejects it.
    """
    polytope = program.polytope
    support = union(index[weights > 0], polytope.held)
    raw = np.zeros(len(support))
    raw[np.searchsorted(support, index[weights > 0])] = weights[weights > 0]
    lower, upper = polytope.bounds(support)
    raw = np.clip(raw, lower, upper)
    above, below = raw - lower, upper - raw
    unit = min(1.0, 10 * float(above.max(initial=0.0)))
    trials: list[Array] = []
    for dust in DUST:
        snapped = np.where(above <= dust * unit, lower, np.where(below <= dust * unit, upper, raw))
        if not trials or (snapped != trials[-1]).any():
            trials.append(snapped)
    best, reference = None, None
    for trial in trials:
        moved = repair(polytope, support, trial, widen=trial is trials[-1])
        if moved is None:
            continue
        if len(trials) == 1:
            best = (0.0, moved)
            break
        if reference is None:
            reference = program.log_value(support, raw * (polytope.total / raw.sum()))
        value = _merit(program, *moved)
        if best is None or value > best[0] + loss:
            best = (value, moved)
        if value >= min(reference - loss, enough):
            best = (value, moved)
            break
    if best is None:
        return support, raw
    design = (
        _meet_efficiencies(program, SparseDesign(*best[1]))
        if program.objectives.has_efficiency_constraints
        else best[1]
    )
    return _reduce(program, *design, loss) if reduce else design


def _meet_efficiencies(program: Program, design: SparseDesign) -> SparseDesign:
    """A solver that was cut short may miss a floor. By concavity, some of the anchor mends it."""
    objectives = program.objectives
    logs = program.logs(*design)
    if objectives.efficiencies_hold(logs):
        return design
    own, safe = (
        np.exp(objectives.levels(x)[objectives.goals :])
        for x in (logs, program.logs(*program.feasible_start))
    )
    needed = np.maximum(1 - own, 0.0) / np.maximum(safe - own, 1e-300)
    return design.mixed(program.feasible_start, min(1.0, float(needed.max())))


def _merit(program: Program, index: Array, weights: Array) -> float:
    return program.objectives.merit(program.logs(index, weights))


def repair(
    polytope: Polytope, index: Array, weights: Array, *, widen: bool = False
) -> tuple[Array, Array] | None:
    """The nearby feasible design on the same support, or None.

    Weights at a bound stay there, unless `widen` allows a linear programme to move them.
    """
    lower, upper = polytope.bounds(index)
    moved = _project(polytope, index, weights, lower, upper)
    if not polytope.contains(index, moved, 1e-12) and widen:
        nearest = _nearest(polytope, index, weights, lower, upper)
        moved = moved if nearest is None else _project(polytope, index, nearest, lower, upper)
    if not polytope.contains(index, moved, 1e-9 if widen else 1e-12):
        return None
    return index[moved > 0], moved[moved > 0]


def _project(polytope: Polytope, index: Array, weights: Array, lower: Array, upper: Array) -> Array:
    """Meet the total and the violated rows, moving each weight in proportion to its freedom."""
    if polytope.is_simplex:
        return np.asarray(weights * (polytope.total / (weights.sum() or 1.0)))
    rows = np.vstack([polytope.columns(index), np.ones(len(index))])
    rhs, active = np.append(polytope.rhs, polytope.total), np.append(polytope.equal, True)
    for _ in range(8):
        excess = (rows * weights).sum(axis=1) - rhs  # Pairwise: a dot product drifts on long rows.
        active |= excess > 0
        if (np.abs(excess) <= 4e-16 * (np.abs(rows) @ weights))[active].all():
            break
        freedom = np.sqrt(np.minimum(weights - lower, upper - weights))
        scaled = rows[active] * freedom
        norms = np.maximum(np.linalg.norm(scaled, axis=1), 1e-100)
        step = np.linalg.lstsq(scaled / norms[:, None], excess[active] / norms, rcond=1e-11)[0]
        weights = np.clip(weights - freedom * step, lower, upper)
    return weights


def _nearest(
    polytope: Polytope, index: Array, weights: Array, lower: Array, upper: Array
) -> Array | None:
    """The feasible design nearest in the 1-norm, solved in units of the violation."""
    from scipy import sparse

    rows, rhs, equal = with_total(polytope, index)
    left = rhs - rows @ (weights - lower)
    unit = max(1e-12, float(np.where(equal, np.abs(left), -left).max()))
    size, rows = len(index), sparse.csr_array(rows)
    room = np.concatenate([upper - weights, weights - lower]) / unit
    found = linear_programme(
        np.ones(2 * size), sparse.hstack([rows, -rows]), left / unit, equal, room
    )
    if found is None:
        return None
    moved = weights + unit * (found[0][:size] - found[0][size:])
    return np.asarray(np.where(moved - lower < 1e-15, lower, np.minimum(moved, upper)))


def _reduce(program: Program, index: Array, weights: Array, loss: float) -> tuple[Array, Array]:
    """Carathéodory's reduction: move weight without changing any M until a vertex is reached."""
    polytope = program.polytope
    models = list(dict.fromkeys(term.candidates for term in program.terms))
    dimension = sum(c.rank * (c.rank + 1) // 2 for c in models)
    lower, upper = polytope.bounds(index)
    free = np.flatnonzero((weights > lower) & (weights < upper))
    if (
        len(free) <= program.rank * (program.rank + 1) // 2
        or len(free) * max(dimension + len(polytope.rhs), 300) ** 2 > REDUCTION_WORK
    ):
        return index, weights
    moments = []
    for candidates in models:
        rows = candidates.take(index[free])
        first, second = np.triu_indices(candidates.rank)
        moments.append(np.einsum("sra,sra->as", rows[:, :, first], rows[:, :, second]))
    system = np.vstack([*moments, polytope.columns(index[free]), np.ones(len(free))])
    # An inequality's slack is one more variable, so that rows which do not bind force no point.
    loose = np.flatnonzero(~polytope.equal)
    slack_columns = np.zeros((len(system), len(loose)))
    slack_columns[dimension + loose, np.arange(len(loose))] = 1.0
    slack = np.maximum(polytope.rhs - polytope.rows[:, index] @ weights, 0.0)[loose]
    x = _vertex(
        np.hstack([system, slack_columns]),
        np.append((weights - lower)[free], slack),
        np.append((upper - lower)[free], np.full(len(loose), np.inf)),
    )
    reduced = weights.copy()
    reduced[free] = np.minimum(lower[free] + x[: len(free)], upper[free])
    smaller = tidy(program, index, reduced, loss, reduce=False)
    if polytope.contains(*smaller) and (
        _merit(program, *smaller) >= _merit(program, index, weights) - loss
    ):
        return smaller
    return index, weights


def _vertex(system: Array, x: Array, room: Array) -> Array:
    """Slide x along the null space of `system` until its free columns are independent."""
    system = compress(system) if len(system) > len(x) else system
    waiting, batch = np.argsort(x), np.zeros(0, dtype=np.intp)
    step = max(32, len(system))
    for start in range(0, len(waiting), step):
        batch = np.append(batch, waiting[start : start + step])
        _, sigma, vt = np.linalg.svd(system[:, batch])
        null = vt[np.count_nonzero(sigma > 1e-9 * sigma[0]) :]
        while len(null):
            direction, here = null[0] / np.abs(null[0]).max(), x[batch]
            direction = direction * np.sign(direction[np.abs(direction).argmax()])
            with np.errstate(all="ignore"):
                limits = np.where(direction > 0, here, here - room[batch]) / direction
            limits[np.abs(direction) < 1e-12] = np.inf
            stop = int(limits.argmin())
            x[batch] = np.clip(here - limits[stop] * direction, 0.0, room[batch])
            x[batch[stop]] = 0.0 if direction[stop] > 0 else room[batch[stop]]
            pivot = int(np.abs(null[:, stop]).argmax())
            null[[0, pivot]] = null[[pivot, 0]]
            null = null[1:] - np.outer(null[1:, stop] / null[0, stop], null[0])
            null[:, stop] = 0.0
        batch = batch[(x[batch] > 0) & (x[batch] < room[batch])]
    return x
