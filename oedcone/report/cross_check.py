"""Several methods on one problem, each judged by the others' bounds."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from oedcone.core.certify import FalseClaim
from oedcone.display.blocks import Block, Displayed, Heading, Table, number
from oedcone.report.certificate import percent
from oedcone.report.result import Result


class Trial(NamedTuple):
    kind: str
    found: Result | Exception
    seconds: float


class CrossCheck(Displayed):
    """What `Problem.cross_check` returns."""

    def __init__(self, trials: dict[str, Trial], tol: float, absent: str | None) -> None:
        self._trials, self._tol, self._absent = trials, tol, absent

    @property
    def results(self) -> dict[str, Result]:
        """The result of each method that did not fail."""
        return {k: t.found for k, t in self._trials.items() if isinstance(t.found, Result)}

    @property
    def conflicts(self) -> list[str]:
        """What keeps the methods from agreeing."""
        found = [str(t.found) for t in self._trials.values() if isinstance(t.found, FalseClaim)]
        for (a, first), (b, second) in itertools.permutations(self.results.items(), 2):
            # The slack is what a design may gain within the tolerances of its constraints.
            if first.value > second.certificate.upper_bound * (1 + max(1e-7, self._tol / 10)):
                found.append(f"The design of {a} beats the bound of {b}.")
            elif second.value < first.value * (1 - 2 * self._tol):
                gap = 1 - second.value / first.value
                found.append(f"The value of {b} is below that of {a} by {gap:.2g} of it.")
        if len(self.results) < 2:
            found.append("Fewer than two methods gave a result, so there is nothing to compare.")
        return found

    @property
    def agree(self) -> bool:
        """Whether there are two or more results, with values within 2·tol and each other's bounds.

        Weights are not compared: optimal ones need not be unique.
        """
        return not self.conflicts

    @property
    def table(self) -> pd.DataFrame:
        """A row per method: kind, value, efficiency_bound, support, seconds and status."""
        rows: dict[str, tuple[object, ...]] = {}
        for name, (kind, found, seconds) in self._trials.items():
            if isinstance(found, Result):
                status = "optimal" if found.is_optimal else found.stop_reason
                rows[name] = (
                    kind,
                    found.value,
                    found.efficiency_bound,
                    len(found.design),
                    seconds,
                    status,
                )
            else:
                rows[name] = (kind, np.nan, np.nan, pd.NA, seconds, f"failed: {found}")
        columns = ["kind", "value", "efficiency_bound", "support", "seconds", "status"]
        frame = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return frame.astype({"support": "Int64"}).rename_axis("method")

    def _blocks(self) -> list[Block]:
        table = self.table
        shown = table.assign(
            value=[number(value, 9) for value in table["value"]],
            efficiency_bound=["" if np.isnan(b) else percent(b) for b in table["efficiency_bound"]],
            seconds=table["seconds"].round(3),
        )
        verdict = "the methods agree" if self.agree else "no agreement"
        notes = [*self.conflicts, *([self._absent] if self._absent else [])]
        return [Heading(f"Cross-check: {verdict}"), Table(shown, labelled=True), *notes]
