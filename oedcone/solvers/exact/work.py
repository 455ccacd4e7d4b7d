"""Estimates of the seconds that each part of an exact solve takes, from the sizes involved alone.

Budgets and turns are decided by this work and not by a clock, so a seed gives the same design
however fast or busy the machine is. Each estimate is an overhead for Python, plus a rough cost per
operation. Changing one changes which design a seed gives, but never makes a bound false.
"""

from oedcone.core.program import Program

NODE_SECONDS = 3e-6
"""Discarding a node of the tree."""

LEAF_PER_TERM_SECONDS = 1.5e-4
"""Evaluating a design that the tree has found."""

NEWTON_SETUP_PER_TERM_SECONDS = 2e-4
"""Checking that a node can estimate the target, before Newton's method."""

FAILED_NODE_SECONDS = 5e-3
"""A relaxation that broke down."""

INFEASIBLE_LARGE_NODE_SECONDS = 1e-2
INFEASIBLE_SMALL_NODE_SECONDS = 3e-3
"""The linear programme that shows a node to be infeasible."""

NEWTON_STEP_SECONDS = 3e-4
"""The overhead of one Newton step."""

WORKING_SET_STEPS = 60
"""The Newton steps that a solve by the working set counts as."""

RESTART_SECONDS = 1e-4
"""Beginning a restart of the local search."""

OFFER_PER_TERM_SECONDS = 2e-4
"""Evaluating a design that the local search has found."""

TABU_SETUP_SECONDS = 1e-4
"""Calling the tabu search."""


def compiled_node(operations: float) -> float:
    """Relaxing a node by the compiled exchange, which counts its own operations."""
    return 3e-5 + 1e-9 * operations


def newton_node(node: Program, size: int, steps: int) -> float:
    """Relaxing a node by Newton steps on `size` candidates. Setting up counts as three steps."""
    linear_algebra = 2e-9 * size * size * min(size, node.rank**2) / 8
    return (3 + steps) * len(node.terms) * (NEWTON_STEP_SECONDS + linear_algebra)


def new_pool(program: Program) -> float:
    """Choosing a pool for the local search, which takes a pass over all candidates."""
    terms = len(program.terms)
    return 5e-4 * terms + 1e-9 * program.size * program.rank * (5 + program.rank / 8) * terms


def tabu_step(candidates: int, support: int, parameters: int, *, is_a: bool) -> float:
    """One tabu step: three passes over the candidates per support point, and two per parameter."""
    return 1e-6 + 4e-10 * candidates * (3 * support + 2 * parameters) * (2 if is_a else 1)


def batch(program: Program, exchanges: int) -> float:
    """Evaluating a batch of exchanges in NumPy."""
    return len(program.terms) * (4e-4 + exchanges * (3e-6 + 2e-7 * program.rank**2))
