"""Check that the components of Scheffé's polynomial have the same sum at every point.

The polynomial leaves out the intercept and the squares only because they are then combinations of
its other terms. Anywhere else it is a different model, and a poor one.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from oedcone.core.linalg import Array
from oedcone.display.wording import candidate, listing
from oedcone.errors import SpecificationWarning
from oedcone.language.quantities import is_numeric
from oedcone.tracebacks import warn

ROUNDING_OF_RECIPES = 0.025
"""A sum may miss the total by this share, since a table may give a sixth as 0.17."""


class MixtureTotal:
    """The sum of the `components` in a space. It warns if the candidates have no common sum."""

    def __init__(self, components: Sequence[str], table: pd.DataFrame) -> None:
        self._components = list(components)
        self._total: float | None = None
        if all(is_numeric(table[name]) for name in components):
            sums = self._sums(table)
            total = float(np.median(sums))
            if not _misses(sums, total).any():
                self._total = total
                return
            fault = f"sum to anything from {sums.min():.6g} to {sums.max():.6g}"
        else:
            fault = "are not all numbers"
        warn(
            f"Linear.scheffe needs components with a constant sum, but {listing(components)}"
            f" {fault}. Name all the components and nothing else, and give any other factors as"
            " process=.",
            SpecificationWarning,
        )

    def check(self, table: pd.DataFrame) -> None:
        """Warn if other points, such as existing runs, have another sum than the candidates."""
        if self._total is None:
            return
        sums = self._sums(table)
        misses = _misses(sums, self._total)
        if misses.any():
            at = int(misses.argmax())
            warn(
                f"The components {listing(self._components)} sum to {self._total:.6g} in the space,"
                f" but to {sums[at]:.6g} at {candidate(table, at, 'point')}. Give them in the same"
                " units as the space.",
                SpecificationWarning,
            )

    def _sums(self, table: pd.DataFrame) -> Array:
        columns = (table[name].to_numpy(float, na_value=np.nan) for name in self._components)
        return np.asarray(sum(columns))


def _misses(sums: Array, total: float) -> Array:
    return np.asarray(np.abs(sums - total) > ROUNDING_OF_RECIPES * abs(total))
