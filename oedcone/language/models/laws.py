"""The law of one parameter, held as many weighted values, and its quadrature rules.

A SciPy distribution is read once. A discrete one gives its atoms, the values that it can take. A
continuous one with the quantile function Q is the law of Q(Φ(Z)) for a standard normal Z, and gives
the nodes of a fine rule in the *normal score* Z.

The law's own Gauss rule follows from those values: its n nodes reproduce the moments up to degree
2n − 1. They are the eigenvalues of the tridiagonal matrix that the Lanczos process builds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias, cast

import numpy as np

from oedcone.core.linalg import Array
from oedcone.display.wording import show
from oedcone.errors import SpecificationError, SpecificationWarning
from oedcone.language.models.silence import silenced
from oedcone.tracebacks import warn

Rule: TypeAlias = tuple[Array, Array]
"""Nodes, and their probabilities."""

MAX_ATOMS = 1000
"""A discrete law on a range of up to this many integers is listed in full."""

NEGLIGIBLE_TAIL = 1e-10
"""One on a wider range is cut off where no more than this probability lies beyond."""

MAX_REACH = 1 << 18
HEAVY_TAIL = 1e-3
STRATA = 4096
"""Atoms are sought this far from the median. If they miss more probability than HEAVY_TAIL, the law
is represented by its quantiles at the middles of STRATA equal shares."""

MAX_SCORE = 8.0
"""Normal scores go this far. A little further out Φ rounds to 1, where Q is infinite."""

PANELS, PANEL_NODES = 32, 8
PANEL_TOLERANCE = 1e-9
MAX_SPLITS, MAX_PANELS = 24, 256
"""The fine rule is Legendre's on each of several panels of scores. A panel is halved while that
changes the mean by more than PANEL_TOLERANCE of the law's spread, as between a mixture's modes."""

MAX_GAUSS_NODES = 40
WIDEST_EVEN_SCORE = 6.0
"""The fine rule fixes no Gauss rule with more nodes. A longer rule takes Legendre's nodes in
probability on a bounded range, and otherwise evenly spaced scores out to WIDEST_EVEN_SCORE."""

TAIL_MOMENT, TAIL_MASS, TAIL_SHARE = 10, 1e-9, 0.1
"""A law has heavy tails if its outermost TAIL_MASS gives more than TAIL_SHARE of this moment. Its
Gauss rule would not exist, or would spend the nodes on values that hardly ever occur."""

LOG_SKEWNESS_SHARE = 0.1
"""A rule is made for the logarithm if that has less than this share of the law's own skewness."""


class Distribution(Protocol):
    """A SciPy distribution: a classic one, with `ppf`, or a newer one, with `icdf`."""

    def support(self) -> tuple[float, float]: ...


def is_distribution(given: object) -> bool:
    """Whether this has quantiles or random values, under any of SciPy's names for them."""
    return callable(_method(given, "ppf", "icdf", "rvs"))


def _method(given: object, *names: str) -> Callable[[Array], Array]:
    """The first of these methods that the distribution has, or None."""
    found = next((getattr(given, name) for name in names if hasattr(given, name)), None)
    return cast("Callable[[Array], Array]", found)


