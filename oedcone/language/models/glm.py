"""Generalised linear models."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from oedcone.core.arguments import check_choice
from oedcone.core.linalg import Array
from oedcone.display import mathml
from oedcone.display.blocks import Block, Heading
from oedcone.display.wording import candidate, listing
from oedcone.errors import SpecificationError
from oedcone.language.models.linear import FittedLinear, Linear
from oedcone.language.models.model import FittedModel, Model
from oedcone.language.models.prior import describe, scenarios
from oedcone.language.models.user_functions import gradients
from oedcone.language.size_limits import check_regressors
from oedcone.language.spaces.space import Space
from oedcone.tracebacks import public_class

_DEFAULT_LINKS = {"binomial": "logit", "poisson": "log", "gamma": "inverse", "gaussian": "identity"}
_LINKS = ("logit", "probit", "cloglog", "log", "inverse", "identity")


@public_class
class GLM(Model):
    """A generalised linear model, at the coefficients `theta`, with a dispersion of 1.

    `formula` is a formula or a `Linear` model, whose `variance` then divides the weights.
    `family` is "binomial", "poisson", "gamma" or "gaussian". `link` is "logit", "probit",
    "cloglog", "log", "inverse" or "identity", by default the canonical one. `theta` is a list in
    the order of the model's columns, a dict by their names, or a `Prior`.
    """

    def __init__(
        self, formula: str | Linear, family: str, theta: Any, link: str | None = None
    ) -> None:
        check_choice("family", family, tuple(_DEFAULT_LINKS))
        self._family, self._link = family, _DEFAULT_LINKS[family] if link is None else link
        check_choice("link", self._link, _LINKS)
        self._linear = formula if isinstance(formula, Linear) else Linear(formula)
        self._theta, self._theta_text = scenarios(theta), describe(theta)
        self._text = repr(formula)

    def _fit(self, space: Space) -> "FittedGLM":
        linear, (names, values, mass) = self._linear._fit(space), self._theta
        n = len(linear.parameters)
        order = (
            list(range(values.shape[1]))
            if names is None
            else [j for k in names for j in linear.positions(k)]
        )
        if sorted(order) != list(range(n)) or values.shape[1] != n:
            raise SpecificationError(
                f"theta needs one value for each of the {n} parameters"
                f" ({listing(linear.parameters)}): got"
                f" {listing(names) if names else values.shape[1]}."
            )
        check_regressors(len(space), n * len(mass))
        return FittedGLM(linear, self._family, self._link, values[:, np.argsort(order)], mass)

    def _summary(self) -> str:
        return f"GLM({self._text}, {self._family!r}, theta={self._theta_text}, link={self._link!r})"

    def _blocks(self) -> list[Block]:
        return [Heading(self._summary()), mathml.formula(f"{self._link} (μ) = f(x)^T θ")]


def _logs(link: str, eta: Array) -> tuple[Array, Array, Array]:
    """log |dμ/dη|, log μ and log(1 − μ), each free of overflow; NaN where undefined."""
    from scipy.special import log_expit, log_ndtr

    if link == "logit":
        return log_expit(eta) + log_expit(-eta), log_expit(eta), log_expit(-eta)
    if link == "probit":
        eta = np.clip(eta, -1e3, 1e3)
        return -(eta**2 + np.log(2 * np.pi)) / 2, log_ndtr(eta), log_ndtr(-eta)
    if link == "cloglog":
        hazard = np.exp(np.minimum(eta, 30.0))
        return (
            np.minimum(eta, 30.0) - hazard,
            np.where(eta < -40, eta, np.log(-np.expm1(-hazard))),
            -hazard,
        )
    if link == "log":
        return eta, eta, np.log(-np.expm1(eta))
    if link == "inverse":
        return -2 * np.log(np.abs(eta)), -np.log(eta), np.log1p(-1 / eta)
    return np.zeros_like(eta), np.log(eta), np.log1p(-eta)


class FittedGLM(FittedModel):
    def __init__(
        self, linear: FittedLinear, family: str, link: str, thetas: Array, mass: Array
    ) -> None:
        self._linear, self._family, self._link, self._thetas = linear, family, link, thetas
        self.parameters, self.terms, self.factors = linear.parameters, linear.terms, linear.factors
        self.probabilities, self.notes, self.categorical = mass, linear.notes, linear.categorical

    def _rows(self, table: pd.DataFrame, weighted: bool) -> list[Array]:
        matrix, found = self._linear.matrix(table), []
        rows = self._linear.information(table, matrix)[0] if weighted else matrix[:, None]
        if not np.isfinite(matrix).all():
            return [rows] * len(self._thetas)  # The setting names the candidate and the term.
        for theta in self._thetas:
            eta = matrix @ theta
            with np.errstate(all="ignore"):
                slope, mean, rest = _logs(self._link, eta)
                spread = {"binomial": mean + rest, "poisson": mean, "gamma": 2 * mean}.get(
                    self._family, 0
                )
                factor = np.exp(slope - spread / 2 if weighted else slope)
            if not np.isfinite(factor).all():
                at = int(np.isfinite(factor).argmin())
                raise SpecificationError(
                    f"At {candidate(table, at)} the linear predictor is {eta[at]:g}, for which the"
                    f" {self._link} link gives no valid {self._family} mean. Change theta, the link"
                    " or the space."
                )
            found.append(rows * factor[:, None, None])
        return found

    def information(self, table: pd.DataFrame) -> list[Array]:
        return self._rows(table, True)

    def predictors(self, table: pd.DataFrame) -> list[Array]:
        return self._rows(table, False)

    def gradient(self, function: Callable[..., Any]) -> list[Array]:
        return gradients(function, self.parameters, self._thetas)
