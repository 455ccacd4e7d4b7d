"""Branch and bound for exact designs, after Ahipaşaoğlu (2021)."""

import math
import numbers
from dataclasses import dataclass
from functools import partial

from oedcone.core.arguments import check_count
from oedcone.core.program import Program
from oedcone.core.solution import CONVERGED, ITERATIONS, Solution, TreeProof
from oedcone.errors import SpecificationError
from oedcone.solvers.base import Control, Solver
from oedcone.solvers.exact.incumbent import Incumbent
from oedcone.solvers.exact.kl_exchange import Exchanges
from oedcone.solvers.exact.rounding import round_relaxation
from oedcone.solvers.exact.tree import Tree
from oedcone.tracebacks import public_class

UNFINISHED = "work budget spent"


@public_class
@dataclass(frozen=True)
class BranchAndBound(Solver):
    """Split the counts' ranges until no part's certified bound beats the best design.

    It starts from the rounded relaxation and, if `heuristic`, takes turns with `KLExchange`.
    `work` is a budget in operations, scaled to about a second per unit: unlike `time_limit`, it
    gives the same design on every run. It counts only where there is no `time_limit`. `max_nodes`
    limits the nodes, and `memory` the bytes of open ones.
    """

    exact = True
    compiles = True
    merit = "proves the best exact design, given the time"

    work: float | None = None
    max_nodes: int | None = None
    heuristic: bool = True
    memory: int = 500_000_000

    def __post_init__(self) -> None:
        check_count("memory", self.memory)
        if self.max_nodes is not None:
            check_count("max_nodes", self.max_nodes)
        if self.work is not None and not (isinstance(self.work, numbers.Real) and self.work >= 0):
            raise SpecificationError(f"work must be a number of at least 0: got {self.work!r}.")

    @property
    def name(self) -> str:
        return "branch-and-bound"

    def run(self, program: Program, control: Control) -> Solution:
        incumbent = Incumbent(program, control)
        round_relaxation(incumbent)
        control.record(incumbent.log_value, incumbent.log_upper, nodes=0, open_nodes=0)
        exchanges = Exchanges(incumbent)
        for _ in range(3 * self.heuristic):
            if not (incumbent.is_optimal(incumbent.log_upper) or control.halted()):
                exchanges.start()
        if incumbent.is_optimal(incumbent.log_upper) or control.halted():
            control.record(incumbent.log_value, incumbent.log_upper, nodes=0, open_nodes=0)
            return incumbent.solution(control.halted() or CONVERGED)
        tree = Tree(incumbent, self.memory)
        budget = math.inf if self.work is None or math.isfinite(control.deadline) else self.work
        most, due, noted = (
            math.inf if self.max_nodes is None else self.max_nodes,
            0.0,
            incumbent.log_value,
        )
        reason = None
        while not reason:
            spent = tree.work + exchanges.work
            if self.heuristic and exchanges.work < _heuristic_share(tree) * tree.work:
                exchanges.start()
            elif tree.nodes < most:
                tree.step()
            reason = CONVERGED if tree.finished else control.halted()
            reason = reason or (
                UNFINISHED if spent >= budget else ITERATIONS if tree.nodes >= most else None
            )
            if reason or spent >= due or incumbent.log_value > noted:
                due, noted = spent + min(0.1, 2e-4 + spent / 20), incumbent.log_value
                bound = min(tree.log_upper, incumbent.log_upper)
                control.record(
                    incumbent.log_value, bound, nodes=tree.nodes, open_nodes=tree.open_nodes
                )
        # Leaves may be skipped for a gain within 1e-12, which the bound must cover.
        replay = partial(_replay, incumbent, self.memory, tree.cutoffs, tree.nodes)
        return incumbent.solution(reason, TreeProof(tree.log_upper + 2e-12, tree.nodes, replay))


def _heuristic_share(tree: Tree) -> float:
    """The exchanges' work per unit of the tree's: more while the proof looks far away."""
    incumbent = tree.incumbent
    if tree.work < 0.2 or incumbent.log_value == -math.inf:
        return 0.25
    left = (tree.log_upper - incumbent.log_value) / max(
        incumbent.log_upper - incumbent.log_value, 1e-300
    )
    return 4.0 if left > 0.75 else 1.0 if left > 0.5 else 0.1


def _replay(done: Incumbent, memory: float, cutoffs: dict[int, float], nodes: int) -> float:
    incumbent = Incumbent(done.program, Control(done.control.tol))
    incumbent.relaxation = done.relaxation
    assert done.counts is not None
    incumbent.offer(done.counts)
    tree = Tree(incumbent, memory, cutoffs)
    while tree.nodes < nodes and not tree.finished:
        tree.step()
    return tree.log_upper + 2e-12
