"""The front door: declare a problem, then solve, score or cross-check it."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from oedcone.compiler.experiment import Experiment
from oedcone.compiler.matching import place
from oedcone.compiler.specification import (
    Specification,
    check_runs,
    declare_experiment,
    name_constraints,
)
from oedcone.core.regressors import is_dask
from oedcone.core.threads import one_blas_thread
from oedcone.display.blocks import Block, Displayed
from oedcone.display.wording import unknown
from oedcone.errors import (
    ConvergenceWarning,
    InfeasibleError,
    NotEstimableError,
    SpecificationError,
)
from oedcone.language.criteria import Criterion
from oedcone.language.models.arrays import ArrayModel
from oedcone.language.models.model import Model
from oedcone.language.multiobjective import check_criterion
from oedcone.language.spaces.space import Space
from oedcone.report.certificate import Certificate, percent
from oedcone.report.cross_check import CrossCheck, Trial
from oedcone.report.cvxpy_model import CvxpyModel
from oedcone.report.evaluation import Evaluation
from oedcone.report.plan import Plan
from oedcone.report.progress import check_tol, running
from oedcone.report.result import Result
from oedcone.report.statement import statement
from oedcone.search import driver
from oedcone.search.plan import cross_check_methods, plan
from oedcone.solvers.base import Solver
from oedcone.solvers.methods import resolve
from oedcone.tracebacks import public_class, warn

_PARTS = ("space", "model", "criterion", "constraints", "runs", "existing")
EXACT_CHECK_SECONDS = 60.0


@public_class
class Problem(Displayed):
    """Choose the weights on `space` that are best for `model` under `criterion`.

    `constraints` is a list of comparisons. An integer `runs` asks for an exact design, and "free"
    lets the constraints decide how many runs. `existing` holds runs already made, in any form that
    `evaluate` takes: `runs` and the constraints then speak of the new runs.
    """

    def __init__(
        self,
        space: Space,
        model: Model,
        criterion: Criterion,
        constraints: Any = (),
        runs: int | str | None = None,
        existing: Any = None,
    ) -> None:
        space = space if isinstance(space, Space) else Space(space)
        with one_blas_thread():
            self._declare(
                declare_experiment(space, model, existing),
                model,
                criterion,
                constraints,
                runs,
                True,
            )

    def _declare(
        self,
        experiment: Experiment,
        model: Model,
        criterion: Any,
        constraints: Any,
        runs: Any,
        is_exact: bool,
    ) -> "Problem":
        criterion, runs = check_criterion(criterion, "the problem"), check_runs(runs)
        specification = Specification(
            experiment,
            criterion,
            name_constraints(constraints),
            runs,
            is_exact and runs is not None,
        )
        self._model, self._compiled = model, driver.compile_problem(specification)
        return self

    @classmethod
    def from_regressors(
        cls,
        F: Any,
        criterion: Criterion,
        constraints: Any = (),
        runs: int | str | None = None,
        space: Space | None = None,
    ) -> "Problem":
        """A problem on the rows of F: m×n, or m×r×n for r responses. `space` labels the rows.

        F may be a `numpy.memmap` or a Dask array. A large array is used in place: do not change it
        while the problem is in use. The parameters are a DataFrame's columns, or x0, x1, ….
        """
        return cls._given(ArrayModel.regressors(F), criterion, constraints, runs, space)

    @classmethod
    def from_information(
        cls,
        A: Any,
        criterion: Criterion,
        constraints: Any = (),
        runs: int | str | None = None,
        space: Space | None = None,
    ) -> "Problem":
        """A problem on m×n×n positive semidefinite matrices of any rank, one per candidate."""
        return cls._given(ArrayModel.matrices(A), criterion, constraints, runs, space)

    @classmethod
    def _given(
        cls, model: ArrayModel, criterion: Any, constraints: Any, runs: Any, space: Any
    ) -> "Problem":
        if space is None:
            space = Space._of(pd.DataFrame(index=pd.RangeIndex(model.rows.shape[0])))
        return cls(space, model, criterion, constraints, runs)

    @property
    def space(self) -> Space:
        """The candidates."""
        return self._compiled.experiment.space

    @property
    def model(self) -> Model:
        """The model."""
        return self._model

    @property
    def criterion(self) -> Criterion:
        """The criterion."""
        return self._compiled.specification.criterion

    @property
    def constraints(self) -> tuple[Any, ...]:
        """The side conditions."""
        return tuple(self._compiled.specification.constraints.values())

    @property
    def runs(self) -> int | str | None:
        """The number of runs, "free", or None for an approximate problem."""
        return self._compiled.specification.runs if self._compiled.specification.is_exact else None

    @property
    def parameters(self) -> list[str]:
        """The parameters' names, in the order of M."""
        return list(self._compiled.experiment.fitted.parameters)

    @property
    def regressors(self) -> Any:
        """The read-only F with Aᵢ = FᵢᵀFᵢ, so divided by any standard deviations.

        It is m×n, or m×r×n for several responses. A `Prior` adds a first axis of scenarios.
        """
        found = [
            rows[:, 0] if rows.shape[1] == 1 else rows for rows in self._compiled.experiment.rows
        ]
        if is_dask(found[0]):
            return found[0]
        view = found[0].view() if len(found) == 1 else np.array(found)
        view.flags.writeable = False
        return view

    def replace(self, **parts: Any) -> "Problem":
        """A copy with other space, model, criterion, constraints, runs or existing."""
        for name in parts:
            if name not in _PARTS:
                raise unknown("part", name, _PARTS, " of a problem")
        specification, model = self._compiled.specification, parts.get("model", self._model)
        experiment = specification.experiment
        with one_blas_thread():
            if parts.keys() & {"space", "model", "existing"}:
                space = parts.get("space", self.space)
                space = space if isinstance(space, Space) else Space(space)
                experiment = declare_experiment(
                    space, model, parts.get("existing", experiment.existing)
                )
            return object.__new__(Problem)._declare(
                experiment,
                model,
                parts.get("criterion", specification.criterion),
                parts.get("constraints", self.constraints),
                parts.get("runs", specification.runs),
                specification.is_exact or "runs" in parts,
            )

    def relaxed(self) -> "Problem":
        """The same problem with fractions of runs allowed."""
        relaxed = object.__new__(Problem)
        relaxed._model, relaxed._compiled = self._model, self._compiled.relaxed()
        return relaxed

    def solve(
        self,
        method: str | Solver = "auto",
        *,
        tol: float = 1e-6,
        time_limit: float | None = None,
        seed: int = 0,
        progress: bool | Callable[[dict[str, Any]], None] | None = None,
    ) -> Result:
        """Find a design with a proven efficiency of at least 1 − tol.

        `method` is a name (see `plan`) or an object from `oed.solvers`. At `time_limit` seconds or
        at Ctrl-C the best design so far comes back with its true bound. `progress` is True or False
        for a status line (by default, on long runs in a terminal or notebook), or a function that
        gets each row of the history.
        """
        result = self._solve(resolve(method), tol, time_limit, seed, progress)
        if not result.is_optimal:
            warn(
                f"{result.method} stopped ({result.stop_reason}) with an efficiency of at least"
                f" {percent(result.efficiency_bound)}, short of tol={tol:g}.",
                ConvergenceWarning,
            )
        return result

    def _solve(self, solver: Solver | None, *options: Any) -> Result:
        with running(*options) as control, one_blas_thread():
            return Result._of(
                *driver.solve(self._compiled, solver, control), control.tol, control.history
            )

    def evaluate(self, design: Any, *, tol: float = 1e-6, **options: Any) -> Result:
        """Score anyone's design against the optimum.

        `design` is m weights or counts, a `Design`, a table of runs (with a `count` or `weight`
        column, or a row per run; also off the candidates), or the path of such a table, with
        `options` as for `Space.read`. A design that breaks constraints lists them in `violations`.
        """
        tol = check_tol(tol)
        with one_blas_thread():
            placed = place(design, self._compiled.experiment, "The design", options)
            evaluation = Evaluation.placed(self._compiled, placed)
            certificate = Certificate(evaluation, self._compiled.reference)
        broken = "; ".join(evaluation.violations)
        reason = f"infeasible: it breaks {broken}" if broken else "scored as given"
        return Result(evaluation, certificate, tol, "evaluate", reason, [])

    def compare(
        self, designs: Mapping[str, Any], criteria: Iterable[Criterion] = ()
    ) -> pd.DataFrame:
        """Efficiencies of named designs (rows) under several criteria (columns).

        Each is against the best approximate design for that criterion, under the constraints.
        A design that breaks one gets NaN.
        """
        if not isinstance(designs, Mapping):
            raise SpecificationError("compare takes a dict of designs by name.")
        columns, relaxed = {}, self.relaxed()
        for criterion in (
            [criteria] if isinstance(criteria, Criterion) else criteria or [self.criterion]
        ):
            results = map(relaxed.replace(criterion=criterion).evaluate, designs.values())
            columns[repr(criterion)] = [
                r.value / r.certificate.upper_bound if r.is_feasible else np.nan for r in results
            ]
        return pd.DataFrame(columns, index=pd.Index(list(designs), name="design"))

    def cross_check(
        self,
        methods: Iterable[str | Solver] | None = None,
        *,
        tol: float = 1e-6,
        time_limit: float | None = None,
    ) -> CrossCheck:
        """Solve by independent methods, built in and conic, and compare.

        `time_limit` is per method. For an exact problem it is 60 seconds by default.
        """
        with running(tol, time_limit, 0, False), one_blas_thread():
            program = self._compiled.program
        absent = None
        if methods is None:
            solvers, absent = cross_check_methods(program)
        else:
            listed = [methods] if isinstance(methods, str | Solver) else methods
            solvers = [resolve(m) or plan(self._compiled).solver for m in listed]
            if len(kinds := {solver.kind for solver in solvers}) == 1:
                absent = f"Only {kinds.pop()} methods were asked for."
        if time_limit is None and program.runs is not None:
            time_limit = EXACT_CHECK_SECONDS
        trials: dict[str, Trial] = {}
        for solver in (s for j, s in enumerate(solvers) if s not in solvers[:j]):
            started = time.perf_counter()
            found: Result | Exception
            try:
                found = self._solve(solver, tol, time_limit, 0, None)
            except (InfeasibleError, NotEstimableError):
                raise
            except Exception as error:
                found = error
            name = solver.name + (f" ({len(trials) + 1})" if solver.name in trials else "")
            trials[name] = Trial(solver.kind, found, time.perf_counter() - started)
        return CrossCheck(trials, tol, absent)

    def plan(self) -> Plan:
        """The method that "auto" takes and why, and whether each other method applies."""
        with one_blas_thread():
            return Plan(self._compiled.program, plan(self._compiled))

    def to_cvxpy(self, form: str | None = None) -> CvxpyModel:
        """The cvxpy model: "lp", "socp" or "sdp"; by default the SOCP where there is one."""
        with one_blas_thread():
            return CvxpyModel(self._compiled, form)

    def _blocks(self) -> list[Block]:
        return statement(self._compiled.specification, self._model)
