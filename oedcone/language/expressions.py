"""Linear expressions in a design's weights, and the constraints that comparing them makes.

An expression is written before the candidates are known, so it is kept as a tree. Its leaves are
`PerCandidate` and `Aggregate`, which users get from `constraints.py`, and each operator adds a node
above them. Given the table of candidates, `_affine` turns the tree into matrix·w + constant.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, Never, NoReturn, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oedcone.core.linalg import Array
from oedcone.display.wording import show, unknown
from oedcone.errors import SpecificationError
from oedcone.language.affine import Affine, Matrix, check_length
from oedcone.language.argument_types import NumbersLike, QuantityLike, SparseMatrix
from oedcone.language.arguments import real_array
from oedcone.language.quantities import Quantity
from oedcone.tracebacks import public_class

if TYPE_CHECKING:
    from scipy import sparse

Sense: TypeAlias = Literal["<=", ">=", "=="]

Unit: TypeAlias = Literal["weights", "runs"]
"""What an expression is measured in: shares of the experiment, or numbers of runs."""

Group = TypeVar("Group", bound=Hashable)
"""The label of a group: a level of the `by=` column, or a tuple of levels of several columns."""

Selection: TypeAlias = slice | Hashable | list[Group] | QuantityLike
"""What can stand in the square brackets after an expression."""


@public_class
@dataclass(frozen=True, eq=False, repr=False)
class Constraint:
    """A condition that a design must meet, such as a budget or a quota.

    Do not construct one yourself. Compare `weights`, `share`, `mean`, `counts`, `count`, `total` or
    `efficiency` with a bound, and pass a list of such comparisons to `Problem`. Python cannot chain
    them, so write `0.1 <= x <= 0.3` as two constraints.

    Attributes
    ----------
    text : str
        The constraint as it was written.
    label : str or None
        The name that `named` gave it, if any.

    Examples
    --------
    >>> import oedcone as oed
    >>> oed.share("dose > 50") <= 0.3
    share('dose > 50') <= 0.3
    """

    text: str
    label: str | None

    @property
    def name(self) -> str:
        """What results and errors call the constraint: its `label`, or else its `text`."""
        return self.label or self.text

    def named(self, name: str) -> Constraint:
        """Give the constraint a name for errors, `Result.shadow_prices` and `Result.violations`.

        Parameters
        ----------
        name : str
            The name, which no other constraint of the same problem may have.

        Returns
        -------
        Constraint
            A copy with that name.

        Raises
        ------
        SpecificationError
            If `name` is empty or is not a string.

        Examples
        --------
        >>> import oedcone as oed
        >>> (oed.mean("cost") <= 24).named("budget")
        budget: mean('cost') <= 24
        """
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


@public_class
@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Constraint):
    """A linear constraint, made by comparing an `Expression` with a bound.

    Attributes
    ----------
    left : Expression
        The expression that is constrained.
    sense : {"<=", ">=", "=="}
        The comparison.
    right : Expression, array or dict
        The bound: another expression, numbers, or a number for each of some groups.
    """

    left: Expression
    sense: Sense
    right: Expression | NDArray[np.float64] | dict[Hashable, float]

    @property
    def difference(self) -> Expression:
        """All that depends on the design: `left`, less `right` if that is an expression too."""
        return self.left - self.right if isinstance(self.right, Expression) else self.left


@public_class
class Expression:
    """A number or a vector that depends linearly on the design, from which to make a constraint.

    Do not construct one yourself. Start from `weights`, `share` or `mean`, which speak of shares of
    the experiment, or from `counts`, `count` or `total`, which speak of numbers of runs. Then:

    - Add and subtract expressions and numbers, and multiply or divide by numbers.
    - Multiply a vector by a dense or sparse matrix with `@`, or add its entries with `sum`.
    - Select entries of a vector in square brackets: by position, by a slice, by a condition on the
      candidates or, for an expression with `by=`, by the labels of groups.
    - Compare with `<=`, `>=` or `==` to get a `Constraint`. The other side is an expression, one
      number for all the entries, a number for each entry, or a dict with a number for some groups.
      An infinite bound leaves its entry free.

    Examples
    --------
    >>> import oedcone as oed
    >>> oed.share("dose == 0") >= 2 * oed.share("dose == 100")
    share('dose == 0') >= 2 * share('dose == 100')
    >>> oed.share(by="site")["north"] - oed.share(by="site")["south"] <= 0.1
    share(by='site')['north'] - share(by='site')['south'] <= 0.1
    """

    # With these two, an array or a table on the left of an operator leaves the operation to us.
    __array_ufunc__ = None
    __pandas_priority__ = 10_000

    __hash__ = None  # type: ignore[assignment]

    def __init__(self, text: str, *operands: Expression) -> None:
        self._text = text
        self._units: frozenset[Unit] = frozenset().union(*(each._units for each in operands))
        # Whether it needs a fixed list of candidates, which a continuous region does not have.
        self._needs_candidate_list: bool = any(each._needs_candidate_list for each in operands)

    def _affine(self, table: pd.DataFrame, runs: float) -> Affine:
        """Give the expression's arrays on these candidates, with counts = runs × weights."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._text

    def _operand_text(self) -> str:
        """Give the text, in parentheses if another operator would need them."""
        return f"({self._text})" if isinstance(self, _Sum) else self._text

    def _compare(self, sense: Sense, bound: object) -> Constraint:
        if isinstance(bound, Expression):
            return Comparison(f"{self} {sense} {bound}", None, self, sense, bound)
        text = f"{self} {sense} {show(bound)}"
        what = f"The right-hand side of {text}"
        is_grouped = isinstance(self, Aggregate) and bool(self.by)
        if isinstance(bound, Mapping) or (isinstance(bound, pd.Series) and is_grouped):
            by_group = {
                group: float(real_array(value, what, infinite=True))
                for group, value in bound.items()
            }
            return Comparison(text, None, self, sense, by_group)
        return Comparison(text, None, self, sense, real_array(bound, what, infinite=True))

    def __le__(self, other: Expression | NumbersLike | Mapping[Group, float]) -> Constraint:
        return self._compare("<=", other)

    def __ge__(self, other: Expression | NumbersLike | Mapping[Group, float]) -> Constraint:
        return self._compare(">=", other)

    def __eq__(  # type: ignore[override]
        self, other: Expression | NumbersLike | Mapping[Group, float]
    ) -> Constraint:
        return self._compare("==", other)

    def __lt__(self, other: Never) -> NoReturn:
        raise SpecificationError(f"Compare {self} with <=, >= or ==, not with <, > or !=.")

    __gt__ = __ne__ = __lt__  # type: ignore[assignment]

    def __add__(self, other: Expression | NumbersLike) -> Expression:
        if isinstance(other, int) and other == 0:  # Python's `sum` starts from this.
            return self
        return _Sum(self, other, "+")

    __radd__ = __add__

    def __sub__(self, other: Expression | NumbersLike) -> Expression:
        return _Sum(self, other, "-")

    def __rsub__(self, other: NumbersLike) -> Expression:
        return (-self).__add__(other)

    def __abs__(self) -> NoReturn:
        raise SpecificationError(f"abs({self}) is not linear. Bound {self} from both sides.")

    def __neg__(self) -> Expression:
        return _Scaled(f"-{self._operand_text()}", self, -1)

    def __mul__(self, other: NumbersLike) -> Expression:
        return _Scaled(f"{show(other)} * {self._operand_text()}", self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: NumbersLike) -> Expression:
        text = f"{self._operand_text()} / {show(other)}"
        with np.errstate(divide="ignore"):  # `_Scaled` refuses the infinity, in the user's terms.
            return _Scaled(text, self, 1 / _coefficients(other, text))

    def __rmatmul__(self, other: NumbersLike | SparseMatrix) -> Expression:
        return _MatrixProduct(f"{show(other)} @ {self._operand_text()}", self, other)

    def __matmul__(self, other: NumbersLike | SparseMatrix) -> Expression:
        transposed = other.T if hasattr(other, "T") else np.asarray(other).T
        return _MatrixProduct(f"{self._operand_text()} @ {show(other)}", self, transposed)

    def __getitem__(self, key: Selection[Group]) -> Expression:
        return _Indexed(self, key)

    def __iter__(self) -> NoReturn:
        # Without this, Python would iterate by `__getitem__` and never stop.
        raise SpecificationError(f"{self} has no length yet. For its sum, write {self}.sum().")

    def sum(self, **_: object) -> Expression:
        """Add up the entries of a vector expression.

        Parameters
        ----------
        **_
            Ignored. They are accepted so that `numpy.sum` works on an expression too.

        Returns
        -------
        Expression
            The sum, which is a single number.

        Examples
        --------
        >>> import oedcone as oed
        >>> oed.weights[[0, 1, 2]].sum() <= 0.5
        weights[[0, 1, 2]].sum() <= 0.5
        """
        return _MatrixProduct(f"{self._operand_text()}.sum()", self, None)


