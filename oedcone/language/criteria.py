"""The criteria as a user declares them; `compiler/criteria.py` turns them into arrays."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array, power_of_two
from oedcone.display.wording import show
from oedcone.errors import SpecificationError
from oedcone.language.arguments import real_array
from oedcone.language.spaces.space import Space
from oedcone.tracebacks import public_class


class Criterion:
    """What makes a design good. Criteria with the same arguments are equal."""

    def _key(self) -> tuple[Any, ...]:
        raise NotImplementedError

    def _parts(self) -> list["Single"]:
        """The simple criteria that it is made of."""
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash((type(self), self._key()))


class Single(Criterion):
    """A function of one information matrix."""

    def _parts(self) -> list["Single"]:
        return [self]

    def _loss(self, log_value: float, k: int) -> float:
        return _exp(-log_value)

    def _level(self, log_value: float, k: int) -> float:
        """The customary scale of the sensitivity: its design mean."""
        return abs(self._loss(log_value, k))


def _exp(x: float) -> float:
    return math.inf if x > 709 else math.exp(x)


def _hashable(given: Any) -> Any:
    if isinstance(given, np.ndarray):
        return given.shape, given.tobytes()
    return tuple(given.items()) if isinstance(given, dict) else given


@public_class
class Phi(Single):
    """Kiefer's matrix mean of order p ≤ 1: A at −1, D at 0, E at −inf.

    The loss is tr V⁻ᵖ for p < 0 and −tr V⁻ᵖ for p > 0, with V = KᵀM⁻K. `of` chooses what to
    estimate: names of parameters or terms, or the n×k matrix K. By default it is everything.
    """

    _p: float
    _rows: tuple[Any, ...]
    _of: tuple[Any, ...] | Array | None

    def __init__(self, p: float, of: Any = None) -> None:
        if isinstance(p, bool) or not isinstance(p, numbers.Real) or not float(p) <= 1:
            raise SpecificationError(f"Phi(p) needs a number p ≤ 1: got {p!r}.")
        self._p, self._of = float(p), None if of is None else _subsystem(of)
        labelled = isinstance(of, pd.DataFrame) and not isinstance(of.index, pd.RangeIndex)
        self._rows = tuple(of.index) if labelled else ()

    def _key(self) -> tuple[Any, ...]:
        return self._p, _hashable(self._of), self._rows

    def __repr__(self) -> str:
        arguments = [show(self._p)] if type(self) is Phi else []
        arguments += [] if self._of is None else [f"of={show(self._of)}"]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _loss(self, log_value: float, k: int) -> float:
        if self._p == 0:
            return -k * log_value
        if self._p == -math.inf:
            return _exp(-log_value)
        return math.copysign(k * _exp(self._p * log_value), -self._p)

    def _level(self, log_value: float, k: int) -> float:
        if self._p == -math.inf:
            return _exp(log_value)
        return k if self._p == 0 else super()._level(log_value, k)


def _subsystem(of: Any) -> tuple[Any, ...] | Array:
    if isinstance(of, str | numbers.Integral):
        return (of,)
    items = list(of) if isinstance(of, Sequence | set) or getattr(of, "ndim", 0) == 1 else None
    if items is not None and all(isinstance(i, str | numbers.Integral) for i in items):
        if not items:
            raise SpecificationError("`of` is empty: name at least one parameter.")
        if len(set(items)) < len(items):
            raise SpecificationError(
                f"of={show(items)} repeats a parameter. For one linear combination, use oed.c."
            )
        return tuple(items)
    matrix = real_array(of, "`of` (names, or the n×k matrix K)")
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or matrix.size == 0 or matrix.shape[1] > len(matrix):
        raise SpecificationError(f"K must be an n×k matrix with k ≤ n: got shape {matrix.shape}.")
    scaled = matrix / power_of_two(np.abs(matrix).max(axis=0))
    scaled = scaled / power_of_two(np.abs(scaled).max(axis=1))[:, None]
    if np.linalg.matrix_rank(scaled, rtol=1e-13) < matrix.shape[1]:
        raise SpecificationError("The columns of K must be linearly independent, and none zero.")
    return matrix


@public_class
class D(Phi):
    """Minimise log det V: the volume of the confidence ellipsoid. `of` is as for `Phi`."""

    def __init__(self, of: Any = None) -> None:
        super().__init__(0.0, of)


@public_class
class A(Phi):
    """Minimise tr V: the sum of the estimates' variances. `of` is as for `Phi`."""

    def __init__(self, of: Any = None) -> None:
        super().__init__(-1.0, of)


@public_class
class E(Phi):
    """Minimise V's largest eigenvalue: the worst unit contrast's variance. `of` is as for `Phi`."""

    def __init__(self, of: Any = None) -> None:
        super().__init__(-math.inf, of)


@public_class
class c(Single):
    """Minimise cᵀM⁻c: the variance of one estimate.

    `target` is the vector c, a parameter's name, a dict of coefficients by name, or a function
    of a nonlinear model's parameters, taken by name, whose gradient is then c.
    """

    def __init__(self, target: Any) -> None:
        if isinstance(target, pd.Series) and not isinstance(target.index, pd.RangeIndex):
            target = target.to_dict()
        if isinstance(target, Mapping):
            values = real_array(list(target.values()), "The coefficients of c")
            target = dict(zip(target, values.tolist(), strict=True))
        elif not (isinstance(target, str) or callable(target)):
            target = real_array(target, "The vector c")
        self._target = target

    def _key(self) -> tuple[Any, ...]:
        return (_hashable(self._target),)

    def __repr__(self) -> str:
        return f"c({show(self._target)})"


@public_class
class PredictionCriterion(Single):
    def __init__(self, over: Any = None) -> None:
        self._over = over if over is None or isinstance(over, Space) else Space(over)

    def _key(self) -> tuple[Any, ...]:
        return (self._over,)

    def __repr__(self) -> str:
        over = "" if self._over is None else f"over=<{self._over._summary()}>"
        return f"{type(self).__name__}({over})"


class I(PredictionCriterion):
    """Minimise the mean prediction variance: over the candidates, or over the space `over`.

    Over a space with intervals, the mean is an integral.
    """


class G(PredictionCriterion):
    """Minimise the largest prediction variance: over the candidates, or over the space `over`."""
