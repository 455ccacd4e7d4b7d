"""A model on a space, with any existing runs: everything that does not depend on the aims."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from oedcone.core.basis import Basis
from oedcone.core.candidates import Candidates, NotFinite
from oedcone.core.lazy import cached_property
from oedcone.core.linalg import Array, spread
from oedcone.core.regressors import Regressors
from oedcone.display.wording import candidate
from oedcone.errors import SpecificationError
from oedcone.language.models.model import FittedModel
from oedcone.language.spaces.space import Space


class Experiment:
    """`table` lists the space's candidates and, after them, any further points.

    `rows` holds the information factors of the table and `old` those of the existing runs, each
    per scenario; `existing` lists the latter, and `old_runs` counts them.
    """

    def __init__(
        self,
        space: Space,
        fitted: FittedModel,
        table: pd.DataFrame,
        rows: list[Any],
    ) -> None:
        self.space, self.fitted, self.table, self.rows = space, fitted, table, rows
        self.old = [np.zeros((0, len(fitted.parameters)))] * len(rows)
        self.old_runs, self._is_pointwise = 0, False
        self.existing: pd.DataFrame | None = None
        self._predictions: dict[Any, list[tuple[Regressors, Array | None]]] = {}
        self._gradients: dict[Any, list[Array]] = {}
        self._prediction_points: dict[Space | None, pd.DataFrame] = {}
        """Where G looks in a region, by its `over`, once that is more than the grid."""

    def __len__(self) -> int:
        return len(self.table)

    def information(self, table: pd.DataFrame, noun: str = "point") -> list[Array]:
        """The checked information factors of other points."""
        self.check_pointwise()
        return [self.finite(rows, table, noun) for rows in self.fitted.information(table)]

    def check_pointwise(self) -> None:
        """Refuse to carry a model to other points if its rows depend on which points are there."""
        if self._is_pointwise:
            return
        index = spread(max(1, len(self.space) // 2), 5)
        found = self.fitted.information(self.table.iloc[index].reset_index(drop=True))[0]
        known = Regressors(self.rows[0]).take(index)
        if (
            np.abs(found - known)
            > 1e-6 * np.abs(known).max(axis=(0, 1)) + 1e-12 * np.abs(known).max()
        ).any():
            raise SpecificationError(
                "The model uses a whole column, as x.mean() or x.max() do, so it would mean"
                " something else at other points. Write the number itself, or center(x), scale(x)"
                " or coded=True."
            )
        self._is_pointwise = True

    def finite(self, rows: Array, table: pd.DataFrame, noun: str) -> Array:
        if not np.isfinite(rows).all():
            at = np.argwhere(~np.isfinite(rows))[0]
            raise self._not_finite(table, NotFinite(at[0], at[2], rows[tuple(at)]), noun)
        return rows

    def _not_finite(self, table: pd.DataFrame, fault: NotFinite, noun: str) -> SpecificationError:
        what = "NaN" if np.isnan(fault.value) else "infinite"
        return SpecificationError(
            f"The regressor {self.fitted.parameters[fault.column]!r} (column {fault.column}) is"
            f" {what} at {candidate(table, fault.candidate, noun)}. Leave that {noun} out, or"
            " change the model."
        )

    def extended(self, more: pd.DataFrame, *, searched: bool = False) -> "Experiment":
        """The setting with further points.

        Those `searched` in its region keep its coordinates, so that a witness carries over.
        """
        if len(more) == 0:
            return self
        pairs, wider = zip(self.rows, self.information(more), strict=True), copy(self)
        wider.rows = [np.concatenate(pair) for pair in pairs]
        wider.table = pd.concat([self.table, more], ignore_index=True)[self.table.columns]
        vars(wider).pop("candidates", None)
        if searched:
            grown = zip(self.candidates, wider.rows, strict=True)
            wider.candidates = [candidates.widened(Regressors(rows)) for candidates, rows in grown]
        return wider

    def with_prediction_points(self, over: Space | None, more: pd.DataFrame) -> "Experiment":
        """The setting with further prediction points for G(over)."""
        wider, known = copy(self), self._prediction_points.get(over, (over or self.space)._table)
        wider._prediction_points = {
            **self._prediction_points,
            over: pd.concat([known, more], ignore_index=True),
        }
        wider._predictions = {k: v for k, v in self._predictions.items() if k != (over, False)}
        return wider

    def after(self, index: Array, counts: Array, outside: "Experiment") -> "Experiment":
        """The setting with existing runs, which are points of `outside`."""
        later = Experiment(self.space, self.fitted, self.table, self.rows)
        later.old = [
            (Regressors(rows).take(index) * np.sqrt(counts)[:, None, None]).reshape(
                -1, rows.shape[2]
            )
            for rows in outside.rows
        ]
        made = outside.table.iloc[np.repeat(index, np.round(counts).astype(int))]
        later.existing = made.rename_axis("candidate").reset_index(drop=made.shape[1] > 0)
        later.old_runs = len(made)
        return later

    @cached_property
    def candidates(self) -> list[Candidates]:
        """Per scenario; their fixed rows are the existing runs, not yet divided by N."""
        try:
            pairs = zip(self.rows, self.old, strict=True)
            return [Candidates.whitened(Regressors(rows), old) for rows, old in pairs]
        except NotFinite as fault:
            raise self._not_finite(self.table, fault, "candidate") from None

    def basis(self, scenario: int) -> Basis:
        basis = self.candidates[scenario].basis
        assert basis is not None
        return basis

    def gradient(self, function: Callable[..., Any]) -> list[Array]:
        if function not in self._gradients:
            self._gradients[function] = self.fitted.gradient(function)
        return self._gradients[function]

    def predictions(self, over: Space | None, mean: bool) -> list[tuple[Regressors, Array | None]]:
        """Per scenario, the predictors at the points of `over`, and their mass if not uniform."""
        if (over, mean) not in self._predictions:
            space, mass = over or self.space, None
            table = space._table if mean else self._prediction_points.get(over, space._table)
            if mean and space._region is not None:
                table, mass = space._region.quadrature()
            if table is not self.space._table:
                self.check_pointwise()
            found = self.fitted.predictors(table)
            if table is not self.space._table:
                found = [self.finite(rows, table, "prediction point") for rows in found]
            self._predictions[over, mean] = [(Regressors(rows), mass) for rows in found]
        return self._predictions[over, mean]