def _coefficients(given: object, text: str) -> Array:
    """Check the constant operand of an operator in the expression `text`."""
    if isinstance(given, Expression):
        raise SpecificationError(f"{text} is not linear in the weights.")
    return real_array(given, f"The coefficients in {text}")


class PerCandidate(Expression):
    """The vector `weights` or `counts`. `doc` is what `help` shows for it."""

    def __init__(self, text: str, unit: Unit, doc: str) -> None:
        super().__init__(text)
        self.__doc__ = doc
        self._units = frozenset([unit])
        self._needs_candidate_list = True

    def _affine(self, table: pd.DataFrame, runs: float) -> Affine:
        from scipy import sparse

        return self._premultiplied(sparse.eye_array(len(table), format="csr"), runs)

    def _premultiplied(self, matrix: Matrix, runs: float) -> Affine:
        """Give the arrays of `matrix @ self`."""
        if "runs" in self._units:
            matrix = matrix * runs
        return Affine(matrix, np.zeros(matrix.shape[0]))


class Aggregate(Expression):
    """A quantity summed over the design, in all or by group: `share`, `mean`, `count` or `total`.

    With the quantity q, this is Σ wᵢqᵢ in weights, and the number of runs times that in runs.
    A condition is the quantity that is 1 where it holds and 0 elsewhere.
    """

    def __init__(
        self, name: Literal["share", "mean", "count", "total"], given: object, by: object
    ) -> None:
        if given is None and by is None and name != "count":
            raise SpecificationError(f"{name}() needs an argument, as in {name}('dose > 50').")
        self.quantity = None if given is None else Quantity(given)
        self.is_condition = name in ("share", "count")
        self.by = _column_list(by)

        arguments = [self.quantity.text] if self.quantity else []
        if self.by:
            arguments.append(f"by={show(by)}")
        super().__init__(f"{name}({', '.join(arguments)})")
        self._units = frozenset(["runs" if name in ("count", "total") else "weights"])
        self._needs_candidate_list = self.quantity is not None and self.quantity.is_array
        if not all(isinstance(column, str) for column in self.by):
            raise SpecificationError(f"In {self}, by= takes a column's name, or a list of names.")

    def _affine(self, table: pd.DataFrame, runs: float) -> Affine:
        scale = float(runs) if "runs" in self._units else 1.0
        coefficients = self._values(table) * scale
        if self.by:
            return self._by_group(table, coefficients)
        return Affine(coefficients[None], np.zeros(1))

    def _values(self, table: pd.DataFrame) -> Array:
        if self.quantity is None:
            return np.ones(len(table))
        self.quantity.check_levels(table)
        return self.quantity.mask(table) if self.is_condition else self.quantity.numbers(table)

    def _by_group(self, table: pd.DataFrame, coefficients: Array) -> Affine:
        """Put each coefficient in its group's row. Groups come in order of first appearance."""
        from scipy import sparse

        for name in self.by:
            if name not in table.columns:
                raise unknown("column", name, list(table.columns), f" for {self}")
        groups = table.groupby(self.by, observed=True, dropna=False, sort=False)
        labels = groups.size().index
        rows, columns = groups.ngroup().to_numpy(), np.arange(len(table))
        matrix = sparse.csr_array((coefficients, (rows, columns)), shape=(len(labels), len(table)))
        return Affine(matrix, np.zeros(len(labels)), labels)


