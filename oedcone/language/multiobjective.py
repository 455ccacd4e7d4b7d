"""Several aims at once: compound and maximin criteria, and floors on an efficiency."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from oedcone.display.wording import show
from oedcone.errors import SpecificationError
from oedcone.language.arguments import real_array
from oedcone.language.constraints import Constraint
from oedcone.language.criteria import Criterion, Single
from oedcone.tracebacks import public, public_class


def check_criterion(given: object, where: str) -> Criterion:
    """`given`, if it is a criterion."""
    if isinstance(given, type) and issubclass(given, Criterion):
        raise SpecificationError(f"Write oed.{given.__name__}(), with parentheses, for {where}.")
    if not isinstance(given, Criterion):
        raise SpecificationError(f"{where} needs a criterion such as oed.D(): got {show(given)}.")
    return given


def _mixable(given: object, where: str) -> Criterion:
    if isinstance(given, Maximin):
        raise SpecificationError(f"maximin cannot stand inside {where}: it must be outermost.")
    return check_criterion(given, where)


class Compound(Criterion):
    """The weighted geometric mean of several criteria's values."""

    def __init__(self, shares: dict[Criterion, float]) -> None:
        self._shares = shares

    def _key(self) -> tuple[Any, ...]:
        return tuple(self._shares.items())

    def _parts(self) -> list[Single]:
        return [part for criterion in self._shares for part in criterion._parts()]

    def __repr__(self) -> str:
        return f"compound({{{', '.join(f'{k}: {v:.4g}' for k, v in self._shares.items())}}})"


class Maximin(Criterion):
    """The least efficiency, over criteria and scenarios."""

    def __init__(self, criteria: tuple[Criterion, ...]) -> None:
        self._criteria = criteria

    def _key(self) -> tuple[Any, ...]:
        return self._criteria

    def _parts(self) -> list[Single]:
        return [part for criterion in self._criteria for part in criterion._parts()]

    def __repr__(self) -> str:
        return f"maximin({', '.join(map(repr, self._criteria))})"


@public
def compound(weights: Mapping[Criterion, float]) -> Criterion:
    """Maximise the weighted geometric mean of the criteria's values; the weights are normalised.

    The same design maximises the weighted geometric mean of their efficiencies.
    """
    if not isinstance(weights, Mapping):
        raise SpecificationError("compound takes a dict, as in {oed.D(): 0.5, oed.A(): 0.5}.")
    values = real_array(list(weights.values()), "The weights of compound")
    if values.ndim != 1 or (values < 0).any() or not values.sum() > 0:
        raise SpecificationError("The weights of compound must be non-negative, and not all zero.")
    pairs = zip(weights, (values / values.sum()).tolist(), strict=True)
    return Compound({_mixable(k, "compound"): share for k, share in pairs if share > 0})


@public
def maximin(*criteria: Any) -> Criterion:
    """Maximise the least efficiency over the criteria and, with a `Prior`, over its scenarios.

    Each efficiency is against that criterion's and scenario's own optimum under the linear
    constraints. The value is the least efficiency.
    """
    listed = len(criteria) == 1 and isinstance(criteria[0], list | tuple)
    checked = [_mixable(k, "maximin") for k in (criteria[0] if listed else criteria)]
    if not checked:
        raise SpecificationError("maximin needs criteria, as in maximin(oed.D(), oed.A()).")
    return Maximin(tuple(dict.fromkeys(checked)))


@dataclass(frozen=True, eq=False, repr=False)
class EfficiencyConstraint(Constraint):
    """efficiency(criterion) >= level."""

    criterion: Criterion
    level: float


@public_class
class Efficiency:
    """A design's efficiency under a criterion, to be bounded from below."""

    __array_ufunc__ = None

    def __init__(self, criterion: Criterion) -> None:
        self._criterion = criterion

    def __repr__(self) -> str:
        return f"efficiency({self._criterion})"

    def __ge__(self, level: Any) -> Constraint:
        if not isinstance(level, numbers.Real) or not 0 < float(level) <= 1:
            raise SpecificationError(
                f"{self} >= x needs a number with 0 < x ≤ 1: got {show(level)}."
            )
        return EfficiencyConstraint(f"{self} >= {show(level)}", None, self._criterion, float(level))

    def __le__(self, level: Any) -> NoReturn:
        raise SpecificationError(f"Only a lower bound keeps the problem convex: write {self} >= x.")

    __lt__ = __gt__ = __eq__ = __le__


@public
def efficiency(criterion: Criterion) -> Efficiency:
    """For the constraint `efficiency(criterion) >= x`.

    The efficiency is against the best approximate design under the linear constraints.
    """
    return Efficiency(_mixable(criterion, "efficiency"))