@dataclass(frozen=True, eq=False)
class Law:
    """Increasing `values` with their probabilities, which stand for a distribution."""

    values: Array
    mass: Array
    low: float
    high: float

    scores: Array | None = None
    """The normal score of each value, or None for a discrete law."""

    is_listed: bool = False
    """Whether the values are few enough to be scenarios as they are."""

    def quantile(self, probabilities: Array) -> Array:
        """The values below which the law has these probabilities."""
        from scipy.special import ndtri

        if self.scores is not None:
            return self._at_scores(ndtri(probabilities))
        return np.asarray(self.values[np.searchsorted(np.cumsum(self.mass)[:-1], probabilities)])

    def rule(self, count: int) -> Rule:
        """A rule of `count` nodes. A discrete law gives up to twice as many, all of them atoms."""
        if self.is_listed or (self.scores is None and len(self.values) <= 2 * count):
            return self.values, self.mass
        origin = self._origin_of_logarithm()
        if self.scores is None:
            return self._on_atoms(*self._gauss_rule(count, origin))
        if count > MAX_GAUSS_NODES:
            return self._long_rule(count)
        if origin is None and _has_heavy_tails(self.values, self.mass):
            scores, weights = np.polynomial.hermite_e.hermegauss(count)
            return self._at_scores(scores), weights / weights.sum()
        return self._gauss_rule(count, origin)

    def _origin_of_logarithm(self) -> float | None:
        """The a for which log(x − a) suits a Gauss rule better than x, as for a lognormal law."""
        if self.scores is None:
            return self.values[0] - 1 if _has_heavy_tails(self.values, self.mass) else None
        skewness = abs(self.mass @ _standardised(self.values, self.mass) ** 3)
        for origin in (0.0, self.low):
            if -math.inf < origin <= self.low:
                logs, mass = self._logarithms(origin)
                log_skewness = abs(mass @ _standardised(logs, mass) ** 3)
                if log_skewness < LOG_SKEWNESS_SHARE * skewness:
                    return origin
        return None

    def _logarithms(self, origin: float) -> Rule:
        is_above = self.values > origin  # The least values may have been rounded to the origin.
        return np.log(self.values[is_above] - origin), self.mass[is_above]

    def _gauss_rule(self, count: int, origin: float | None) -> Rule:
        if origin is None:
            return _gauss_rule(self.values, self.mass, count)
        nodes, weights = _gauss_rule(*self._logarithms(origin), count)
        return origin + np.exp(nodes), weights

    def _long_rule(self, count: int) -> Rule:
        from scipy.special import roots_legendre

        if math.isfinite(self.high - self.low):
            nodes, weights = roots_legendre(count)
            return self.quantile((nodes + 1) / 2), weights / 2
        scores = np.linspace(-WIDEST_EVEN_SCORE, WIDEST_EVEN_SCORE, count)
        density = np.exp(-(scores**2) / 2)
        return self._at_scores(scores), density / density.sum()

    def _at_scores(self, scores: Array) -> Array:
        from scipy.interpolate import PchipInterpolator

        assert self.scores is not None
        inside = np.clip(scores, self.scores[0], self.scores[-1])
        return np.asarray(PchipInterpolator(self.scores, self.values)(inside))

    def _on_atoms(self, nodes: Array, weights: Array) -> Rule:
        """Share each node between the integers on its two sides, in a way that keeps the mean."""
        steps = np.clip(nodes, self.values[0], self.values[-1]) - self.values[0]
        below, excess = np.divmod(steps, 1)
        atoms, which = np.unique(np.concatenate([below, below + 1]), return_inverse=True)
        mass = np.bincount(which, np.concatenate([weights * (1 - excess), weights * excess]))
        return self.values[0] + atoms[mass > 0], mass[mass > 0]


def _standardised(values: Array, mass: Array) -> Array:
    centred = values - mass @ values
    centred = centred / (np.abs(centred).max() or 1.0)
    return np.asarray(centred / (math.sqrt(mass @ centred**2) or 1.0))


def _has_heavy_tails(values: Array, mass: Array) -> bool:
    terms = mass * np.abs(_standardised(values, mass)) ** TAIL_MOMENT
    beyond = np.minimum(np.cumsum(mass), np.cumsum(mass[::-1])[::-1])
    return bool(terms[beyond < TAIL_MASS].sum() > TAIL_SHARE * terms.sum())


def _gauss_rule(values: Array, mass: Array, count: int) -> Rule:
    """The Gauss rule of weighted values, by the Lanczos process with full orthogonalisation."""
    if np.ptp(values) == 0:
        return np.full(count, values[0]), np.full(count, 1 / count)
    mean = mass @ values / mass.sum()
    centred = values - mean
    basis = np.sqrt(mass / mass.sum())[None]
    for _ in range(count - 1):
        vector = centred * basis[-1]
        for _ in range(2):
            vector = vector - basis @ vector @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
    nodes, vectors = np.linalg.eigh((basis * centred) @ basis.T)
    return mean + nodes, vectors[0] ** 2


def read_law(name: str, given: object) -> Law:
    """Check the distribution of the parameter `name`, and list its values."""
    _check_frozen(name, given)
    quantile = _method(given, "ppf", "icdf")
    with silenced():
        median = np.asarray(quantile(np.array(0.5))) if quantile is not None else None
    if median is None or median.ndim:
        raise SpecificationError(
            f"The distribution of {name!r} must be that of a single number. For parameters that"
            " depend on each other, give Prior a table of draws, as from the method rvs."
        )
    if not np.isfinite(median):
        raise SpecificationError(f"The distribution of {name!r} has invalid arguments.")
    distribution = cast("Distribution", given)
    with silenced():
        is_discrete = hasattr(given, "pmf") and (
            not hasattr(given, "pdf") or _method(given, "pmf")(median) > 0
        )
        return _discrete_law(distribution) if is_discrete else _continuous_law(distribution)


def _check_frozen(name: str, given: object) -> None:
    """Notice a family of distributions, such as `stats.gamma`, in place of one of its members."""
    from scipy import stats

    is_classic = isinstance(given, stats.rv_continuous | stats.rv_discrete)
    family = show(given) if isinstance(given, type) else getattr(given, "name", "")
    advice = f"Call it with its arguments, as in stats.{family}(…)."
    if isinstance(given, type) or (is_classic and vars(given)["numargs"]):
        raise SpecificationError(f"The prior of {name!r} is a family of distributions. {advice}")
    if is_classic and getattr(stats, family, None) is given:
        warn(
            f"The prior of {name!r} is a family of distributions, and is read with loc=0 and"
            f" scale=1. {advice}",
            SpecificationWarning,
        )


