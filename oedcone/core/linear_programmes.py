"""Linear programmes over the polytope of weights, solved by column generation on HiGHS.

The variables are the weights above the lower bounds, x = w − lower. There may be millions, but at
a vertex few are positive. So HiGHS solves the programme on a few candidates, which gives
multipliers y for the rows B and a multiplier λ for the total. A candidate that was left out can
improve on that solution only if its reduced gain exceeds λ:

    dᵢ − (Bᵀy)ᵢ > λ.

The best such candidates are added, and the step repeats until there are none. A first feasible
design is found in the same way, by minimising artificial variables that take up the violation of
each row, as in the first phase of the simplex method.
"""

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from oedcone.core.linalg import (
    GOLDEN_FRACTION,
    NO_INDEX,
    Array,
    Matrix,
    as_dense,
    block_maxima,
    largest,
    spread,
    union,
)
from oedcone.core.polytope import Polytope
from oedcone.errors import SolverError

if TYPE_CHECKING:
    from scipy.optimize._linprog import _OptionsHighs

_TIGHT: "_OptionsHighs" = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
}
"""The tightest tolerances that HiGHS accepts. Its defaults are looser than `FEASIBILITY`."""

_ATTEMPTS: "tuple[_OptionsHighs, ...]" = ({**_TIGHT, "presolve": False}, _TIGHT, {})
"""The options to try in turn. A failure counts only if it remains under HiGHS's defaults."""

_SOLVED, _INFEASIBLE = 0, 2  # Status codes of scipy.optimize.linprog.

BOUND_TOLERANCE = 1e-12
"""Bounds may contradict each other or the total by this much, which is put down to rounding."""

GENERATION_TOLERANCE = 1e-11
"""A total violation or a reduced gain this small counts as 0: it is below HiGHS's tolerances."""

FIRST_COLUMNS = 256
"""The first programme also gets this many evenly spread candidates, to save rounds."""

STRATA_PER_ROUND = 128
"""Each round offers the best candidate from each of about this many strata, for variety."""

BEST_PER_ROUND = 16
"""It also offers the best of all: this many more than are in use, so the support can double."""


class Vertex(NamedTuple):
    """A feasible design, as weights above the lower bounds, and the multipliers of the rows."""

    index: Array  # type: ignore[assignment]
    above_lower: Array
    multipliers: Array


