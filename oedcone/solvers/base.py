"""The base class of all solvers, and the tolerance, clock and history that control one solve."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from threading import Event
from typing import ClassVar, Literal, TypeAlias

import numpy as np

from oedcone.core.certificate import efficiency
from oedcone.core.linalg import Array
from oedcone.core.program import Program
from oedcone.core.solution import INTERRUPTED, TIME, Solution

MAX_IN_MEMORY = 5e8
"""The most entries of the regressors that a solver may load at once. They take 4 GB."""

HistoryColumn: TypeAlias = float | str | Array | list[str]
"""What the history holds under one heading: a value for one iteration, or one each for several."""


@dataclass(eq=False)
class Control:
    """What a solver is told about one call of `solve`, and where it writes its history."""

    tol: float = 1e-6
    """The solver should stop once it can prove an efficiency of at least 1 − tol."""
    seed: int = 0
    deadline: float = math.inf
    """When the time limit ends, on the clock `time.perf_counter`."""
    report: Callable[[dict[str, float | str]], object] | None = None
    """Called with the latest iteration whenever the history grows, to show progress."""
    interrupt: Event = field(default_factory=Event)
    """Set when the user presses Ctrl-C."""
    started: float = field(default_factory=time.perf_counter)
    history: list[dict[str, HistoryColumn]] = field(default_factory=list)
    steps: int = 0
    """The number of Newton steps so far, a measure of work that does not depend on the machine."""

    def inner(self, tol: float) -> "Control":
        """The control for a subproblem, which stops with this one but has its own history."""
        return Control(
            tol, self.seed, self.deadline, interrupt=self.interrupt, started=self.started
        )

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    def halted(self) -> str | None:
        """Why the solver must return now, if it must."""
        if self.interrupt.is_set():
            return INTERRUPTED
        return TIME if time.perf_counter() >= self.deadline else None

    def record(self, log_value: float, log_upper: float, **more: HistoryColumn) -> None:
        """Add an iteration to the history, from its log value and a bound on the optimal one."""
        with np.errstate(over="ignore"):
            value = float(np.exp(log_value))
        self.extend(value=value, efficiency_bound=efficiency(log_value, log_upper), **more)

    def extend(self, **columns: HistoryColumn) -> None:
        """Add one iteration to the history, or several at once with an array for each column."""
        columns["seconds"] = time.perf_counter() - self.started
        self.history.append(columns)
        if self.report is not None:
            try:
                self.report({name: _latest(column) for name, column in columns.items()})
            except KeyboardInterrupt:
                self.interrupt.set()


def _latest(column: HistoryColumn) -> float | str:
    return column[-1] if isinstance(column, list | np.ndarray) else column


class Solver(ABC):
    """A method and its options. Pass one to `Problem.solve` in place of the method's name.

    Each method is a frozen dataclass whose fields are its options. The fields are public. The
    rest is how oedcone drives a solver, and may change.
    """

    exact: ClassVar[bool] = False
    """Whether it finds exact designs, as opposed to approximate ones."""
    reads_in_blocks: ClassVar[bool] = False
    """Whether it reads the regressors in blocks, so that they need not fit in memory."""
    compiles: ClassVar[bool] = False
    """Whether it uses the kernels that Numba compiles at their first use."""
    summary: ClassVar[str] = ""
    """What the method is good for, in the words that `Problem.plan` shows."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The method's name, as `Result.method` shows it."""

    @property
    def kind(self) -> Literal["built-in", "conic"]:
        """Whether oedcone's own algorithms do the work, or a conic solver through cvxpy."""
        return "built-in"

    def refusal(self, program: Program) -> str | None:
        """Why this solver cannot take the program, or None if it can."""
        if self.exact and program.runs is None:
            return "it finds exact designs, and the problem has no `runs`"
        if not self.exact and program.runs is not None:
            return "it finds approximate designs: use it on `problem.relaxed()`"
        entries = sum(
            candidates.size * candidates.responses * candidates.rank
            for candidates, _ in program.terms
        )
        if entries > MAX_IN_MEMORY and not self.reads_in_blocks:
            return f"it would load {entries:.0e} regressors, and the limit is {MAX_IN_MEMORY:.0e}"
        return self._refusal(program)

    def _refusal(self, program: Program) -> str | None:
        """The reasons for a refusal that are particular to the method."""
        return None

    @abstractmethod
    def run(self, program: Program, control: Control) -> Solution:
        """Solve a program that this solver does not refuse."""

    def resume(self, program: Program, control: Control, start: Array, gap: float) -> Solution:
        """Solve from the weights `start`, whose log value is within about `gap` of the optimum.

        A method that cannot use a warm start ignores it.
        """
        return self.run(program, control)
