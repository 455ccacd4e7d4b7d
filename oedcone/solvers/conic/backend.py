"""Hand a cvxpy problem to a named solver, and turn its failures into clear errors."""

import math
from collections.abc import Mapping

import cvxpy as cp

from oedcone.core.solution import CONVERGED, ITERATIONS, STALLED
from oedcone.errors import SolverError
from oedcone.solvers.base import Control

TOL_SHARE = 1e-4
"""A solver is asked for this share of `tol`, since the proof loses a digit or two."""

COARSEST_ACCURACY = 1e-9
FINEST_ACCURACY = 1e-12
"""The range of that request. Double precision does not let a solver go much further."""

SCS_ACCURACY_FACTOR = 10
"""SCS is asked for a digit less. It is a first-order method, for which the last digits are slow."""

MIN_SECONDS = 1e-3
"""The least time limit that is passed on. A limit must be positive, and SCS takes 0 for none."""

SCIP_MAX_SECONDS = 1e20
SCIP_SEEDS = 2**31
"""The ranges that SCIP allows for its time limit and its seed."""

_EXTRAS = {"MOSEK": "mosek", "SCIP": "scip"}
"""The extra of oedcone that installs each optional solver."""

_SCIP_SETTINGS = {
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


def _default_settings(solver: str, control: Control) -> dict[str, object]:
    """The tolerance, time limit and seed of `control`, in this solver's own settings."""
    accuracy = min(COARSEST_ACCURACY, max(FINEST_ACCURACY, control.tol * TOL_SHARE))
    seconds = max(control.seconds_left, MIN_SECONDS)
    limited = math.isfinite(seconds)
    if solver == "CLARABEL":
        return {
            "tol_gap_abs": accuracy,
            "tol_gap_rel": accuracy,
            "tol_feas": accuracy,
            # The dual of a decomposed block has to be completed, which would blur the witness.
            "chordal_decomposition_enable": False,
            # A stalled solve still has a last iterate, which the certificate can judge.
            "accept_unknown": True,
            "time_limit": seconds,
        }
    if solver == "SCS":
        return {"eps": SCS_ACCURACY_FACTOR * accuracy, "time_limit_secs": seconds if limited else 0}
    if solver == "SCIP":
        return {
            **_SCIP_SETTINGS,
            "randomization/randomseedshift": control.seed % SCIP_SEEDS,
            "limits/time": min(seconds, SCIP_MAX_SECONDS),
        }
    if solver == "MOSEK" and limited:
        return {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}}
    if solver == "HIGHS" and limited:
        return {"time_limit": seconds}
    return {}


def require(solver: str) -> str:
    """The solver's name as cvxpy spells it. Raises SolverError if it is not installed."""
    name = solver.upper()
    # Clarabel is a dependency, which spares the search for solvers in the usual case.
    if name != "CLARABEL" and name not in installed():
        remedy = f"Install oedcone with its '{_EXTRAS[name]}' extra. " if name in _EXTRAS else ""
        raise SolverError(
            f"The solver {name} is not installed. {remedy}Installed: {', '.join(installed())}."
        )
    return name


def solve(problem: cp.Problem, solver: str, options: Mapping[str, object], control: Control) -> str:
    """Fill in the problem's variables and duals, and return why the solver stopped."""
    name = require(solver)
    settings = {**_default_settings(name, control), **options}
    try:
        # These are the steps of `problem.solve` without its warnings, which could not be silenced
        # safely while other threads run.
        data, chain, inverse_data = problem.get_problem_data(name, solver_opts=settings)
        raw_solution = chain.solve_via_data(problem, data, solver_opts=settings)
        solution = chain.invert(raw_solution, inverse_data)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in a Rust solver is not an Exception.
        if "licens" in str(error).lower():
            raise SolverError(
                f"{name} is installed, but has no valid licence ({error}). Install a licence"
                " file, or leave out `solver` to use a free solver."
            ) from error
        raise SolverError(f"{name} failed: {error}") from error
    if solution.status not in cp.settings.SOLUTION_PRESENT:
        if control.seconds_left <= 0:
            raise SolverError(f"{name} returned no design: it reached the {control.halted()}.")
        raise SolverError(f"{name} returned no design: it said {solution.status}.")
    problem.unpack(solution)
    if solution.status == cp.OPTIMAL:
        return CONVERGED
    return control.halted() or (ITERATIONS if solution.status == cp.USER_LIMIT else STALLED)
