"""Hand a cvxpy problem to a named solver, and turn its failures into clear errors."""

import math
from collections.abc import Mapping
from typing import Any

import cvxpy as cp

from oedcone.core.solution import CONVERGED, ITERATIONS, STALLED
from oedcone.errors import SolverError
from oedcone.solvers.base import Control

_EXTRAS = {"MOSEK": "mosek", "SCIP": "scip"}

_SCIP = {
    # Aggregating cvxpy's auxiliary variables hides the cones, which SCIP then takes as non-convex.
    "presolving/donotaggr": True,
    "presolving/donotmultaggr": True,
    "presolving/maxrestarts": 0,
    # Fewer cuts and no local solves: several times faster on these models.
    "nlp/disable": True,
    "separating/maxroundsroot": 10,
    "separating/maxrounds": 3,
    **{f"separating/{cuts}/freq": -1 for cuts in ("aggregation", "gomory", "rlt", "minor")},
}


def installed() -> list[str]:
    """The names of the solvers that cvxpy finds."""
    return sorted(cp.installed_solvers())


def _defaults(solver: str, control: Control) -> dict[str, Any]:
    """Tolerances well inside run.tol, since the proof loses a digit or two; and the time limit."""
    accuracy, seconds = min(1e-9, max(1e-12, control.tol * 1e-4)), max(control.seconds_left, 1e-3)
    limited = math.isfinite(seconds)
    if solver == "CLARABEL":
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
        # Completing a decomposed block's dual would blur the witness. A stalled solve still
        # has a last iterate, which the certificate can judge.
        fixed = {"chordal_decomposition_enable": False, "accept_unknown": True}
        return {**options, **fixed, "time_limit": seconds}
    if solver == "SCS":
        return {"eps": 10 * accuracy, "time_limit_secs": seconds if limited else 0}
    if solver == "SCIP":
        seed = {"randomization/randomseedshift": control.seed % 2**31}
        return {**_SCIP, **seed, "limits/time": min(seconds, 1e20)}
    if solver == "MOSEK" and limited:
        return {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}}
    return {"time_limit": seconds} if solver == "HIGHS" and limited else {}


def require(solver: str) -> str:
    """The solver's name as cvxpy spells it, if it is installed."""
    name = solver.upper()
    if name != "CLARABEL" and name not in installed():
        remedy = f"Install oedcone with its '{_EXTRAS[name]}' extra. " if name in _EXTRAS else ""
        raise SolverError(
            f"The solver {name} is not installed. {remedy}Installed: {', '.join(installed())}."
        )
    return name


def solve(problem: Any, solver: str, options: Mapping[str, Any], control: Control) -> str:
    """Fill in the problem's variables and duals, and return why the solver stopped."""
    name = require(solver)
    settings = {**_defaults(name, control), **options}
    try:
        # The long way round raises no warnings, which could not be silenced safely in threads.
        data, chain, inverse = problem.get_problem_data(name, solver_opts=settings)
        solution = chain.invert(chain.solve_via_data(problem, data, solver_opts=settings), inverse)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in a Rust solver is no Exception.
        if "licens" in str(error).lower():
            raise SolverError(
                f"{name} is installed, but has no valid licence ({error}). Install a licence"
                " file, or leave out `solver` to use a free solver."
            ) from error
        raise SolverError(f"{name} failed: {error}") from error
    if solution.status not in cp.settings.SOLUTION_PRESENT:
        why = (
            f"reached the {control.halted()}"
            if control.seconds_left <= 0
            else f"said {solution.status}"
        )
        raise SolverError(f"{name} returned no design: it {why}.")
    problem.unpack(solution)
    if solution.status == cp.OPTIMAL:
        return CONVERGED
    return control.halted() or (ITERATIONS if solution.status == cp.USER_LIMIT else STALLED)
