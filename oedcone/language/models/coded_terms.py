"""Warn of a term whose meaning changes when its factors are coded to [−1, 1].

Coding a polynomial is the usual practice, and a transform such as bs(x, df=5) adapts to any units.
But a knot, a threshold or a logarithm would silently apply to the coded factor.
"""

import ast
from collections.abc import Callable, Collection, Mapping

import numpy as np

from oedcone.core.linalg import Array
from oedcone.errors import SpecificationWarning
from oedcone.language.models.derivatives import attempt
from oedcone.language.models.term_code import TermCode
from oedcone.tracebacks import warn

POLYNOMIAL_CALLS = ("I", "center", "scale", "standardize", "poly", "np.square", "mean")
"""Functions and methods that turn polynomials into polynomials."""

SAME_SPAN = 1e-8
"""A column lies in a span if it misses it by less than this share of its own variation."""


def check_coded_term(
    code: TermCode,
    column_of: Mapping[str, str],
    ranges: Mapping[str, tuple[float, float]],
    values: Callable[[bool], object],
) -> None:
    """Warn unless coding is harmless. `values` evaluates the term with or without coding."""
    coded = [key for key, name in column_of.items() if ranges.get(name, (-1, 1)) != (-1, 1)]
    if not coded or _is_polynomial(ast.parse(code.source, mode="eval").body, coded):
        return
    if attempt(lambda: _have_same_span(values(True), values(False))) is True:
        return
    name = column_of[coded[0]]
    low, high = ranges[name]
    warn(
        f"With coded=True, {code.label} is computed from {name!r} after its range {low:g} to"
        f" {high:g} is mapped to −1 to 1, which makes it another term. Leave out coded=True, or"
        " compute the term in the original units with Space.assign.",
        SpecificationWarning,
    )


def _is_polynomial(node: ast.expr, coded: Collection[str]) -> bool:
    def is_constant(part: ast.expr) -> bool:
        return not any(isinstance(each, ast.Name) and each.id in coded for each in ast.walk(part))

    match node:
        case ast.Name():
            return True
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
            return _is_polynomial(operand, coded)
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult(), right):
            return _is_polynomial(left, coded) and _is_polynomial(right, coded)
        case ast.BinOp(left, ast.Div(), right) if is_constant(right):
            return _is_polynomial(left, coded)
        case ast.BinOp(base, ast.Pow(), ast.Constant(int() | float() as power)) | ast.Call(
            ast.Attribute(attr="power"), [base, ast.Constant(int() | float() as power)]
        ) if power % 1 == 0:
            return _is_polynomial(base, coded)
        case ast.Call(ast.Attribute(data, method), []) if method in POLYNOMIAL_CALLS:
            return _is_polynomial(data, coded)
        case ast.Call(function, [data, *_]) if ast.unparse(function) in POLYNOMIAL_CALLS:
            return _is_polynomial(data, coded)
    return is_constant(node)


def _have_same_span(first: object, second: object) -> bool:
    """Whether two values of a term, each with an intercept, make the same model."""
    a, b = _centred(first), _centred(second)
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        return False
    return all(
        np.abs(u @ np.linalg.lstsq(u, v)[0] - v).max() <= SAME_SPAN * np.abs(v).max()
        for u, v in ((a, b), (b, a))
    )


def _centred(value: object) -> Array:
    value = getattr(value, "__wrapped__", value)
    columns = np.column_stack(list(value.values())) if isinstance(value, Mapping) else value
    array = np.asarray(columns, dtype=float)
    return np.asarray((array - array.mean(axis=0)).reshape(len(array), -1))
