"""The base class of all solvers, and the tolerance, clock and history that control one solve."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from threading import Event
from typing import Any, ClassVar

import numpy as np

from oedcone.core.certificate import efficiency
from oedcone.core.linalg import Array
from oedcone.core.program import Program
from oedcone.core.solution import INTERRUPTED, TIME, Solution

MAX_IN_MEMORY = 5e8


@dataclass(eq=False)
class Control:
    """One call of `solve`: its tolerance, its budget and its history."""

    tol: float = 1e-6
    seed: int = 0
    deadline: float = math.inf
    report: Callable[[dict[str, Any]], None] | None = None
    interrupt: Event = field(default_factory=Event)
    started: float = field(default_factory=time.perf_counter)
    history: list[dict[str, Any]] = field(default_factory=list)
    steps: int = 0
    """Newton steps so far: a measure of work that does not depend on the machine."""

    def inner(self, tol: float) -> "Control":
        """A run for a subproblem: the same clock, and a history of its own."""
        return Control(tol, self.seed, self.deadline, None, self.interrupt, self.started)

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    def halted(self) -> str | None:
        """Why the solver must return now, if it must."""
        if self.interrupt.is_set():
            return INTERRUPTED
        return TIME if time.perf_counter() >= self.deadline else None

    def record(self, log_value: float, log_upper: float, **more: Any) -> None:
        """Note one iteration: its log value and the bound on the optimum's."""
        with np.errstate(over="ignore"):
            value = float(np.exp(log_value))
        self.extend(value=value, efficiency_bound=efficiency(log_value, log_upper), **more)

    def extend(self, **columns: Any) -> None:
        """Note one iteration, or many with an array per column."""
        columns["seconds"] = time.perf_counter() - self.started
        self.history.append(columns)
        if self.report is not None:
            try:
                self.report({k: v[-1] if np.ndim(v) else v for k, v in columns.items()})
            except KeyboardInterrupt:
                self.interrupt.set()


class Solver(ABC):
    """A method and its options. Pass one to `Problem.solve` in place of the method's name."""

    exact: ClassVar[bool] = False
    streams: ClassVar[bool] = False
    """Whether it can leave the regressors where they are."""
    compiles: ClassVar[bool] = False
    """Whether it uses the compiled kernels."""
    merit: ClassVar[str] = ""
    """What the method is good for, as `plan` says it."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The method's name, as `Result.method` shows it."""

    @property
    def kind(self) -> str:
        """Either "built-in" or "conic"."""
        return "built-in"

    def refusal(self, program: Program) -> str | None:
        """Why this solver cannot take the program, or None if it can."""
        if self.exact and program.runs is None:
            return "it finds exact designs, and the problem has no `runs`"
        if not self.exact and program.runs is not None:
            return "it finds approximate designs: use it on `problem.relaxed()`"
        entries = sum(c.size * c.responses * c.rank for c, _ in program.terms)
        if entries > MAX_IN_MEMORY and not self.streams:
            return f"it would load {entries:.0e} regressors, and the limit is {MAX_IN_MEMORY:.0e}"
        return self._refusal(program)

    def _refusal(self, program: Program) -> str | None:
        return None

    @abstractmethod
    def run(self, program: Program, control: Control) -> Solution:
        """Solve a program that this solver does not refuse. `Program` is not a public type."""

    def resume(self, program: Program, control: Control, start: Array, gap: float) -> Solution:
        """`run`, from weights within about `gap` of the optimum, if the method can use them."""
        return self.run(program, control)