def linear_programme(
    cost: Array, rows: Matrix, rhs: Array, equal: Array, upper: Array
) -> tuple[Array, Array] | None:
    """Minimise cost·x with 0 ≤ x ≤ upper and rows·x ≤ rhs, with equality where `equal`.

    Returns x and the multipliers of the rows, or None if no x is feasible.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    # The type stubs of linprog lack two things that it takes: sparse rows, and bounds as an array.
    matrix = cast(Array, rows if isinstance(rows, np.ndarray) else sparse.csr_array(rows))
    bounds = cast("list[tuple[float, float]]", np.column_stack([np.zeros(len(cost)), upper]))
    inequalities, equations = np.flatnonzero(~equal), np.flatnonzero(equal)
    for options in _ATTEMPTS:
        found = linprog(
            cost,
            A_ub=matrix[inequalities],
            b_ub=rhs[inequalities],
            A_eq=matrix[equations],
            b_eq=rhs[equations],
            bounds=bounds,
            options=options,
        )
        if found.status == _SOLVED:
            multipliers = np.empty(len(rhs))
            multipliers[inequalities] = -found.ineqlin.marginals
            multipliers[equations] = -found.eqlin.marginals
            assert found.x is not None
            return np.clip(found.x, 0.0, upper), multipliers
    if found.status == _INFEASIBLE:
        return None
    raise SolverError(f"HiGHS failed on the linear constraints: {found.message}")


def constraint_system(
    polytope: Polytope, index: Array, more_columns: Matrix | None = None
) -> tuple[Matrix, Array, Array]:
    """The `rows`, `rhs` and `equal` for the weights above the lower bounds on `index`.

    The last row fixes the total. `more_columns` adds variables, and has that last row too.
    """
    from scipy import sparse

    columns = polytope.rows[:, index]
    ones = np.ones((1, len(index)))
    rhs = np.append(polytope.remaining_rhs, polytope.free_weight)
    equal = np.append(polytope.equal, True)
    if isinstance(columns, np.ndarray):
        dense = np.vstack([columns, ones])
        if more_columns is not None:
            dense = np.hstack([dense, as_dense(more_columns)])
        return dense, rhs, equal
    stacked = sparse.vstack([columns, sparse.csr_array(ones)], format="csr")
    if more_columns is not None:
        stacked = sparse.hstack([stacked, sparse.csr_array(more_columns)], format="csr")
    return stacked, rhs, equal


def feasible_vertex(polytope: Polytope, start: Array = NO_INDEX) -> Vertex | None:
    """A feasible design, or None if there is none. The candidates `start` are tried first."""
    if _bounds_conflict(polytope):
        return None
    # A gain with no pattern spreads the fill over the whole design space.
    fill = polytope.fill(np.arange(polytope.size) * GOLDEN_FRACTION % 1.0)
    if not polytope.has_rows:
        return Vertex(fill.index, fill.above_lower, np.zeros(0))
    return _generate_columns(polytope, None, union(start, fill.index))


def best_vertex(polytope: Polytope, gain: Array, feasible: Array) -> Vertex:
    """Maximise gain·w. `feasible` lists candidates that can carry a feasible design."""
    fill = polytope.fill(gain)
    if not polytope.has_rows:
        return Vertex(fill.index, fill.above_lower, np.zeros(0))
    # The tolerances of HiGHS are absolute, so the gain is scaled to be of order 1.
    scale = float(np.abs(gain[feasible]).max(initial=0.0) or np.abs(gain).max() or 1.0)
    found = _generate_columns(polytope, gain / scale, union(feasible, fill.index))
    if found is None:
        raise SolverError("HiGHS found no design within constraints that are barely feasible.")
    return found._replace(multipliers=found.multipliers * scale)


def _bounds_conflict(polytope: Polytope) -> bool:
    """Whether the bounds and the total alone rule out every design."""
    if polytope.free_weight < -BOUND_TOLERANCE:
        return True
    if polytope.upper is None:
        return False
    lower = 0.0 if polytope.lower is None else polytope.lower
    return bool(
        (polytope.upper < lower - BOUND_TOLERANCE).any()
        or polytope.upper.sum() < polytope.total - BOUND_TOLERANCE
    )


def _generate_columns(polytope: Polytope, gain: Array | None, index: Array) -> Vertex | None:
    """Maximise gain·w, starting on the candidates `index`. Without a gain, find any feasible w."""
    index = union(index, spread(polytope.size, FIRST_COLUMNS))
    artificial = _artificial_columns(polytope) if gain is None else None
    artificial_count = 2 * len(polytope.rhs)
    while True:
        size = len(index)
        lower, upper = polytope.bounds(index)
        room = np.maximum(upper - lower, 0.0)
        if gain is None:
            cost = np.append(np.zeros(size), np.ones(artificial_count))
            room = np.append(room, np.full(artificial_count, np.inf))
        else:
            cost = -gain[index]
        found = linear_programme(cost, *constraint_system(polytope, index, artificial), room)
        if found is None:
            return None
        x, multipliers = found
        weights, violations = x[:size], x[size:]
        used = weights > 0
        vertex = Vertex(index[used], weights[used], multipliers[:-1])
        if gain is None and violations.sum() <= GENERATION_TOLERANCE:
            return vertex
        entering = _entering(polytope, gain, multipliers, index, len(vertex.index))
        if len(entering) == 0:
            return None if gain is None else vertex
        index = union(index, entering)


def _artificial_columns(polytope: Polytope) -> Matrix:
    """Two columns for each row, which take up its excess and its shortfall. The total gets none."""
    from scipy import sparse

    count = len(polytope.rhs)
    if isinstance(polytope.rows, np.ndarray):
        return np.hstack([-np.eye(count + 1, count), np.eye(count + 1, count)])
    identity = sparse.eye_array(count + 1, count, format="csr")
    return sparse.hstack([-identity, identity], format="csr")


def _entering(
    polytope: Polytope, gain: Array | None, multipliers: Array, index: Array, used_count: int
) -> Array:
    """The best candidates outside `index` that would improve the current solution."""
    of_rows, of_total = multipliers[:-1], multipliers[-1]
    reduced = polytope.reduced(np.zeros(1) if gain is None else gain, of_rows)
    reduced[index] = -np.inf
    if polytope.room is not None:
        reduced[polytope.room <= 0] = -np.inf
    offered = union(
        block_maxima(reduced, max(1, polytope.size // STRATA_PER_ROUND)),
        largest(reduced, BEST_PER_ROUND + used_count),
    )
    return np.asarray(offered[reduced[offered] > of_total + GENERATION_TOLERANCE])
