"""The cvxpy model of a problem, to read or to extend."""

from typing import Any

import pandas as pd

from oedcone.compiler.compiled import CompiledProblem
from oedcone.core.arguments import check_choice
from oedcone.core.certify import certify
from oedcone.core.solution import CONVERGED
from oedcone.core.threads import one_blas_thread
from oedcone.display.blocks import Block, Displayed, Heading, Table, counted
from oedcone.errors import InfeasibleError, SolverError, SpecificationError, UnsupportedError
from oedcone.report.certificate import Certificate
from oedcone.report.evaluation import Evaluation
from oedcone.report.result import Result
from oedcone.solvers.base import Control
from oedcone.solvers.conic.scope import FORMS, form_refusal
from oedcone.tracebacks import public_class


@public_class
class CvxpyModel(Displayed):
    """What `Problem.to_cvxpy` returns.

    `problem` is the cvxpy problem and `weights` the design's weights in it. To add constraints,
    pass them to `result`, or build and solve a new cvxpy problem from `problem` and then call
    `result`.
    """

    problem: Any
    weights: Any

    def __init__(self, compiled: CompiledProblem, form: str | None) -> None:
        from oedcone.solvers.conic.model import Formulation

        program = compiled.program
        if form is None:  # Not the LP: it is valid only while no constraint is added.
            form = "sdp" if form_refusal("socp", program) else "socp"
        check_choice("form", form, FORMS)
        if reason := form_refusal(form, program):
            able = [other for other in FORMS if form_refusal(other, program) is None]
            raise UnsupportedError(
                f"The form {form!r} cannot state this problem: {reason}. "
                + (
                    f"These can: {', '.join(able)}."
                    if able
                    else "Use solve(), or fewer candidates."
                )
            )
        self._compiled, self._form = compiled, form
        self._formulation = Formulation(program, form)
        self.problem, self.weights = self._formulation.problem, self._formulation.weights
        if compiled.free:
            self.weights = self.weights[:-1]

    def result(self, extra: Any = None, *, solver: str | None = None, tol: float = 1e-6) -> Result:
        """The certified result of the model's solution.

        `extra` is a list of further convex constraints, or a cvxpy problem built from this one.
        The model is solved first (on Clarabel; with integers, on SCIP), unless it has a solution
        and neither constraints nor a `solver` are given.

        The bound is against the best design under the declared constraints alone. So it stays
        true under added ones, and falls short of 1 by what they cost.
        """
        from oedcone.solvers.conic import backend, model

        control, program = Control(tol), self._compiled.program
        problem = model.extended(self.problem, extra)
        if problem is None:
            raise SpecificationError(
                "result() takes a list of cvxpy constraints, or a cvxpy problem."
            )
        asked = solver is not None or (problem is not self.problem and problem.status is None)
        reason = CONVERGED
        with one_blas_thread():
            try:
                if asked or (problem.status is None and self.weights.value is None):
                    default = "CLARABEL" if program.runs is None else "SCIP"
                    reason = backend.solve(problem, solver or default, {}, control)
                solution = self._formulation.solution(reason)
            except SolverError as error:
                if "infeasible" in f"{error} {problem.status}":
                    raise InfeasibleError(
                        "No design meets the constraints of the cvxpy model."
                    ) from error
                raise
            # Moving weight between points could break a constraint that only cvxpy knows.
            certified = certify(program, solution, self._form, tol, reduce=False)
            own = {constraint.id for constraint in self._formulation.problem.constraints}
            added = tuple(str(c) for c in problem.constraints if c.id not in own)
            proof = (self._compiled, certified)
            evaluation = Evaluation.solved(*proof)
            if certified.bound < 1 - tol:  # Under added constraints the duals make a poor witness.
                proof = min(proof, self._compiled.reference, key=lambda pair: pair[1].log_upper)
                if reason == CONVERGED:
                    reason = "solved; the bound accounts for the declared constraints alone"
        return Result(
            evaluation, Certificate(evaluation, proof, added), tol, self._form, reason, []
        )

    @property
    def cones(self) -> pd.DataFrame:
        """The kinds of cone in `problem`, with their dimension (order, if PSD) and number."""
        from oedcone.solvers.conic.model import cone_sizes

        return pd.DataFrame(cone_sizes(self.problem), columns=["cone", "dimension", "count"])

    def _blocks(self) -> list[Block]:
        size = sum(variable.size for variable in self.problem.variables())
        kind = ("mixed-integer " if self.problem.is_mixed_integer() else "") + self._form.upper()
        return [Heading(f"cvxpy model: {kind} in {counted(size, 'variable')}"), Table(self.cones)]
