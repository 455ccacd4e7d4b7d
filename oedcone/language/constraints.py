"""Linear expressions in the weights, and the constraints that compare them."""

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.display.wording import show, unknown
from oedcone.errors import SpecificationError
from oedcone.language.arguments import real_array
from oedcone.language.quantities import Quantity
from oedcone.tracebacks import public, public_class


class Affine(NamedTuple):
    """matrix·w + constant, with a dense or CSR matrix; `labels` names the rows of a grouping."""

    matrix: Any
    constant: Array
    labels: pd.Index | None = None

    def take(self, rows: Array) -> "Affine":
        labels = None if self.labels is None else self.labels[rows]
        return Affine(self.matrix[rows], self.constant[rows], labels)

    def positions(self, keys: Any, text: str) -> Array:
        """The rows of these groups."""
        if self.labels is None:
            raise SpecificationError(f"{text} has no groups to name: it needs by=.")
        known = {label: j for j, label in enumerate(self.labels)}
        for key in keys:
            if key not in known:
                raise unknown("group", key, list(known), f" in {text}")
        return np.array([known[key] for key in keys], dtype=np.intp)


@public_class
@dataclass(frozen=True, eq=False, repr=False)
class Constraint:
    """A side condition, made by comparing an expression with <=, >= or ==."""

    text: str
    label: str | None

    @property
    def name(self) -> str:
        """The name from `named`, or else the constraint as it was written."""
        return self.label or self.text

    def named(self, name: str) -> "Constraint":
        """The same constraint, under this name in errors and in `shadow_prices`."""
        if not isinstance(name, str) or not name:
            raise SpecificationError(f"A constraint's name is a string: got {name!r}.")
        return replace(self, label=name)

    def __repr__(self) -> str:
        return self.text if self.label is None else f"{self.label}: {self.text}"

    def __bool__(self) -> NoReturn:
        raise SpecificationError(
            "A constraint has no truth value, so Python cannot chain a <= x <= b or join"
            " constraints with `and`. Write two lines:\n    x >= a,\n    x <= b,"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Constraint):
    """left (sense) right, where `right` is an expression, an array or a dict of groups."""

    left: "Expression"
    sense: str
    right: Any

    @property
    def difference(self) -> "Expression":
        return self.left - self.right if isinstance(self.right, Expression) else self.left


