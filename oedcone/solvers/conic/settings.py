"""The settings of one conic solve: ours, derived from `Control`, under the user's options.

A solver may take one setting in several ways, such as by itself or in a nested dict. Whichever way
the user gives it, it replaces that setting of ours and no other.
"""

import math
from collections.abc import Mapping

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

_MOSEK_TOLERANCES = [
    f"MSK_DPAR_INTPNT_{problem}TOL_{measure}"
    for problem in ("CO_", "")  # Conic and linear problems have their own.
    for measure in ("PFEAS", "DFEAS", "REL_GAP")
]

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


def solver_settings(
    solver: str, control: Control, options: Mapping[str, object]
) -> dict[str, object]:
    """The keywords for cvxpy. It changes the dicts that it is given, so these are all copies."""
    settings = _default_settings(solver, control, options)
    for name, option in options.items():
        if isinstance(option, Mapping):
            ours = settings.get(name)
            settings[name] = {**ours, **option} if isinstance(ours, Mapping) else dict(option)
        else:
            settings[name] = option
    if not settings.get("accept_unknown", True):
        del settings["accept_unknown"]  # For Clarabel, cvxpy takes even False to mean yes.
    return settings


def _default_settings(
    solver: str, control: Control, options: Mapping[str, object]
) -> dict[str, object]:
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
        # cvxpy lets a user's `eps` replace both tolerances.
        tolerances = dict.fromkeys(("eps_abs", "eps_rel"), SCS_ACCURACY_FACTOR * accuracy)
        return {**tolerances, "time_limit_secs": seconds if limited else 0}
    if solver == "SCIP":
        # cvxpy applies a user's `scip_params` after these.
        return {
            **_SCIP_SETTINGS,
            "randomization/randomseedshift": control.seed % SCIP_SEEDS,
            # SCIP listens for Ctrl-C itself, but cannot know of one that came before it began.
            "limits/time": MIN_SECONDS if control.halted() else min(seconds, SCIP_MAX_SECONDS),
        }
    if solver == "MOSEK":
        parameters = {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds} if limited else {}
        if "eps" not in options:  # cvxpy gives `eps` only to the tolerances that are not named.
            parameters |= dict.fromkeys(_MOSEK_TOLERANCES, accuracy)
            parameters["MSK_DPAR_MIO_TOL_REL_GAP"] = control.tol
        return {"mosek_params": parameters, "accept_unknown": True}
    if solver == "HIGHS" and limited:
        # cvxpy refuses a setting that is given both by itself and in `highs_options`.
        return {} if "time_limit" in options else {"highs_options": {"time_limit": seconds}}
    if solver == "SCIPY" and limited:
        return {"scipy_options": {"method": "highs", "time_limit": seconds}}
    return {}
