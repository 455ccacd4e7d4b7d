"""What a solver is given and what it hands back."""

import math
import numbers
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from threading import Event
from typing import Any, ClassVar

import numpy as np

from oedcone.core.certificate import efficiency
from oedcone.core.linalg import Array
from oedcone.core.program import Program, Restriction, Witness
from oedcone.errors import SpecificationError

CONVERGED = "converged"
STALLED = "no further progress"
ITERATIONS = "iteration limit"
TIME = "time limit"
INTERRUPTED = "interrupted"

MAX_IN_MEMORY = 5e8


@dataclass(frozen=True, eq=False)
class TreeProof:
    """A finished or abandoned tree search: its log bound, and how to derive that again."""

    log_upper: float
    nodes: int
    replay: Callable[[], float]


@dataclass(frozen=True, eq=False)
class Solution:
    """Weights on the candidates `index`, and a witness. The certificate checks both."""

    index: Array
    weights: Array
    witness: Witness
    stop_reason: str = CONVERGED
    search: TreeProof | None = None

    @classmethod
    def dense(cls, weights: Array, witness: Witness, stop_reason: str = CONVERGED) -> "Solution":
        index = np.flatnonzero(weights > 0)
        return cls(index, weights[index], witness, stop_reason)

    def lifted(self, restriction: Restriction) -> "Solution":
        """This solution of a restriction, as one of the program that it came from."""
        index, weights = restriction.design(self.index, self.weights)
        witness = restriction.witness(self.witness)
        return Solution(index, weights, witness, self.stop_reason, self.search)

    def scattered(self, size: int) -> Array:
        """The weights of all candidates."""
        weights = np.zeros(size)
        weights[self.index] = self.weights
        return weights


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


def check_count(name: str, value: object, least: int = 0) -> None:
    """Refuse an option that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SpecificationError(
            f"{name} must be a whole number of at least {least}: got {value!r}."
        )


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse an option that is none of `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise SpecificationError(f"{name} must be one of {listed}: got {value!r}.")
