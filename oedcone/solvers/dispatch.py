"""Choose a method, run it, and have the certificate judge what comes back."""

import difflib
import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from oedcone.core.certificate import Prices, efficiency, price
from oedcone.core.expansion import own_witness
from oedcone.core.linalg import Array
from oedcone.core.program import Program, Witness
from oedcone.core.tidy import tidy
from oedcone.errors import SolverError, SpecificationError, UnsupportedError
from oedcone.solvers import (
    MISOCP,
    AwayStep,
    BranchAndBound,
    Conic,
    Exchange,
    FrankWolfe,
    InteriorPoint,
    KLExchange,
    Multiplicative,
    Round,
    Simplex,
    WorkingSet,
)
from oedcone.solvers.base import (
    CONVERGED,
    INTERRUPTED,
    ITERATIONS,
    STALLED,
    TIME,
    Control,
    Solution,
    Solver,
    TreeProof,
)
from oedcone.solvers.conic.scope import model_entries

METHODS: dict[str, Solver] = {
    solver.name: solver
    for solver in (
        WorkingSet(),
        FrankWolfe(),
        AwayStep(),
        Exchange(),
        Multiplicative(),
        InteriorPoint(),
        Simplex(),
        Conic("lp"),
        Conic("socp"),
        Conic("sdp"),
        Round(),
        KLExchange(),
        BranchAndBound(),
        MISOCP(),
    )
}

DIRECT_CONIC = 500
"""Above this many candidates, a conic solver is faster inside the working set."""

DIRECT_SIMPLEX = 200_000
"""Above this many, so is the simplex method."""

AUTO_WORK = 10.0
"""The budget of an exact solve without a time limit: about as many seconds."""

QUICK_CONIC = 2e6
"""A conic model with more entries takes longer than a few seconds."""


@dataclass(frozen=True, eq=False)
class CertifiedDesign:
    """A feasible design with its value and a bound on the optimum's, both recomputed."""

    index: Array
    weights: Array
    log_value: float
    witness: Witness
    prices: Prices
    method: str
    stop_reason: str
    search: TreeProof | None = None

    @property
    def log_upper(self) -> float:
        relaxed = self.prices.log_upper
        return relaxed if self.search is None else min(relaxed, self.search.log_upper)

    @property
    def bound(self) -> float:
        return efficiency(self.log_value, self.log_upper)


class FalseClaim(SolverError):
    """A solver said that it had converged, on a design that breaks the constraints."""


class Route(NamedTuple):
    """What "auto" runs, why, and what it tries next if that falls short of the tolerance."""

    solver: Solver
    reason: str
    fallbacks: tuple[Solver, ...] = ()


def _conic(form: str, program: Program) -> Solver:
    """The form on all candidates, or inside the working set where that is faster."""
    return METHODS[form] if program.size <= DIRECT_CONIC else WorkingSet(METHODS[form])


def conic_method(program: Program) -> Solver:
    """The conic method that suits the program, whether or not it fits in memory."""
    for form in ("lp", "socp", "sdp"):
        solver = _conic(form, program)
        if solver.refusal(program) is None:
            break
    return solver


def _is_quick(program: Program) -> bool:
    share = min(1.0, DIRECT_CONIC / program.size)
    blocks = model_entries("sdp", replace(program, polytope=program.polytope.box(0)))
    return blocks + share * (model_entries("sdp", program) - blocks) <= QUICK_CONIC


def route(program: Program) -> Route:
    """The method that "auto" takes."""
    if program.runs is not None:
        reason = (
            "it rounds the relaxation, improves that by exchanges, and then tries for the proof"
        )
        return Route(BranchAndBound(work=AUTO_WORK), reason)
    newton, simplex = METHODS["working-set"], METHODS["simplex"]
    sdp = _conic("sdp", program)
    fallbacks = (sdp,) if _is_quick(program) else ()
    if newton.refusal(program):
        return Route(conic_method(program), "there are too many constraints for dense Newton steps")
    if simplex.refusal(program) is None:
        simplex = simplex if program.size <= DIRECT_SIMPLEX else WorkingSet(simplex)
        return Route(simplex, "c without side constraints is a linear programme", (newton,))
    if program.smooth:
        return Route(newton, "the criterion is smooth, so Newton steps converge fastest", fallbacks)
    if program.single and fallbacks:
        where = "" if sdp is METHODS["sdp"] else ", inside the working set as the space is large"
        return Route(sdp, f"the criterion is not smooth, and an SDP states it{where}", (newton,))
    return Route(
        newton, "log barriers smooth this objective faster than an SDP solves it", fallbacks
    )


def cross_check_methods(program: Program) -> tuple[list[Solver], str | None]:
    """The methods of a cross-check, and a note if one kind has none that applies."""
    if program.runs is not None:
        wanted, spare = [METHODS["branch-and-bound"], METHODS["misocp"]], METHODS["kl-exchange"]
    else:
        wanted, spare = [METHODS["working-set"], conic_method(program)], METHODS["interior-point"]
        if program.size <= DIRECT_SIMPLEX:
            wanted.append(METHODS["simplex"])
        if program.size <= DIRECT_CONIC and _is_quick(program):
            wanted += [METHODS["socp"], METHODS["sdp"]]
    able = [solver for solver in wanted if solver.refusal(program) is None]
    for solver in wanted[:2]:
        if all(other.kind != solver.kind for other in able):
            able += [spare] if spare.refusal(program) is None else []
            return able, f"No {solver.kind} method applies: {solver.refusal(program)}."
    return able, None


