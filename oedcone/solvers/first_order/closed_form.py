"""Which problems have steps in closed form, and their data as the compiled kernels take it."""

import math
from typing import NamedTuple

import numpy as np

from oedcone.core.kiefer import Kiefer
from oedcone.core.linalg import Array
from oedcone.core.program import Program


def closed_form_criterion(program: Program) -> Kiefer | None:
    """The criterion if the compiled kernels can take its steps; else None.

    Without Numba they take none, as the NumPy steps for any criterion beat their loops in Python.
    """
    criterion = criterion_with_step_formula(program)
    if criterion is None:
        return None
    from oedcone.solvers.jit import CAN_COMPILE

    return criterion if CAN_COMPILE else None


def criterion_with_step_formula(program: Program) -> Kiefer | None:
    """The criterion if it is A, I, c, or D on all parameters, with one response; else None."""
    term = program.single
    if term is None or not isinstance(term.criterion, Kiefer) or term.candidates.responses > 1:
        return None
    criterion = term.criterion
    parameters, of_interest = criterion.span.shape
    is_full_d = criterion.p == 0 and of_interest == parameters
    return criterion if criterion.p == -1 or is_full_d else None


class KernelData(NamedTuple):
    """`F`, `K` and `base` as `kernels` defines them. Add `offset` to a kernel's log values."""

    F: Array
    K: Array
    base: Array
    offset: float

    @classmethod
    def of(cls, criterion: Kiefer, program: Program) -> "KernelData":
        """The data for x in weights, given the program's `closed_form_criterion`."""
        candidates = program.terms[0].candidates
        F = np.array(candidates.dense[:, 0].T, order="C")
        base = candidates.fixed.T @ candidates.fixed
        if criterion.p == 0:
            return cls(F, np.zeros((0, 0)), base, criterion.log_scale)
        # The value under A is 1 over the mean variance, and the kernels sum the variances.
        offset = criterion.log_scale + math.log(len(criterion.sizes))
        return cls(F, np.array(criterion.target.T, order="C"), base, offset)

    def in_counts(self, runs: int) -> "KernelData":
        """The data for x in counts, which sum to `runs`."""
        return self._replace(F=self.F / math.sqrt(runs))
