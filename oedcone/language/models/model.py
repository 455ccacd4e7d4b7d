"""What every model offers once it has met a space."""

import numbers
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.display.blocks import Displayed
from oedcone.display.wording import candidate, unknown
from oedcone.errors import SpecificationError
from oedcone.language.quantities import Quantity
from oedcone.language.spaces.space import Space


class FittedModel(ABC):
    """A model on one space. Its lists have one entry per scenario of the parameters."""

    parameters: tuple[str, ...]
    terms: dict[str, list[int]]
    factors: tuple[str, ...]
    """The columns that the model reads."""

    categorical: tuple[str, ...] = ()
    """Those that it treats as categories, numbers in C() among them."""

    probabilities: Array = np.ones(1)
    notes: tuple[tuple[str, str], ...] = ()
    """What the display should say of how the model reads the space."""

    @abstractmethod
    def information(self, table: pd.DataFrame) -> list[Any]:
        """F of shape (m, r, n) with Aᵢ = FᵢᵀFᵢ."""

    @abstractmethod
    def predictors(self, table: pd.DataFrame) -> list[Any]:
        """The gradient of the mean response in the parameters, of shape (m, r, n)."""

    def positions(self, name: Any) -> list[int]:
        """The parameters that a parameter's name, a term's name or a position stands for."""
        count = len(self.parameters)
        if isinstance(name, numbers.Integral):
            if not -count <= int(name) < count:
                raise SpecificationError(f"There is no parameter {name}: the model has {count}.")
            return [int(name) % count]
        known = {**self.terms, **{p: [j] for j, p in enumerate(self.parameters)}}

        def plain(text: str) -> list[str]:  # Spaces, backticks and the order of factors are free.
            return sorted(re.sub(r"[\s`]", "", text).split(":"))

        matches = [name] if name in known else [k for k in known if plain(k) == plain(str(name))]
        if not matches:
            raise unknown("parameter or term", name, [k for k in known if k != "1"])
        return known[matches[0]]

    def gradient(self, function: Callable[..., Any]) -> list[Array]:
        """The gradient of a function of the parameters."""
        raise SpecificationError(
            "c(function) needs a model with values for its parameters: GLM, Nonlinear or ODE."
            " For a linear model give a vector, a name or a dict of coefficients."
        )


class Model(Displayed, ABC):
    """The base of `Linear`, `GLM`, `Nonlinear` and `ODE`."""

    @abstractmethod
    def _fit(self, space: Space) -> FittedModel:
        """Learn the space's levels and ranges."""

    @abstractmethod
    def _summary(self) -> str:
        """The model in one line of code."""

    def __repr__(self) -> str:
        return self._summary()


def deviations(variance: Quantity, table: pd.DataFrame) -> Array:
    """The standard deviation at each point."""
    values = variance.numbers(table)
    if (values <= 0).any():
        at = int(np.argmax(values <= 0))
        raise SpecificationError(
            f"The variance must be positive, but is {values[at]:g} at {candidate(table, at)}."
        )
    return np.sqrt(values)