@public_class
class Expression:
    """A linear function of the design: `weights`, `share`, `mean` and what is made of them.

    Expressions add, subtract and scale, and compare with <=, >= and ==. A vector expression can
    be indexed, summed with `.sum()`, and multiplied by a matrix from the left.
    """

    __array_ufunc__ = None
    __pandas_priority__ = 10_000
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, text: str, *parts: "Expression") -> None:
        self._text = text
        self._units: frozenset[str] = frozenset().union(*(part._units for part in parts))
        self._listed: bool = any(part._listed for part in parts)

    def _affine(self, table: pd.DataFrame, runs: float) -> Affine:
        """The expression on these candidates, with counts = runs × weights."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._text

    def _operand(self) -> str:
        return f"({self._text})" if isinstance(self, _Sum) else self._text

    def _compare(self, sense: str, other: Any) -> Constraint:
        text = f"{self._text} {sense} {show(other) if not isinstance(other, Expression) else other}"
        what = f"The right-hand side of {text}"
        if isinstance(other, Mapping) or (
            isinstance(other, pd.Series) and isinstance(self, _Total) and self.by
        ):
            other = {k: float(real_array(v, what, infinite=True)) for k, v in other.items()}
        elif not isinstance(other, Expression):
            other = real_array(other, what, infinite=True)
        return Comparison(text, None, self, sense, other)

    def __le__(self, other: Any) -> Constraint:
        return self._compare("<=", other)

    def __ge__(self, other: Any) -> Constraint:
        return self._compare(">=", other)

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return self._compare("==", other)

    def __lt__(self, other: Any) -> NoReturn:
        raise SpecificationError(f"Compare {self} with <=, >= or ==, not with <, > or !=.")

    __gt__ = __ne__ = __lt__

    def __add__(self, other: Any) -> "Expression":
        return self if isinstance(other, int) and other == 0 else _Sum(self, other, "+")

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Expression":
        return _Sum(self, other, "-")

    def __rsub__(self, other: Any) -> "Expression":
        return (-self).__add__(other)

    def __abs__(self) -> NoReturn:
        raise SpecificationError(f"abs({self}) is not linear. Bound {self} from both sides.")

    def __neg__(self) -> "Expression":
        return _Scaled(f"-{self._operand()}", self, -1)

    def __mul__(self, other: Any) -> "Expression":
        return _Scaled(f"{show(other)} * {self._operand()}", self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Expression":
        text = f"{self._operand()} / {show(other)}"
        with np.errstate(divide="ignore"):
            return _Scaled(text, self, 1 / _coefficients(other, text))

    def __rmatmul__(self, other: Any) -> "Expression":
        return _Mapped(f"{show(other)} @ {self._operand()}", self, other)

    def __matmul__(self, other: Any) -> "Expression":
        flipped = other.T if hasattr(other, "T") else np.transpose(other)
        return _Mapped(f"{self._operand()} @ {show(other)}", self, flipped)

    def __getitem__(self, key: Any) -> "Expression":
        return _Picked(self, key)

    def __iter__(self) -> Iterator[Any]:
        raise SpecificationError(f"{self} has no length yet. For its sum, write {self}.sum().")

    def sum(self, **_: Any) -> "Expression":
        """The sum of the entries; `np.sum` works too."""
        return _Mapped(f"{self._operand()}.sum()", self, None)


def _coefficients(given: Any, text: str) -> Array:
    if isinstance(given, Expression):
        raise SpecificationError(f"{text} is not linear in the weights.")
    return real_array(given, f"The coefficients in {text}")


def check_length(values: Array, rows: int, text: str) -> Array:
    """`values` as one number per row."""
    if values.ndim > 1 or values.size not in (1, rows):
        raise SpecificationError(
            f"In {text}, an array of shape {values.shape} meets an expression of length {rows:,}."
        )
    return np.broadcast_to(values, (rows,))


def _stretched(part: Affine, rows: int, text: str) -> Affine:
    check_length(part.constant, rows, text)
    return part if len(part.constant) == rows else part.take(np.zeros(rows, dtype=np.intp))


class _Each(Expression):
    def __init__(self, text: str, unit: str, doc: str) -> None:
        super().__init__(text)
        self.__doc__ = doc
        self._units, self._listed = frozenset([unit]), True

    def _affine(self, table: pd.DataFrame, runs: float) -> Affine:
        from scipy import sparse

        identity = sparse.eye_array(len(table), format="csr")
        return Affine(identity * runs if "runs" in self._units else identity, np.zeros(len(table)))


class _Total(Expression):
    def __init__(self, name: str, given: Any, by: Any) -> None:
        if given is None and by is None and name != "count":
            raise SpecificationError(f"{name}() needs an argument, as in {name}('dose > 50').")
        self.quantity = None if given is None else Quantity(given)
        self.by = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
        arguments = [self.quantity.text] if self.quantity else []
        super().__init__(
            f"{name}({', '.join(arguments + ([f'by={show(by)}'] if self.by else []))})"
        )
        self.is_condition = name in ("share", "count")
        self._units = frozenset(["runs" if name in ("count", "total") else "weights"])
        self._listed = bool(self.quantity and self.quantity.is_listed)
        if not all(isinstance(column, str) for column in self.by):
            raise SpecificationError(f"In {self}, by= takes a column's name, or a list of names.")

    def _affine(self, table: pd.DataFrame, runs: float) -> Affine:
        from scipy import sparse

        values = np.ones(len(table))
        if self.quantity is not None:
            self.quantity.check_levels(table)
            values = (self.quantity.mask if self.is_condition else self.quantity.numbers)(table)
        values = values * float(runs if "runs" in self._units else 1.0)
        if not self.by:
            return Affine(values[None], np.zeros(1))
        for name in self.by:
            if name not in table.columns:
                raise unknown("column", name, list(table.columns), f" for {self}")
        groups = table.groupby(self.by, observed=True, dropna=False, sort=False)
        labels, places = groups.size().index, (groups.ngroup().to_numpy(), np.arange(len(table)))
        matrix = sparse.csr_array((values, places), shape=(len(labels), len(table)))
        return Affine(matrix, np.zeros(len(labels)), labels)


class _Sum(Expression):
    def __init__(self, left: Expression, right: Any, sign: str) -> None:
        both = isinstance(right, Expression)
        text = f"{left} {sign} {right._operand() if both else show(right)}"
        super().__init__(text, left, *([right] if both else []))
        self.left, self.sign = left, 1.0 if sign == "+" else -1.0
        self.right = right if both else _coefficients(right, text)

    def _affine(self, table: pd.DataFrame, runs: float) -> Affine:
        left = self.left._affine(table, runs)
        if not isinstance(self.right, Expression):
            shift = check_length(self.right, len(left.constant), self._text)
            return left._replace(constant=left.constant + self.sign * shift)
        right = self.right._affine(table, runs)
        if left.labels is not None and right.labels is not None:
            right = right.take(right.positions(left.labels, str(self.right)))
        labels = right.labels if left.labels is None else left.labels
        rows = max(len(left.constant), len(right.constant))
        left, right = _stretched(left, rows, self._text), _stretched(right, rows, self._text)
        matrix = left.matrix + self.sign * right.matrix
        return Affine(matrix, left.constant + self.sign * right.constant, labels)


class _Scaled(Expression):
    def __init__(self, text: str, inner: Expression, factor: Any) -> None:
        super().__init__(text, inner)
        self.inner, self.factor = inner, _coefficients(factor, text)

    def _affine(self, table: pd.DataFrame, runs: float) -> Affine:
        from scipy import sparse

        inner = self.inner._affine(table, runs)
        if len(inner.constant) == 1:
            inner = _stretched(inner, self.factor.size, self._text)
        factor = check_length(self.factor, len(inner.constant), self._text)
        matrix = sparse.diags_array(factor, format="csr") @ inner.matrix
        return inner._replace(matrix=matrix, constant=factor * inner.constant)


class _Mapped(Expression):
    def __init__(self, text: str, inner: Expression, matrix: Any) -> None:
        super().__init__(text, inner)
        self.inner, self.matrix = inner, matrix
        if hasattr(matrix, "tocsr"):
            from scipy import sparse

            self.matrix = sparse.csr_array(
                matrix.reshape(-1, matrix.shape[-1]), dtype=float, copy=True
            )
            _coefficients(self.matrix.data, text)
        elif matrix is not None:
            self.matrix = np.atleast_2d(_coefficients(matrix, text))

    def _affine(self, table: pd.DataFrame, runs: float) -> Affine:
        direct = isinstance(self.inner, _Each) and self.matrix is not None
        inner = None if direct else self.inner._affine(table, runs)
        rows = len(table) if inner is None else len(inner.constant)
        matrix = np.ones((1, rows)) if self.matrix is None else self.matrix
        if matrix.ndim != 2 or matrix.shape[1] != rows:
            raise SpecificationError(
                f"In {self}, the matrix has shape {matrix.shape}, but needs {rows:,} columns."
            )
        if inner is None:  # Spares a product with an identity of a million rows.
            return Affine(
                matrix * runs if "runs" in self._units else matrix, np.zeros(matrix.shape[0])
            )
        return Affine(matrix @ inner.matrix, matrix @ inner.constant)


class _Picked(Expression):
    def __init__(self, inner: Expression, key: Any) -> None:
        super().__init__(f"{inner._operand()}[{show(key)}]", inner)
        self.inner, self.key = inner, key
        self.condition = None if isinstance(key, slice | numbers.Integral) else Quantity(key)

    def _affine(self, table: pd.DataFrame, runs: float) -> Affine:
        inner, key = self.inner._affine(table, runs), self.key
        if inner.labels is not None:
            return inner.take(
                inner.positions(key if isinstance(key, list) else [key], str(self.inner))
            )
        if self.condition is not None:
            key = self.condition.given
            if not (self.condition.is_listed and (key.dtype.kind in "iu" or key.size == 0)):
                key = self.condition.mask(table)
        try:
            return inner.take(np.atleast_1d(np.arange(len(inner.constant))[key]))
        except IndexError:
            raise SpecificationError(
                f"{self} is out of range: there are {len(inner.constant):,} entries."
            ) from None


weights: Expression = _Each("weights", "weights", "The vector w, as in `weights <= 0.1`.")
counts: Expression = _Each("counts", "runs", "The runs at each candidate, as in `counts <= 1`.")


@public
def share(condition: Any = None, *, by: Any = None) -> Expression:
    """The total weight of the candidates that meet `condition`; with `by`, one total per group.

    A grouped share compares with one number for all groups, or with a dict for some of them.
    """
    return _Total("share", condition, by)


@public
def mean(quantity: Any) -> Expression:
    """Σ wᵢqᵢ: the design's mean of a string, an array or a function of the table."""
    return _Total("mean", quantity, None)


@public
def count(condition: Any = None, *, by: Any = None) -> Expression:
    """Like `share`, in runs. With no argument it is the number of runs."""
    return _Total("count", condition, by)


@public
def total(quantity: Any, *, by: Any = None) -> Expression:
    """The sum of a quantity, such as a cost, over all runs; with `by`, one sum per group."""
    return _Total("total", quantity, by)