def _discrete_law(distribution: Distribution) -> Law:
    low, high = map(float, distribution.support())
    family = getattr(distribution, "dist", distribution)
    if hasattr(family, "xk"):  # It was made from its values, which need not be integers.
        values, mass = vars(family)["xk"], vars(family)["pk"]
        values = values + (low - values.min())
        is_listed = True
    else:
        unshifted, shift = _without_location(distribution)
        values, mass = _atoms(unshifted)
        values = values + shift
        is_listed = high - low < MAX_ATOMS
    values, mass = values[mass > 0], mass[mass > 0]
    return Law(values.astype(float), mass / mass.sum(), low, high, is_listed=is_listed)


def _without_location(distribution: Distribution) -> tuple[Distribution, float]:
    """Take `loc` out of a frozen law, whose `pmf` would find no atom at a rounded k + loc."""
    family = getattr(distribution, "dist", None)
    if family is None:
        return distribution, 0.0
    arguments, keywords = vars(distribution)["args"], dict(vars(distribution)["kwds"])
    shift = keywords.pop("loc", sum(arguments[family.numargs :]))
    return family(*arguments[: family.numargs], **keywords), float(shift)


def _atoms(distribution: Distribution) -> Rule:
    """The integers that hold nearly all of a law's probability, and the probability of each."""
    low, high = map(float, distribution.support())
    pmf, quantile = _method(distribution, "pmf"), _method(distribution, "ppf", "icdf")
    median, reach = float(quantile(np.array(0.5))), MAX_ATOMS
    while True:
        values = np.arange(max(low, median - reach), min(high, median + reach) + 1)
        mass = pmf(values)
        if high - low < MAX_ATOMS:
            return values, mass
        if 1 - mass.sum() < NEGLIGIBLE_TAIL or reach >= MAX_REACH:
            break
        reach *= 4
    if 1 - mass.sum() > HEAVY_TAIL:
        return np.unique(quantile((np.arange(STRATA) + 0.5) / STRATA), return_counts=True)
    matters = np.minimum(np.cumsum(mass), np.cumsum(mass[::-1])[::-1]) > NEGLIGIBLE_TAIL
    return values[matters], mass[matters]


def _continuous_law(distribution: Distribution) -> Law:
    from scipy.special import ndtr

    lower, upper = _method(distribution, "ppf", "icdf"), _method(distribution, "isf", "iccdf")
    nodes, weights = np.polynomial.legendre.leggauss(PANEL_NODES)

    def on_panels(starts: Array, width: float) -> Array:
        """The scores, values and probabilities, each with a row for each panel."""
        scores = starts[:, None] + width * (nodes + 1) / 2
        values = np.empty_like(scores)
        from_above = (scores > 0) & (upper is not None)  # 1 − Φ would lose the upper tail.
        for rows, inverse, sign in ((~from_above, lower, 1), (from_above, upper, -1)):
            if rows.any():
                values[rows] = inverse(ndtr(sign * scores[rows]))
        mass = np.where(np.isfinite(values), width * weights * np.exp(-(scores**2) / 2), 0.0)
        return np.array([scores, np.where(mass > 0, values, 0.0), mass])

    first, median, third = lower(np.array([0.25, 0.5, 0.75]))

    def moments(panels: Array) -> Array:
        """Each panel's part in a mean that exists for every law."""
        _, values, mass = panels
        return np.asarray((mass * np.arcsinh((values - median) / (third - first))).sum(axis=1))

    width = 2 * MAX_SCORE / PANELS
    starts = np.arange(-MAX_SCORE, MAX_SCORE, width)
    rough, settled = on_panels(starts, width), []
    for _ in range(MAX_SPLITS):
        if not 0 < len(starts) <= MAX_PANELS:
            break
        width /= 2
        starts = np.ravel([starts, starts + width], order="F")
        halves = on_panels(starts, width)
        change = np.abs(moments(halves).reshape(-1, 2).sum(axis=1) - moments(rough))
        is_rough = np.repeat(change > PANEL_TOLERANCE, 2)
        settled.append(halves[:, ~is_rough])
        rough, starts = halves[:, is_rough], starts[is_rough]
    table = np.concatenate([*settled, rough], axis=1).reshape(3, -1)
    scores, values, mass = table[:, table[2] > 0]
    order = np.argsort(scores)
    low, high = map(float, distribution.support())
    return Law(values[order], mass[order] / mass.sum(), low, high, scores[order])