def resolve(method: object) -> Solver | None:
    """The solver for a name or a solver object; None for "auto"."""
    if isinstance(method, Solver):
        return method
    if isinstance(method, type) and issubclass(method, Solver):
        raise SpecificationError(f"Pass a solver object: {method.__name__}(), with parentheses.")
    if isinstance(method, str):
        outer, _, inner = method.partition("+")
        if method == "auto" or method in METHODS:
            return METHODS.get(method)
        if outer == "working-set" and inner in METHODS:
            return WorkingSet(METHODS[inner])
    near = difflib.get_close_matches(str(method).lower(), METHODS, 1)
    raise SpecificationError(
        f"There is no method {method!r}. "
        + (f"Did you mean {near[0]!r}? " if near else "")
        + f"The methods are auto, {', '.join(METHODS)}."
    )


def solve(program: Program, solver: Solver | None, control: Control) -> CertifiedDesign:
    """Run the named solver and no other; with None, take the route of "auto"."""
    if solver is not None:
        return _run(program, solver, control)
    first, _, fallbacks = route(program)
    best, failure = None, None
    for solver in (first, *fallbacks):
        try:
            found = _run(program, solver, control)
        except (SolverError, UnsupportedError) as error:
            failure = failure or error
            continue
        best = found if best is None else _combined(best, found, control.tol)
        if best.bound >= 1 - control.tol or control.halted():
            break
    if best is None:
        assert failure is not None
        raise failure
    return best


def _combined(first: CertifiedDesign, second: CertifiedDesign, tol: float) -> CertifiedDesign:
    """The better design with the better bound."""
    design = max(first, second, key=lambda outcome: outcome.log_value)
    proof = min(first, second, key=lambda outcome: outcome.log_upper)
    both = replace(design, witness=proof.witness, prices=proof.prices)
    return replace(both, stop_reason=CONVERGED) if both.bound >= 1 - tol else both


def _run(program: Program, solver: Solver, control: Control) -> CertifiedDesign:
    if reason := solver.refusal(program):
        able = [name for name, other in METHODS.items() if other.refusal(program) is None]
        raise UnsupportedError(
            f"The method {solver.name!r} cannot take this problem: {reason}. "
            + (f"These can: {', '.join(able)}." if able else "No other method can either.")
        )
    try:
        with ExitStack() as stack:
            if solver.compiles:
                from oedcone.solvers.jit import off_the_clock

                stack.enter_context(off_the_clock(control))
            solution = _forced(program) or solver.run(program, control)
        outcome = certify(program, solution, solver.name, control.tol)
    except np.linalg.LinAlgError as error:
        raise SolverError(f"The method {solver.name!r} broke down: {error}.") from error
    if not control.history:
        control.record(outcome.log_value, outcome.log_upper)
    return outcome


def _forced(program: Program) -> Solution | None:
    """The only design, where the lower bounds use up all the weight."""
    if program.polytope.spare > 1e-12:
        return None
    witness = own_witness(program, *program.feasible_start)
    return None if witness is None else Solution(*program.feasible_start, witness)


def certify(
    program: Program, solution: Solution, method: str, tol: float, *, reduce: bool = True
) -> CertifiedDesign:
    """Tidy a solver's design, check that it is feasible, and prove how good it is."""
    index, weights = solution.index, solution.weights
    if not (np.isfinite(weights).all() and (weights > 0).any()):
        raise SolverError(f"The method {method!r} returned no usable weights.")
    prices, fine = price(program, solution.witness), min(tol, 1e-6)
    if program.runs is None:
        enough = prices.log_upper - fine / 2
        reduce &= solution.stop_reason not in (TIME, INTERRUPTED, ITERATIONS)
        index, weights = tidy(program, index, weights, fine / 50, enough, reduce=reduce)
    else:
        counts = np.round(weights * program.runs)
        index, weights = index[counts > 0], counts[counts > 0] / program.runs
    logs = program.logs(index, weights) if len(index) else np.array([-math.inf])
    if not (
        program.polytope.contains(index, weights) and program.objectives.efficiencies_hold(logs)
    ):
        raise (FalseClaim if solution.stop_reason == CONVERGED else SolverError)(
            f"The method {method!r} stopped ({solution.stop_reason}) before it had a design that"
            " meets the constraints."
        )
    log_value = program.objectives.log_value(logs)
    if log_value == -math.inf and program.runs is not None:
        raise SolverError(
            f"The method {method!r} stopped ({solution.stop_reason}) before it had a design that"
            " estimates the target."
        )
    outcome = CertifiedDesign(
        index, weights, log_value, solution.witness, prices, method, CONVERGED, solution.search
    )
    if outcome.bound >= 1 - tol:
        return outcome
    said = solution.stop_reason
    return replace(outcome, stop_reason=STALLED if said == CONVERGED else said)
