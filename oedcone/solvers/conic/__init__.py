"""The conic route: the only package that imports cvxpy, and only when a model is built."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from oedcone.core.arguments import check_choice
from oedcone.core.program import Program
from oedcone.core.solution import Solution
from oedcone.errors import SpecificationError
from oedcone.solvers.base import Control, Solver
from oedcone.solvers.conic.scope import FORMS, form_refusal
from oedcone.tracebacks import public_class


@public_class
@dataclass(frozen=True)
class Conic(Solver):
    """Compile to an "lp", "socp" or "sdp" and solve it through cvxpy.

    `solver` names any installed cvxpy solver, such as "MOSEK"; `options` go to it unchanged.
    """

    merit = "independent of the built-in methods; slow on many candidates"

    form: str = "sdp"
    solver: str = "CLARABEL"
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        check_choice("form", self.form, FORMS)
        if not isinstance(self.solver, str):
            raise SpecificationError(f"solver must be a cvxpy solver's name: got {self.solver!r}.")

    @property
    def name(self) -> str:
        return self.form

    @property
    def kind(self) -> str:
        return "conic"

    def _refusal(self, program: Program) -> str | None:
        return form_refusal(self.form, program)

    def run(self, program: Program, control: Control) -> Solution:
        from oedcone.solvers.conic.backend import solve
        from oedcone.solvers.conic.model import Formulation

        formulation = Formulation(program, self.form)
        reason = solve(formulation.problem, self.solver, self.options, control)
        return formulation.solution(reason)
