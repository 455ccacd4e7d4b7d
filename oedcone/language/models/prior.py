"""Values for a model's parameters: a single guess, or a prior of weighted scenarios."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, SupportsFloat, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from oedcone.core.arguments import check_choice, check_count
from oedcone.core.linalg import Array
from oedcone.display.blocks import Block, Displayed, Heading, Table, counted
from oedcone.display.wording import show
from oedcone.errors import SpecificationError
from oedcone.language.argument_types import TableLike
from oedcone.language.arguments import real_array
from oedcone.language.models.distributions import (
    DiscretisationMethod,
    check_scenarios,
    discretise,
    is_distribution,
)
from oedcone.language.spaces.space import as_table
from oedcone.tables.columns import unused_column_name
from oedcone.tracebacks import public_class

DISPLAYED_SCENARIOS = 8
"""A displayed prior shows this many rows, which give an idea of it without filling the screen."""


@public_class
class Prior(Displayed):
    """A prior distribution for the parameters of a `GLM`, a `Nonlinear` model or an `ODE`.

    A prior is a list of *scenarios*, each with a value for every parameter and a probability. Pass
    it as a model's `theta`. The design then maximises the expected logarithm of the criterion's
    value, so the reported value is a weighted geometric mean over the scenarios. With `maximin`,
    it maximises the efficiency in the worst scenario instead. `len(prior)` counts the scenarios.

    Parameters
    ----------
    scenarios : table or dict
        Either a table with a row per scenario and a column per parameter, or a dict that gives
        each parameter a SciPy distribution or a fixed number. The distributions are independent.
        The columns of a table without names are matched to a GLM's parameters by position.
    weights : array_like or str, optional
        For a table: the weight of each row, or the name of the column that holds them. By default
        that is the column "weight", or equal weights if there is none. The weights are scaled to
        sum to 1, and rows of weight 0 are left out.
    method : {"quadrature", "sobol"}, default "quadrature"
        How distributions become scenarios. "quadrature" takes all combinations of a Gauss rule for
        each distribution; one such as `stats.binom`, on a range of at most 1,000 integers, is
        listed in full. "sobol" takes equally weighted quasi-random points, and is the choice for
        many uncertain parameters.
    points : int, optional
        For "quadrature", the number of nodes for each distribution, by default 5. For "sobol", the
        number of scenarios, by default 128.
    seed : int, default 0
        The seed that scrambles the Sobol points.

    Raises
    ------
    SpecificationError
        If a value is not a finite number, or the weights are negative, all 0, of the wrong length
        or given together with distributions.
    UnsupportedError
        If there would be more than 20,000 scenarios.

    Examples
    --------
    >>> import numpy as np
    >>> import oedcone as oed
    >>> from scipy import stats
    >>> len(oed.Prior({"level": stats.norm(10, 1), "rate": stats.uniform(0.1, 0.4)}))
    25

    For exponential decay with a known rate, the best second time is 1/rate. Here the mean rate is
    0.25, and the design measures at the times 0 and 4.

    >>> prior = oed.Prior({"level": [10, 10], "rate": [0.2, 0.4]}, weights=[3, 1])
    >>> model = oed.Nonlinear(lambda time, level, rate: level * np.exp(-rate * time), prior)
    >>> space = oed.Space.grid(time=range(13))
    >>> oed.Problem(space, model, oed.D()).solve().design.table["time"].tolist()
    [0, 4]
    """

    def __init__(
        self,
        scenarios: TableLike | pd.Series | Sequence[float],
        weights: ArrayLike | str | None = None,
        *,
        method: DiscretisationMethod = "quadrature",
        points: int | None = None,
        seed: int = 0,
    ) -> None:
        check_choice("method", method, get_args(DiscretisationMethod))
        if points is not None:
            check_count("points", points, 1)
        check_count("seed", seed)
        if isinstance(scenarios, Mapping) and any(map(is_distribution, scenarios.values())):
            if weights is not None:
                raise SpecificationError("weights go with a table of scenarios, not distributions.")
            table, weights = discretise(scenarios, method, points, seed)
        else:
            table = as_table(scenarios, "The table of scenarios")
            if isinstance(weights, str) or (weights is None and "weight" in table.columns):
                column = weights or "weight"
                if column not in table.columns:
                    raise SpecificationError(f"The table of scenarios has no column {weights!r}.")
                weights = table.pop(column)
        check_scenarios(len(table))
        mass = _checked_weights(weights, len(table))
        self._names = tuple(table.columns)
        columns = [real_array(table[name], f"The prior's {name!r}") for name in self._names]
        possible = mass > 0
        self._values = np.transpose(columns)[possible]
        self._probabilities = mass[possible] / mass.sum()

    @property
    def table(self) -> pd.DataFrame:
        """A table of the scenarios, with a column per parameter and their probabilities.

        The probabilities are in the last column, `weight`, or `weight_` if a parameter has that
        name. The table is a copy.

        Examples
        --------
        >>> import oedcone as oed
        >>> oed.Prior({"rate": [0.2, 0.4]}, weights=[3, 1]).table
           rate  weight
        0   0.2    0.75
        1   0.4    0.25
        """
        table = pd.DataFrame(self._values, columns=self._names, copy=True)
        return table.assign(**{unused_column_name("weight", self._names): self._probabilities})

    def __len__(self) -> int:
        return len(self._probabilities)

    def _blocks(self) -> list[Block]:
        heading = Heading(f"Prior: {counted(len(self), 'scenario')}")
        return [heading, Table(self.table, most=DISPLAYED_SCENARIOS)]


def _checked_weights(weights: ArrayLike | None, count: int) -> Array:
    """Return a non-negative weight for each of `count` scenarios, by default all 1."""
    mass = real_array(np.ones(count) if weights is None else weights, "The prior's weights")
    if mass.shape != (count,) or (mass < 0).any() or not mass.any():
        raise SpecificationError(
            f"The prior needs {count} non-negative weights, not all 0: got {show(mass)}."
        )
    return mass


NamedTheta: TypeAlias = Mapping[str, SupportsFloat] | pd.Series | Prior
"""A model's `theta` with the names of the parameters."""

