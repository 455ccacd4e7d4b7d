"""Small linear programmes, solved by HiGHS in units that suit it. No answer counts as a proof.

HiGHS drops every entry below 1e-9, and its tolerances are absolute. So a variable with a tiny upper
bound is measured in a smaller unit, and so is a row with tiny terms. Which terms of a row matter
may show only in the solution: in w₁ + 10w₂ + 10¹²w₃ ≥ 5, the last is huge or about 5. If a row that
binds turns out far smaller than its unit, the programme is solved again in units of that size.
"""

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from oedcone.core.linalg import Array, Matrix, as_dense
from oedcone.core.polytope import SMALL

if TYPE_CHECKING:
    from scipy.optimize._linprog import _OptionsHighs

TOLERANCE = 1e-10
"""The tightest tolerance that HiGHS accepts. Its default is looser than `FEASIBILITY`."""

_TIGHT: "_OptionsHighs" = {
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
}

_ATTEMPTS: "tuple[_OptionsHighs, ...]" = ({**_TIGHT, "presolve": False}, _TIGHT, {})
"""The options to try in turn. A failure counts only if it remains under HiGHS's defaults."""

_SOLVED = 0  # The status code of scipy.optimize.linprog.

LEAST_ROW_UNIT = 1e-16
"""Terms below this, in a row whose largest are 1, are lost to rounding in any unit."""

LEAST_COLUMN_UNIT = 1e-8
"""A variable that may be large keeps at least this unit, or HiGHS would drop its other entries."""

MAX_RESCALINGS = 2
"""The first nearly always finds the right units."""


class Answer(NamedTuple):
    """What HiGHS found. `violation` is the sum over the elastic rows, each in its own unit."""

    x: Array
    multipliers: Array
    violation: float


def column_units(upper: Array) -> Array:
    """The units of variables with these upper bounds: 1, or less where the bound is tiny."""
    return np.where(upper > 0, np.minimum(upper / SMALL, 1.0), 1.0)


def linear_programme(
    cost: Array, rows: Matrix, rhs: Array, equal: Array, upper: Array, elastic: int = 0
) -> Answer | None:
    """Minimise cost·x with 0 ≤ x ≤ upper and rows·x ≤ rhs, with equality where `equal`.

    The first `elastic` rows may be violated, at a cost of 1 per unit. If that is the only cost,
    the multipliers of a positive least violation are a Farkas vector.

    None means only that HiGHS found no solution. Its "infeasible" also covers errors in the model,
    and its presolve has said so of feasible programmes.
    """
    from scipy import sparse

    rows = rows if isinstance(rows, np.ndarray) else sparse.csr_array(rows)
    rows = _scaled(rows, np.ones(len(rhs)), (upper > 0).astype(float))
    absolute = cast(Matrix, abs(rows))
    of_columns = column_units(upper)
    reach = _largest(_scaled(absolute, np.ones(len(rhs)), np.minimum(upper, 1.0)), axis=1)
    reach = np.maximum(reach, np.abs(rhs))
    of_rows = np.where((reach > 0) & (reach < SMALL), np.maximum(reach, LEAST_ROW_UNIT), 1.0)

    answer = None
    for _ in range(1 + MAX_RESCALINGS):
        scaled = _scaled(rows, 1 / of_rows, of_columns)
        found = _solve(cost * of_columns, scaled, rhs / of_rows, equal, upper / of_columns, elastic)
        if found is None:
            break
        x = np.minimum(found.x * of_columns, upper)
        answer = Answer(x, found.multipliers / of_rows, found.violation)
        size = np.maximum(absolute @ x, np.abs(rhs))
        binds = equal | (rows @ x - rhs > -TOLERANCE * of_rows)
        unit = np.maximum(size, LEAST_ROW_UNIT)
        is_too_coarse = binds & (size > 0) & (unit < SMALL * of_rows)
        if not is_too_coarse.any():
            break
        of_rows = np.where(is_too_coarse, unit, of_rows)
        entries = _largest(_scaled(absolute, 1 / of_rows, np.ones(len(x))), axis=0)
        evened = np.maximum(1 / np.sqrt(np.maximum(entries, 1.0)), LEAST_COLUMN_UNIT)
        of_columns = np.minimum(of_columns, evened)
    return answer


def _scaled(matrix: Matrix, of_rows: Array, of_columns: Array) -> Matrix:
    """The matrix with its rows and its columns multiplied by these factors."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix * of_rows[:, None] * of_columns)
    return matrix.multiply(of_rows[:, None]).multiply(of_columns).tocsr()


def _largest(matrix: Matrix, axis: int) -> Array:
    """The maxima along an axis."""
    return as_dense(cast(Matrix, matrix.max(axis=axis))).ravel()


def _solve(
    cost: Array, rows: Matrix, rhs: Array, equal: Array, upper: Array, elastic: int
) -> Answer | None:
    """One programme, in the units in which it is given."""
    from scipy import sparse
    from scipy.optimize import linprog

    size = len(cost)
    if elastic:  # Two more variables for each such row take up its excess and its shortfall.
        if isinstance(rows, np.ndarray):
            rows = np.hstack([rows, -np.eye(len(rhs), elastic), np.eye(len(rhs), elastic)])
        else:
            identity = sparse.eye_array(len(rhs), elastic, format="csr")
            rows = sparse.hstack([rows, -identity, identity], format="csr")
        cost = np.append(cost, np.ones(2 * elastic))
        upper = np.append(upper, np.full(2 * elastic, np.inf))

    # The type stubs of linprog lack two things that it takes: sparse rows, and bounds as an array.
    matrix = cast(Array, rows)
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
            x = np.clip(found.x, 0.0, upper)
            return Answer(x[:size], multipliers, float(x[size:].sum()))
    return None
