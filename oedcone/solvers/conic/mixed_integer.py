"""Exact designs as mixed-integer second-order cone programmes (Sagnol and Harman, 2015)."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from oedcone.core.program import Program
from oedcone.core.solution import CONVERGED, Solution
from oedcone.solvers.base import Control, Solver
from oedcone.solvers.conic import Conic
from oedcone.solvers.conic.scope import form_refusal
from oedcone.solvers.exact.incumbent import NoExactDesign
from oedcone.solvers.exact.rounding import nearest_counts
from oedcone.tracebacks import public_class


@public_class
@dataclass(frozen=True)
class MISOCP(Solver):
    """Solve the SOCP with whole counts through cvxpy, on "SCIP" or "MOSEK".

    `options` go to the solver unchanged. Its own bound is not checkable, and has been seen 0.1%
    off: the result's bound is the certificate of the relaxation, solved on Clarabel.
    """

    exact = True
    merit = "independent of the built-in search; needs SCIP or MOSEK, and is slow"

    solver: str = "SCIP"
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        Conic("socp", self.solver)

    @property
    def name(self) -> str:
        return "misocp"

    @property
    def kind(self) -> str:
        return "conic"

    def _refusal(self, program: Program) -> str | None:
        return form_refusal("socp", program)

    def run(self, program: Program, control: Control) -> Solution:
        from oedcone.solvers.conic.backend import require, solve
        from oedcone.solvers.conic.model import Formulation

        require(self.solver)
        # SCIP's "infeasible" is its own word, so HiGHS is asked whether any whole design exists.
        polytope, everyone = program.polytope, np.arange(program.size)
        if polytope.has_rows and nearest_counts(polytope, program.runs or 1, everyone)[1]:
            raise NoExactDesign(feasible=False)
        witness = Conic("socp").run(replace(program, runs=None), control.inner(control.tol)).witness
        formulation = Formulation(program, "socp")
        reason = solve(formulation.problem, self.solver, self.options, control)
        if reason == CONVERGED:
            reason = f"{self.solver.upper()} finished its search, which is not checked"
        return Solution(*formulation.design(), witness, reason)