ThetaLike: TypeAlias = NamedTheta | Sequence[SupportsFloat] | NDArray[np.integer | np.floating]
"""A model's `theta`, by name or in the order of the parameters."""


class Scenarios(NamedTuple):
    """A model's `theta` in one form. A single guess is one scenario of probability 1."""

    names: tuple[str, ...] | None
    """The names of the parameters, or None if they were given by position."""

    values: Array
    """A row for each scenario, and a column for each parameter."""

    probabilities: Array


def read_theta(theta: ThetaLike) -> Scenarios:
    """Check what the user gave as `theta`, and convert it to scenarios."""
    if isinstance(theta, Prior):
        # These are the names that `as_table` gives to columns that have none.
        unnamed = theta._names == tuple(f"x{j}" for j in range(len(theta._names)))
        return Scenarios(None if unnamed else theta._names, theta._values, theta._probabilities)
    names = None
    if isinstance(theta, Mapping | pd.Series):
        names = tuple(str(name) for name, _ in theta.items())
        given = [value for _, value in theta.items()]
        if any(np.asarray(value).ndim or is_distribution(value) for value in given):
            raise SpecificationError(
                "theta takes one number per parameter. For more, use oed.Prior."
            )
        values = real_array(given, "theta")
    else:
        values = real_array(theta, "theta")
    if values.ndim != 1 or len(values) == 0:
        raise SpecificationError(f"theta takes one number per parameter: got {show(theta)}.")
    return Scenarios(names, values[None], np.ones(1))


def describe_theta(theta: ThetaLike) -> str:
    """Abbreviate `theta` for the one-line summary of a model."""
    return f"<{counted(len(theta), 'scenario')}>" if isinstance(theta, Prior) else show(theta)
