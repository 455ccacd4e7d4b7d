"""Replace independent distributions of parameters by finitely many weighted scenarios.

If Q is the quantile function of a distribution, then Q(U) follows it for a uniform U on (0, 1),
and so does Q(Φ(Z)) for a standard normal Z. Nodes for U or Z thus serve any distribution:

- Gauss–Legendre nodes for U, if the distribution is bounded;
- Gauss–Hermite nodes for Z, if it is not, because Q then has a singularity at 0 or 1;
- scrambled Sobol points for all the U at once, whose number need not grow with the parameters.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Literal, Protocol, TypeAlias, TypeGuard, cast

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.errors import SpecificationError, UnsupportedError
from oedcone.language.size_limits import MAX_SCENARIOS

DiscretisationMethod: TypeAlias = Literal["quadrature", "sobol"]

DEFAULT_GAUSS_NODES = 5
"""Exact for polynomials up to degree 9, and six parameters still fit within MAX_SCENARIOS."""

DEFAULT_SOBOL_POINTS = 128
"""A power of two, the sizes at which Sobol points are evenly spread."""

MAX_ATOMS = 1000
"""A discrete distribution with more values is treated as continuous, to limit the scenarios."""

MAX_NORMAL_SCORE = 8
"""Hermite nodes are clipped to this. A little further out Φ rounds to 1, where Q is infinite."""


class Distribution(Protocol):
    """A SciPy distribution: a classic one, with `ppf`, or a newer one, with `icdf`."""

    def support(self) -> tuple[float, float]: ...


def is_distribution(given: object) -> TypeGuard[Distribution]:
    """Whether this has a quantile function, under either of SciPy's names for it."""
    return bool(_quantile_function(given))


def check_scenarios(count: float) -> None:
    """Refuse a prior with too many scenarios."""
    if count > MAX_SCENARIOS:
        raise UnsupportedError(
            f"The prior would have {count:,.0f} scenarios, and the limit is {MAX_SCENARIOS:,}."
            " Use method='sobol' with a few hundred points."
        )


def discretise(
    given: Mapping[str, object], method: DiscretisationMethod, points: int | None, seed: int
) -> tuple[pd.DataFrame, Array]:
    """Turn distributions and fixed numbers into a table of scenarios and their relative weights."""
    uncertain = {name: value for name, value in given.items() if is_distribution(value)}
    distributions = list(uncertain.values())
    if method == "sobol":
        values, weights = _sobol_points(distributions, points or DEFAULT_SOBOL_POINTS, seed)
    else:
        values, weights = _product_rule(distributions, points or DEFAULT_GAUSS_NODES)
    for name in given.keys() - uncertain.keys():
        if np.asarray(given[name]).ndim:
            raise SpecificationError(f"Beside distributions, {name!r} must be a single number.")
    columns = dict(zip(uncertain, values.T, strict=True))
    return pd.DataFrame({**given, **columns}), weights


def _quantile_function(given: object) -> Callable[[Array], Array]:
    found = getattr(given, "ppf", None) or getattr(given, "icdf", None)
    return cast("Callable[[Array], Array]", found)


def _sobol_points(distributions: list[Distribution], count: int, seed: int) -> tuple[Array, Array]:
    """Return `count` quasi-random scenarios, as rows, and their equal weights."""
    from scipy.stats import qmc

    check_scenarios(count)
    # SciPy warns unless a power of two is drawn.
    exponent = math.ceil(math.log2(count))
    uniform = qmc.Sobol(len(distributions), rng=seed).random_base2(exponent)[:count]
    columns = [
        _quantile_function(distribution)(column)
        for distribution, column in zip(distributions, uniform.T, strict=True)
    ]
    return np.transpose(columns), np.ones(count)


def _product_rule(distributions: list[Distribution], points: int) -> tuple[Array, Array]:
    """Return all combinations of the nodes of each distribution, as rows, and their weights."""
    check_scenarios(float(points) ** len(distributions))
    rules = [_gauss_rule(distribution, points) for distribution in distributions]
    nodes, weights = zip(*rules, strict=True)
    check_scenarios(math.prod(map(len, nodes)))  # A discrete distribution may have more nodes.
    values = np.array(list(itertools.product(*nodes)))
    return values, np.array(list(itertools.product(*weights))).prod(axis=1)


def _gauss_rule(distribution: Distribution, points: int) -> tuple[Array, Array]:
    """Return nodes and relative weights for one distribution. A discrete one gives its values."""
    from scipy.special import ndtr

    low, high = map(float, distribution.support())
    if hasattr(distribution, "pmf") and not hasattr(distribution, "pdf") and high - low < MAX_ATOMS:
        atoms = np.arange(low, high + 1)
        return atoms, distribution.pmf(atoms)
    quantile = _quantile_function(distribution)
    if math.isfinite(high - low):
        nodes, weights = np.polynomial.legendre.leggauss(points)
        return quantile((nodes + 1) / 2), weights
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return quantile(ndtr(np.clip(nodes, -MAX_NORMAL_SCORE, MAX_NORMAL_SCORE))), weights
