"""The methods by name."""

import difflib

from oedcone.errors import SpecificationError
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
from oedcone.solvers.base import Solver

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
