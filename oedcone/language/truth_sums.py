"""Notice a sum of truth values that was taken for "or" where a count may have been meant.

The operations of `forgiving` take such a sum as a count. Any other code sees the "or" that NumPy
makes of it. That is right for a mask, but doubtful where the code wants numbers, as `astype` does.
"""

import dis
from collections.abc import Callable, Iterator
from types import CodeType

import numpy as np

from oedcone.core.linalg import Array
from oedcone.language.arithmetic import Operand
from oedcone.language.forgiving import Reading


def as_counts() -> Reading:
    """Give the reading in which all code sees a sum of truth values as integers."""
    return Reading(lambda result: result.values if result.is_sum else result.ordinary)


def count_was_lost(gives_the_same: Callable[[Reading], bool | None]) -> bool:
    """Whether the answer would differ if all code saw the counts, and only because they pass 1.

    `gives_the_same` evaluates again, and gives None if that fails. A sum that serves as a mask
    fails as floating-point numbers, or changes the answer even as 0.0 and 1.0.
    """

    def counts(result: Operand) -> Array:
        return result.values.astype(float) if result.is_sum else result.ordinary

    def zeros_and_ones(result: Operand) -> Array:
        return result.ordinary.astype(float) if result.is_sum else result.ordinary

    return gives_the_same(Reading(counts)) is False and bool(
        gives_the_same(Reading(zeros_and_ones))
    )


def compares_plain_sum(function: object, answers: Array) -> bool:
    """Whether a function that added none of our truth values has `… + (b > 0) <= 1` in its code.

    It then added those of NumPy, which do not count. But in a loop or an inner function they may be
    those of Python, which do. There it takes a condition that holds everywhere to show the fault.
    """
    code = getattr(function, "__code__", None)
    if not isinstance(code, CodeType):
        return False
    if answers.dtype.kind == "b" and np.all(answers):
        return any(map(_compares_sum, _with_inner_functions(code)))
    has_loop = any(step.opname == "FOR_ITER" for step in dis.get_instructions(code))
    return not has_loop and _compares_sum(code)


def _with_inner_functions(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner_functions(constant)


def _compares_sum(code: CodeType) -> bool:
    """Whether it adds two comparisons or more, and at once compares the sum with a number."""
    steps = list(dis.get_instructions(code))
    return any(
        term.opname == comparison.opname == "COMPARE_OP"
        and (addition.opname, addition.argrepr) == ("BINARY_OP", "+")
        and limit.opname.startswith("LOAD_")
        and not isinstance(limit.argval, bool)
        and limit.argval != 0
        and any(step.opname == "COMPARE_OP" for step in steps[:start])
        for start, (term, addition, limit, comparison) in enumerate(
            zip(steps, steps[1:], steps[2:], steps[3:], strict=False)
        )
    )
