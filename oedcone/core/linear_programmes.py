"""Linear programmes over the weight polytope, by column generation on HiGHS."""

from typing import Any, NamedTuple

import numpy as np

from oedcone.core.linalg import NO_INDEX, Array, as_dense, largest, leaders, spread, union
from oedcone.core.polytope import Polytope
from oedcone.errors import SolverError

_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Vertex(NamedTuple):
    """The weight above the lower bounds, and the multipliers of the rows."""

    index: Array  # type: ignore[assignment]
    extra: Array
    multipliers: Array


def linear_programme(
    cost: Array, rows: Any, rhs: Array, equal: Array, upper: Array
) -> tuple[Array, Array] | None:
    """Minimise cost·x with 0 ≤ x ≤ upper under the rows: x and multipliers; None if infeasible."""
    from scipy import sparse
    from scipy.optimize import linprog

    rows = rows if isinstance(rows, np.ndarray) else sparse.csr_array(rows)
    less, same = np.flatnonzero(~equal), np.flatnonzero(equal)
    for options in ({**_OPTIONS, "presolve": False}, _OPTIONS, {}):
        found = linprog(
            cost,
            A_ub=rows[less],
            b_ub=rhs[less],
            A_eq=rows[same],
            b_eq=rhs[same],
            bounds=np.column_stack([np.zeros(len(cost)), upper]),
            options=options,
        )
        if found.status == 0:
            multipliers = np.empty(len(rhs))
            multipliers[less], multipliers[same] = -found.ineqlin.marginals, -found.eqlin.marginals
            return np.clip(found.x, 0.0, upper), multipliers
    if found.status == 2:
        return None
    raise SolverError(f"HiGHS failed on the linear constraints: {found.message}")


def with_total(polytope: Polytope, index: Array, more: Any = None) -> tuple[Any, Array, Array]:
    """The system for the weight above the lower bounds on `index`: its last row is the total.

    `more` holds further columns, with an entry for that last row too.
    """
    from scipy import sparse

    columns, ones = polytope.rows[:, index], np.ones((1, len(index)))
    if isinstance(columns, np.ndarray):
        rows = np.vstack([columns, ones])
        if more is not None:
            rows = np.hstack([rows, as_dense(more)])
    else:
        rows = sparse.vstack([columns, sparse.csr_array(ones)])
        rows = rows if more is None else sparse.hstack([rows, sparse.csr_array(more)])
    return rows, np.append(polytope.slack, polytope.spare), np.append(polytope.equal, True)


def feasible_vertex(polytope: Polytope, start: Array = NO_INDEX) -> Vertex | None:
    """A feasible design, or None if there is none."""
    if polytope.spare < -1e-12:
        return None
    if polytope.upper is not None:
        lower = 0.0 if polytope.lower is None else polytope.lower
        if (polytope.upper < lower - 1e-12).any() or polytope.upper.sum() < polytope.total - 1e-12:
            return None
    scattered = np.arange(polytope.size) * 0.6180339887498949 % 1.0
    fill = polytope.fill(scattered)
    if not polytope.has_rows:
        return Vertex(fill.index, fill.extra, np.zeros(0))
    return _generate(polytope, None, union(start, fill.index))


def best_vertex(polytope: Polytope, gain: Array, feasible: Array) -> Vertex:
    """Maximise gain·w. `feasible` lists candidates that can carry a feasible design."""
    fill = polytope.fill(gain)
    if not polytope.has_rows:
        return Vertex(fill.index, fill.extra, np.zeros(0))
    scale = float(np.abs(gain[feasible]).max(initial=0.0) or np.abs(gain).max() or 1.0)
    found = _generate(polytope, gain / scale, union(feasible, fill.index))
    if found is None:
        raise SolverError("HiGHS found no design within constraints that are barely feasible.")
    return found._replace(multipliers=found.multipliers * scale)


def _generate(polytope: Polytope, gain: Array | None, index: Array) -> Vertex | None:
    """Add the best columns until none pays. Without a gain, minimise the rows' violation."""
    from scipy import sparse

    count = len(polytope.rhs)
    index = union(index, spread(polytope.size, 256))
    elastic = None
    if gain is None:
        if isinstance(polytope.rows, np.ndarray):
            elastic = np.hstack([-np.eye(count + 1, count), np.eye(count + 1, count)])
        else:
            elastic = sparse.hstack([s * sparse.eye_array(count + 1, count) for s in (-1, 1)])
    while True:
        size = len(index)
        lower, upper = polytope.bounds(index)
        room = np.maximum(upper - lower, 0.0)
        if gain is None:
            cost = np.append(np.zeros(size), np.ones(2 * count))
            room = np.append(room, np.full(2 * count, np.inf))
        else:
            cost = -gain[index]
        found = linear_programme(cost, *with_total(polytope, index, elastic), room)
        if found is None:
            return None
        x, multipliers = found
        used = x[:size] > 0
        vertex = Vertex(index[used], x[:size][used], multipliers[:-1])
        if gain is None and x[size:].sum() <= 1e-11:
            return vertex
        reduced = polytope.reduced(np.zeros(1) if gain is None else gain, vertex.multipliers)
        reduced[index] = -np.inf
        if polytope.room is not None:
            reduced[polytope.room <= 0] = -np.inf
        new = union(
            leaders(reduced, max(1, polytope.size // 128)), largest(reduced, 16 + int(used.sum()))
        )
        new = new[reduced[new] > multipliers[-1] + 1e-11]
        if len(new) == 0:
            return None if gain is None else vertex
        index = union(index, new)