def _column_list(by: object) -> list[Hashable]:
    if by is None:
        return []
    return list(by) if isinstance(by, list | tuple) else [by]


class _Sum(Expression):
    """An expression plus or minus another expression, or plus or minus numbers."""

    right: Expression | Array

    def __init__(self, left: Expression, right: object, operator: Literal["+", "-"]) -> None:
        if isinstance(right, Expression):
            super().__init__(f"{left} {operator} {right._operand_text()}", left, right)
            self.right = right
        else:
            super().__init__(f"{left} {operator} {show(right)}", left)
            self.right = _coefficients(right, self._text)
        self.left = left
        self.sign = 1.0 if operator == "+" else -1.0

    def _affine(self, table: pd.DataFrame, runs: float) -> Affine:
        left = self.left._affine(table, runs)
        if not isinstance(self.right, Expression):
            shift = check_length(self.right, left.length, self._text)
            return left._replace(constant=left.constant + self.sign * shift)
        right = self.right._affine(table, runs)
        if left.labels is not None and right.labels is not None:  # Groups pair up by their labels.
            right = right.take(right.positions(left.labels, str(self.right)))
        labels = right.labels if left.labels is None else left.labels
        length = max(left.length, right.length)
        left, right = left.broadcast(length, self._text), right.broadcast(length, self._text)
        matrix = cast("Matrix", left.matrix + self.sign * right.matrix)
        return Affine(matrix, left.constant + self.sign * right.constant, labels)


