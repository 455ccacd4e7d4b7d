"""Uncertain parameters, as weighted scenarios."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from oedcone.core.arguments import check_choice, check_count
from oedcone.core.linalg import Array
from oedcone.display.blocks import Block, Displayed, Heading, Table, counted
from oedcone.display.wording import show
from oedcone.errors import SpecificationError, UnsupportedError
from oedcone.language.arguments import real_array
from oedcone.language.size_limits import MAX_SCENARIOS
from oedcone.language.spaces.space import as_table
from oedcone.tables.columns import own_column
from oedcone.tracebacks import public_class


@public_class
class Prior(Displayed):
    """Pass it as a model's `theta`, and the design maximises the expected log value.

    `scenarios` is a table with a column per parameter; `weights` is then a list or the name of a
    column ("weight" by default, else equal weights). Or it is a dict of independent SciPy
    distributions and fixed numbers. Then `method="quadrature"` takes `points` Gauss nodes per
    distribution (5), and `method="sobol"` takes `points` quasi-random scenarios in all (128),
    scrambled by `seed`.
    """

    def __init__(
        self,
        scenarios: Any,
        weights: Any = None,
        *,
        method: str = "quadrature",
        points: int | None = None,
        seed: int = 0,
    ) -> None:
        check_choice("method", method, ("quadrature", "sobol"))
        check_count("points", 1 if points is None else points, 1)
        check_count("seed", seed)
        if isinstance(scenarios, Mapping) and any(map(_quantile, scenarios.values())):
            if weights is not None:
                raise SpecificationError("weights go with a table of scenarios, not distributions.")
            table, weights = _discretised(scenarios, method, points, seed)
        else:
            table = as_table(scenarios, "The table of scenarios")
            if isinstance(weights, str) or (weights is None and "weight" in table.columns):
                if (weights or "weight") not in table.columns:
                    raise SpecificationError(f"The table of scenarios has no column {weights!r}.")
                weights = table.pop(weights or "weight")
        _check_size(len(table))
        mass = real_array(
            np.ones(len(table)) if weights is None else weights, "The prior's weights"
        )
        if mass.shape != (len(table),) or (mass < 0).any() or not mass.any():
            raise SpecificationError(
                f"The prior needs {len(table)} non-negative weights, not all 0: got {show(mass)}."
            )
        self._names = tuple(table.columns)
        columns = [real_array(table[name], f"The prior's {name!r}") for name in self._names]
        self._values, self._mass = np.transpose(columns)[mass > 0], mass[mass > 0] / mass.sum()

    @property
    def table(self) -> pd.DataFrame:
        """The scenarios, with their `weight`."""
        table = pd.DataFrame(self._values, columns=self._names, copy=True)
        return table.assign(**{own_column("weight", self._names): self._mass})

    def __len__(self) -> int:
        return len(self._mass)

    def _blocks(self) -> list[Block]:
        return [Heading(f"Prior: {counted(len(self), 'scenario')}"), Table(self.table, most=8)]


def scenarios(theta: Any) -> tuple[tuple[str, ...] | None, Array, Array]:
    """The names (None if `theta` has none), a row of values per scenario, and their weights."""
    if isinstance(theta, Prior):
        unnamed = theta._names == tuple(f"x{j}" for j in range(len(theta._names)))
        return (None if unnamed else theta._names), theta._values, theta._mass
    named = isinstance(theta, Mapping | pd.Series)
    given = [value for _, value in theta.items()] if named else theta
    if named and any(np.ndim(value) or _quantile(value) for value in given):
        raise SpecificationError("theta takes one number per parameter. For more, use oed.Prior.")
    values = real_array(given, "theta")
    if values.ndim != 1 or len(values) == 0:
        raise SpecificationError(f"theta takes one number per parameter: got {show(theta)}.")
    return (
        (tuple(str(name) for name, _ in theta.items()) if named else None),
        values[None],
        np.ones(1),
    )


def describe(theta: Any) -> str:
    return f"<{counted(len(theta), 'scenario')}>" if isinstance(theta, Prior) else show(theta)


def _check_size(count: float) -> None:
    if count > MAX_SCENARIOS:
        raise UnsupportedError(
            f"The prior would have {count:,.0f} scenarios, and the limit is {MAX_SCENARIOS:,}."
            " Use method='sobol' with a few hundred points."
        )


def _quantile(given: Any) -> Any:
    return getattr(given, "ppf", None) or getattr(given, "icdf", None)


def _discretised(
    given: Mapping[str, Any], method: str, points: int | None, seed: int
) -> tuple[pd.DataFrame, Array]:
    random = {name: law for name, law in given.items() if _quantile(law)}
    if method == "sobol":
        from scipy.stats import qmc

        _check_size(count := points or 128)
        uniform = qmc.Sobol(len(random), rng=seed).random_base2(math.ceil(math.log2(count)))[:count]
        values = np.transpose(
            [_quantile(law)(u) for law, u in zip(random.values(), uniform.T, strict=True)]
        )
        mass = np.ones(count)
    else:
        _check_size(float(points or 5) ** len(random))
        nodes, masses = zip(*(_gauss(law, points or 5) for law in random.values()), strict=True)
        _check_size(math.prod(map(len, nodes)))
        values = np.array(list(itertools.product(*nodes)))
        mass = np.array(list(itertools.product(*masses))).prod(axis=1)
    columns = dict(zip(random, values.T, strict=True))
    for name in given.keys() - random.keys():
        if np.ndim(given[name]):
            raise SpecificationError(f"Beside distributions, {name!r} must be a single number.")
    return pd.DataFrame({name: columns.get(name, law) for name, law in given.items()}), mass


def _gauss(law: Any, points: int) -> tuple[Array, Array]:
    """A discrete law's atoms; Gauss–Legendre if bounded; else Gauss–Hermite in normal scores."""
    from scipy.special import ndtr

    low, high = map(float, law.support())
    if hasattr(law, "pmf") and not hasattr(law, "pdf") and high - low < 1000:
        atoms = np.arange(low, high + 1)
        return atoms, law.pmf(atoms)
    if math.isfinite(high - low):
        nodes, mass = np.polynomial.legendre.leggauss(points)
        return _quantile(law)((nodes + 1) / 2), mass
    nodes, mass = np.polynomial.hermite_e.hermegauss(points)
    return _quantile(law)(ndtr(np.clip(nodes, -8, 8))), mass
