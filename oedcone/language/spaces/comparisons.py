"""Look inside a condition, for the places where it may change.

A condition only says yes or no, so no sample of points can reveal that it holds at one isolated
point. Its parts can. The comparison `x**2 == 2` has the *gap* x² − 2, a continuous function whose
roots can be located. And the numbers that a condition mentions, as in `x in [0, 2.5]`, are worth
trying as they stand. Both give only places to try: the condition itself decides on each.
"""

import ast
import contextlib
import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping
from types import CodeType
from typing import NamedTuple

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.language import strings
from oedcone.language.quantities import Quantity

MOST_MENTIONED = 200
"""A longer list of numbers is data for the condition to work with, rather than a list of levels."""

_OPERATORS = {"__lt__", "__le__", "__gt__", "__ge__", "__eq__", "__ne__"}


class Gap(NamedTuple):
    """The left side of a comparison minus its right side, at each point of a table."""

    values: Array
    is_equality: bool


def gaps(quantity: Quantity, table: pd.DataFrame) -> list[Gap]:
    """Give the gap of each comparison between numbers that a string or a function makes."""
    given = quantity.given
    found = []
    with np.errstate(all="ignore"):
        if isinstance(given, str):
            evaluation = strings.Evaluation(table, quantity._variables, {})
            for left, right, is_equality in _comparisons(given):
                # Text cannot be subtracted, and the ordinary evaluation reports any real error.
                with contextlib.suppress(Exception):
                    values = evaluation.value(ast.BinOp(left, ast.Sub(), right))
                    found.append(Gap(np.asarray(values), is_equality))
        elif callable(given):
            found = _observed_gaps(given, table)
    return [gap for gap in found if gap.values.dtype.kind == "f" and gap.values.ndim == 1]


def mentioned_numbers(quantity: Quantity) -> Array:
    """List the constants and the values of the variables in a condition, with both signs."""
    given = quantity.given
    mentioned: list[object] = []
    if isinstance(given, str):
        mentioned = [node.value for node in _nodes(given) if isinstance(node, ast.Constant)]
        mentioned += quantity._variables.values()
    elif inspect.isfunction(given):
        with contextlib.suppress(ValueError):  # A variable of the closure may have been deleted.
            variables = inspect.getclosurevars(given)
            mentioned = [*variables.nonlocals.values(), *variables.globals.values()]
        mentioned += [given.__code__, given.__defaults__]
    numbers = np.array(list(_numbers_in(mentioned)))
    return np.unique([numbers, 0.0 - numbers])


def _numbers_in(thing: object) -> Iterator[float]:
    if isinstance(thing, CodeType):
        thing = thing.co_consts
    elif isinstance(thing, np.ndarray | pd.Series):
        thing = np.ravel(thing)[: MOST_MENTIONED + 1].tolist()
    elif isinstance(thing, Mapping):
        thing = list(thing.values())
    if isinstance(thing, int | float | np.integer | np.floating):
        yield float(thing)
    elif isinstance(thing, list | tuple | set | frozenset | range) and len(thing) <= MOST_MENTIONED:
        for part in thing:
            yield from _numbers_in(part)


def _nodes(source: str) -> list[ast.AST]:
    """List the parts of a string's syntax tree. The bare name of a column need not have one."""
    try:
        return list(ast.walk(strings.parse(source)))
    except (SyntaxError, strings.IsAssignment):
        return []


def _comparisons(source: str) -> Iterator[tuple[ast.expr, ast.expr, bool]]:
    """Give the two sides of each comparison, and whether it is an equality."""
    for node in _nodes(source):
        if isinstance(node, ast.Compare):
            sides = itertools.pairwise([node.left, *node.comparators])
            for operator, (left, right) in zip(node.ops, sides, strict=True):
                for value in right.elts if isinstance(right, ast.List | ast.Tuple) else [right]:
                    yield left, value, isinstance(operator, ast.Eq | ast.In)


def _observed_gaps(function: Callable[..., object], table: pd.DataFrame) -> list[Gap]:
    """Call a function on a table whose columns, and what is computed from them, note their gaps."""
    found: list[Gap] = []

    def note(left: object, right: object, *, is_equality: bool) -> None:
        with contextlib.suppress(TypeError, ValueError):
            found.append(Gap(np.asarray(left) - np.asarray(right), is_equality))

    def noting(name: str) -> Callable[[pd.Series, object], object]:
        def compare(column: pd.Series, other: object) -> object:
            note(column, other, is_equality=name == "__eq__")
            return getattr(pd.Series, name)(column, other)

        return compare

    def numpy_function(
        _: object,
        called: Callable[..., object],
        types: object,
        args: tuple[object, ...],
        kwargs: dict[str, object],
    ) -> object:
        if called is np.isclose:
            note(args[0], args[1], is_equality=True)
        return np.empty(0).__array_function__(called, (), args, kwargs)

    # These are the hooks by which pandas lets a subclass survive its operations.
    itself = {"_constructor": property(type)}
    methods = {name: noting(name) for name in _OPERATORS}
    column = type("Column", (pd.Series,), itself | methods | {"__array_function__": numpy_function})
    frame = type("Table", (pd.DataFrame,), itself | {"_constructor_sliced": column})
    with contextlib.suppress(Exception):  # The ordinary call reports the function's own errors.
        function(frame(table.copy()))
    return found
