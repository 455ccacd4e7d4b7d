"""Replace independent distributions of parameters by finitely many weighted scenarios.

The scenarios are either all combinations of a rule for each law (see laws.py), or scrambled Sobol
points, whose number need not grow with the parameters. Whether they are enough depends on the
model, so a `Discretisation` can also give a finer one to be checked against.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from oedcone.core.linalg import Array
from oedcone.errors import SpecificationError, UnsupportedError
from oedcone.language.arguments import real_array
from oedcone.language.models.laws import Law, Rule, is_distribution, read_law
from oedcone.language.size_limits import MAX_SCENARIOS

DiscretisationMethod: TypeAlias = Literal["quadrature", "sobol"]

DEFAULT_POINTS: dict[DiscretisationMethod, int] = {"quadrature": 5, "sobol": 128}
"""Five nodes are exact up to degree 9, and six parameters still fit within MAX_SCENARIOS. Sobol
points are evenly spread at powers of two."""

MAX_TRIMMED_ATOMS = 50
"""A discrete law on a wide range is listed if it has no more atoms than this, tails aside."""

NODE_GROWTH = 1.6
"""A finer rule has this many times the nodes of each law. A single law can afford twice as many.
Sobol points are doubled, and drawn afresh so that the two rules do not share an error."""

MAX_FINER_SCENARIOS = 2048
"""In place of a larger rule, a check takes this many fresh Sobol points."""

NEGLIGIBLE_MASS = 1e-5
"""A finer rule leaves out its least likely scenarios up to this total. They lie far in the tails,
where a model is often undefined."""

POINTS_PER_ATOM = 8
RAKING_ROUNDS = 100
"""With this many Sobol points for each atom of a law, the points are weighted so that each atom has
its exact probability. For several such laws the weights are adjusted to each in turn, in rounds."""


def check_scenarios(count: float) -> None:
    """Refuse a prior with too many scenarios."""
    if count > MAX_SCENARIOS:
        raise UnsupportedError(
            f"The prior would have {count:,.0f} scenarios, and the limit is {MAX_SCENARIOS:,}."
            " Use method='sobol' with a few hundred points."
        )


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A law or a fixed number for each parameter, and the way from them to scenarios."""

    parameters: dict[str, Law | float]
    method: DiscretisationMethod
    points: int
    seed: int

    is_default: bool
    """Whether the user left the number of points to us."""

    is_finer: bool = False

    @classmethod
    def of(
        cls,
        given: Mapping[str, object],
        method: DiscretisationMethod,
        points: int | None,
        seed: int,
    ) -> "Discretisation":
        """Check the arguments of a `Prior` of distributions."""
        parameters = {str(name): _law_or_number(name, value) for name, value in given.items()}
        return cls(parameters, method, points or DEFAULT_POINTS[method], seed, points is None)

    @property
    def _laws(self) -> list[Law]:
        return [law for law in self.parameters.values() if isinstance(law, Law)]

    @property
    def approximated(self) -> list[str]:
        """The parameters whose laws the scenarios do not list in full."""
        laws = {name: law for name, law in self.parameters.items() if isinstance(law, Law)}
        if self.method == "sobol":
            return list(laws)
        rules = zip(laws.items(), self._rules(), strict=True)
        return [name for (name, law), (nodes, _) in rules if nodes is not law.values]

    def scenarios(self) -> tuple[Array, Array]:
        """Return a row of values for each scenario, and their probabilities."""
        uncertain, mass = self._sobol_points() if self.method == "sobol" else self._product_rule()
        columns = iter(uncertain.T)
        values = np.transpose(
            [
                next(columns) if isinstance(law, Law) else np.full(len(mass), law)
                for law in self.parameters.values()
            ]
        )
        order = np.argsort(mass)
        least = NEGLIGIBLE_MASS * mass.sum() if self.is_finer else 0.0
        kept = np.sort(order[np.cumsum(mass[order]) > least])
        return values[kept], mass[kept] / mass[kept].sum()

    def finer(self) -> "Discretisation":
        """A rule against which to check this one."""
        if self.method == "sobol":
            finer = replace(self, points=2 * self.points, seed=self.seed + 1, is_finer=True)
            count = finer.points
        else:
            is_single = len(self.approximated) == 1
            points = 2 * self.points + 1 if is_single else math.ceil(NODE_GROWTH * self.points)
            finer = replace(self, points=points, is_finer=True)
            count = math.prod(len(nodes) for nodes, _ in finer._rules())
        if count <= MAX_FINER_SCENARIOS:
            return finer
        return replace(finer, method="sobol", points=MAX_FINER_SCENARIOS, seed=self.seed + 1)

    def _rules(self) -> list[Rule]:
        """A rule for each law. Short discrete ones are listed, if the scenarios then fit."""
        rules = [law.rule(self.points) for law in self._laws]
        with_atoms = [
            (law.values, law.mass) if _is_short(law) else rule
            for law, rule in zip(self._laws, rules, strict=True)
        ]
        fits = math.prod(len(nodes) for nodes, _ in with_atoms) <= MAX_SCENARIOS
        return with_atoms if fits else rules

    def _product_rule(self) -> tuple[Array, Array]:
        """Return all combinations of the nodes of each law, as rows, and their weights."""
        check_scenarios(float(self.points) ** sum(law.scores is not None for law in self._laws))
        nodes, weights = zip(*self._rules(), strict=True)
        check_scenarios(math.prod(map(len, nodes)))
        values = np.array(list(itertools.product(*nodes)))
        return values, np.array(list(itertools.product(*weights))).prod(axis=1)

    def _sobol_points(self) -> tuple[Array, Array]:
        """Return quasi-random scenarios, as rows, and their weights."""
        from scipy.stats import qmc

        count = self.points
        check_scenarios(count)
        # SciPy warns unless a power of two is drawn.
        exponent = math.ceil(math.log2(count))
        uniform = qmc.Sobol(len(self._laws), rng=self.seed).random_base2(exponent)[:count]
        columns, margins = [], []
        for law, column in zip(self._laws, uniform.T, strict=True):
            if law.is_listed and POINTS_PER_ATOM * len(law.values) <= count:
                atom = _atom_of_each_point(law.mass, column)
                columns.append(law.values[atom])
                margins.append((atom, law.mass))
            else:
                columns.append(law.quantile(column))
        weights = np.full(count, 1 / count)
        for _, (atom, mass) in itertools.product(range(RAKING_ROUNDS), margins):
            weights *= mass[atom] / np.bincount(atom, weights)[atom]
        return np.transpose(columns), weights


def _law_or_number(name: str, given: object) -> Law | float:
    if is_distribution(given):
        return read_law(name, given)
    number = real_array(given, f"The prior's {name!r}")
    if number.ndim:
        raise SpecificationError(f"Beside distributions, {name!r} must be a single number.")
    return float(number)


def _is_short(law: Law) -> bool:
    return law.scores is None and len(law.values) <= MAX_TRIMMED_ATOMS


def _atom_of_each_point(mass: Array, uniform: Array) -> Array:
    """Share out the points in the order of `uniform`: one to each atom, and the rest by mass."""
    count, atoms = len(uniform), len(mass)
    ends = np.round(np.cumsum(mass) * count)
    if np.diff(ends, prepend=0).min() < 1:
        ends = np.round(np.cumsum(mass) * (count - atoms)) + np.arange(1, atoms + 1)
    return np.searchsorted(ends, np.argsort(np.argsort(uniform)), side="right")