class _Scaled(Expression):
    """An expression times a number, or entry by entry times a vector."""

    def __init__(self, text: str, inner: Expression, factor: object) -> None:
        super().__init__(text, inner)
        self.inner = inner
        self.factor = _coefficients(factor, text)

    def _affine(self, table: pd.DataFrame, runs: float) -> Affine:
        from scipy import sparse

        inner = self.inner._affine(table, runs)
        if inner.length == 1:
            inner = inner.broadcast(self.factor.size, self._text)
        factor = check_length(self.factor, inner.length, self._text)
        matrix = cast("Matrix", sparse.diags_array(factor, format="csr") @ inner.matrix)
        return inner._replace(matrix=matrix, constant=factor * inner.constant)


class _MatrixProduct(Expression):
    """A matrix times an expression. None stands for a row of ones, which sums the entries."""

    matrix: Matrix | None

    def __init__(self, text: str, inner: Expression, matrix: object) -> None:
        super().__init__(text, inner)
        self.inner = inner
        if matrix is None:
            self.matrix = None
        elif hasattr(matrix, "tocsr"):
            self.matrix = _sparse_coefficients(cast("sparse.coo_array[np.float64]", matrix), text)
        else:
            self.matrix = np.atleast_2d(_coefficients(matrix, text))

    def _affine(self, table: pd.DataFrame, runs: float) -> Affine:
        if isinstance(self.inner, PerCandidate) and self.matrix is not None:
            # This spares a product with an identity matrix, which may have a million rows.
            self._check_columns(self.matrix, len(table))
            return self.inner._premultiplied(self.matrix, runs)
        inner = self.inner._affine(table, runs)
        matrix = np.ones((1, inner.length)) if self.matrix is None else self.matrix
        self._check_columns(matrix, inner.length)
        return Affine(cast("Matrix", matrix @ inner.matrix), matrix @ inner.constant)

    def _check_columns(self, matrix: Matrix, columns: int) -> None:
        if matrix.ndim != 2 or matrix.shape[1] != columns:
            raise SpecificationError(
                f"In {self}, the matrix has shape {matrix.shape}, but needs {columns:,} columns."
            )


def _sparse_coefficients(given: sparse.coo_array[np.float64], text: str) -> Matrix:
    """Check a sparse matrix or vector of any format, and copy it to a matrix of CSR format."""
    from scipy import sparse

    two_dimensional = given.reshape((-1, given.shape[-1]))
    # SciPy's stubs do not know that the constructor can convert a sparse matrix to another dtype.
    matrix = sparse.csr_array(two_dimensional, dtype=float, copy=True)  # type: ignore[call-overload]
    _coefficients(matrix.data, text)
    return cast("Matrix", matrix)


class _Indexed(Expression):
    """Some entries of an expression: groups by label, or else by position or by a condition."""

    def __init__(self, inner: Expression, key: object) -> None:
        super().__init__(f"{inner._operand_text()}[{show(key)}]", inner)
        self.inner = inner
        self.key = key
        self.condition = None if isinstance(key, slice | numbers.Integral) else Quantity(key)

    def _affine(self, table: pd.DataFrame, runs: float) -> Affine:
        inner = self.inner._affine(table, runs)
        if inner.labels is not None:
            groups = self.key if isinstance(self.key, list) else [self.key]
            return inner.take(inner.positions(groups, str(self.inner)))
        index = self._numpy_index(table)
        try:
            return inner.take(np.atleast_1d(np.arange(inner.length)[index]))
        except IndexError:
            raise SpecificationError(
                f"{self} is out of range: there are {inner.length:,} entries."
            ) from None

    def _numpy_index(self, table: pd.DataFrame) -> int | slice | Array:
        """Give the key as a position, a slice, an array of positions or an array of booleans."""
        if self.condition is None:
            return cast("int | slice", self.key)
        if self.condition.is_array:
            listed = np.asarray(self.condition.given)
            if listed.dtype.kind in "iu" or listed.size == 0:
                return listed
        return self.condition.mask(table)
