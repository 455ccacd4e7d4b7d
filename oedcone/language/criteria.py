"""The criteria as a user declares them, and what each means on a model."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from oedcone.compiler.experiment import Experiment
from oedcone.core.information_function import InformationFunction
from oedcone.core.kiefer import Kiefer
from oedcone.core.linalg import EPS, Array, compress, graded_svd, pivots, power_of_two
from oedcone.core.regressors import blocks
from oedcone.core.worst_variance import WorstVariance
from oedcone.display.wording import real_array, show
from oedcone.errors import SpecificationError
from oedcone.language.size_limits import check_regressors
from oedcone.language.spaces.space import Space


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


class Single(Criterion, ABC):
    """A function of one information matrix."""

    def _parts(self) -> list["Single"]:
        return [self]

    @abstractmethod
    def _functions(self, experiment: Experiment, scenario: int) -> Array:
        """Rows that span the linear functions of the parameters that must be estimable."""

    @abstractmethod
    def _core(self, experiment: Experiment, scenario: int, log_gain: float) -> InformationFunction:
        """The criterion in whitened coordinates, for M scaled by exp(log_gain)."""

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

    def _functions(self, experiment: Experiment, scenario: int) -> Array:
        fitted, of = experiment.fitted, self._of
        n = len(fitted.parameters)
        if of is None:
            return np.eye(n)
        if isinstance(of, tuple):
            chosen = dict.fromkeys(j for name in of for j in fitted.positions(name))
            if not chosen:
                raise SpecificationError(f"The terms in {self} have no parameters.")
            return np.eye(n)[list(chosen)]
        if self._rows:
            rows = [j for name in self._rows for j in fitted.positions(name)]
            if len(set(rows)) != len(of):
                raise SpecificationError("Each row of K must be labelled with its own parameter.")
            return np.asarray(of.T @ np.eye(n)[rows])
        if len(of) != n:
            raise SpecificationError(
                f"K must have a row for each of the {n} parameters: got shape {of.shape}."
            )
        return np.asarray(of.T)

    def _core(self, experiment: Experiment, scenario: int, log_gain: float) -> InformationFunction:
        functions = self._functions(experiment, scenario)
        target = experiment.basis(scenario).whiten(functions).T
        noise = EPS if isinstance(self._of, np.ndarray) else 0.0
        return Kiefer.of(self._p, target, log_gain, noise)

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


class D(Phi):
    """Minimise log det V: the volume of the confidence ellipsoid. `of` is as for `Phi`."""

    def __init__(self, of: Any = None) -> None:
        super().__init__(0.0, of)


class A(Phi):
    """Minimise tr V: the sum of the estimates' variances. `of` is as for `Phi`."""

    def __init__(self, of: Any = None) -> None:
        super().__init__(-1.0, of)


class E(Phi):
    """Minimise V's largest eigenvalue: the worst unit contrast's variance. `of` is as for `Phi`."""

    def __init__(self, of: Any = None) -> None:
        super().__init__(-math.inf, of)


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

    def _functions(self, experiment: Experiment, scenario: int) -> Array:
        fitted, target = experiment.fitted, self._target
        vector = np.zeros(len(fitted.parameters))
        if callable(target):
            vector = experiment.gradient(target)[scenario]
        elif isinstance(target, np.ndarray):
            if target.shape not in (vector.shape, (len(vector), 1)):
                raise SpecificationError(
                    f"c needs one number for each of the {len(vector)} parameters"
                    f" ({', '.join(fitted.parameters[:12])}): got shape {target.shape}."
                )
            vector = target.ravel()
        else:
            for name, value in ({target: 1.0} if isinstance(target, str) else target).items():
                if len(at := fitted.positions(name)) != 1:
                    raise SpecificationError(
                        f"The term {name!r} has {len(at)} parameters. Name one of"
                        f" {[fitted.parameters[j] for j in at]}, or use A(of=[{name!r}])."
                    )
                vector[at[0]] += value
        if not vector.any():
            raise SpecificationError(f"{self} is zero: there is nothing to estimate.")
        return vector[None]

    def _core(self, experiment: Experiment, scenario: int, log_gain: float) -> InformationFunction:
        target = experiment.basis(scenario).whiten(self._functions(experiment, scenario)).T
        return Kiefer.of(-1.0, target, log_gain)


class _Prediction(Single):
    def __init__(self, over: Any = None) -> None:
        self._over = over if over is None or isinstance(over, Space) else Space(over)

    def _key(self) -> tuple[Any, ...]:
        return (self._over,)

    def __repr__(self) -> str:
        over = "" if self._over is None else f"over=<{self._over._summary()}>"
        return f"{type(self).__name__}({over})"

    def _functions(self, experiment: Experiment, scenario: int) -> Array:
        rows, _ = experiment.predictions(self._over, isinstance(self, I))[scenario]
        if self._over is None and rows.size == len(experiment):  # The whitening sample spans them.
            roots = [rows.take(experiment.candidates[scenario].sample).reshape(-1, rows.width)]
        else:
            roots = rows.map(lambda chunk, _: np.vstack([_distinct(b) for _, b in blocks(chunk)]))
        functions = _distinct(np.vstack(roots))
        if not functions.any():
            raise SpecificationError(f"Every prediction in {self} is zero, whatever the design.")
        return functions


def _distinct(rows: Array) -> Array:
    """A few of the rows that span them all. Unlike a QR factor, these carry no rounding."""
    return np.asarray(
        rows[pivots((rows / power_of_two(np.abs(rows).max(axis=0))).T)[: rows.shape[1]]]
    )


class I(_Prediction):
    """Minimise the mean prediction variance: over the candidates, or over the space `over`.

    Over a space with intervals, the mean is an integral.
    """

    def _core(self, experiment: Experiment, scenario: int, log_gain: float) -> InformationFunction:
        (rows, mass), basis = (
            experiment.predictions(self._over, True)[scenario],
            experiment.basis(scenario),
        )

        def root(chunk: Array, start: int) -> Array:
            parts = []
            for place, block in blocks(chunk):
                white = basis.whiten(block)
                if mass is not None:
                    white *= np.sqrt(np.repeat(mass[start:][place] * rows.size, rows.responses))[
                        :, None
                    ]
                parts.append(compress(white))
            return compress(np.vstack(parts))

        moments = compress(np.vstack(rows.map(root))) / math.sqrt(rows.size)
        span, sizes, _ = graded_svd(moments.T)
        kept = sizes > 1e-10 * sizes[0]
        return Kiefer.of(-1.0, span[:, kept] * sizes[kept], log_gain - math.log(kept.sum()))


class G(_Prediction):
    """Minimise the largest prediction variance: over the candidates, or over the space `over`."""

    def _core(self, experiment: Experiment, scenario: int, log_gain: float) -> InformationFunction:
        rows, _ = experiment.predictions(self._over, False)[scenario]
        check_regressors(rows.size, 4 * rows.responses * rows.width)
        points = experiment.basis(scenario).whiten(rows.take(np.arange(rows.size)))
        return WorstVariance.of(points, log_gain)
