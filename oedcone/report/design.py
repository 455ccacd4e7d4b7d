"""A design: its support points with their weights or counts, and its run sheet."""

import os
from typing import Any

import numpy as np
import pandas as pd

from oedcone.core.arguments import check_count
from oedcone.core.linalg import Array
from oedcone.display.blocks import Block, Displayed, Heading, Table, counted
from oedcone.display.wording import unknown
from oedcone.errors import SpecificationError
from oedcone.tables.columns import own_column
from oedcone.tables.writing import write_table
from oedcone.tracebacks import public_class


@public_class
class Design(Displayed):
    """The points to run, and how often. Get one from `Result.design`."""

    def __init__(self, points: pd.DataFrame, weights: Array, counts: Array | None) -> None:
        self._points, self._weights, self._counts = points, weights, counts
        self._is_exact = counts is not None and counts.dtype.kind == "i"

    @property
    def table(self) -> pd.DataFrame:
        """The support points, indexed by candidate, with `weight` and, if exact, `count`.

        A relaxed runs="free" design has a fractional `count`.
        If the space has a column of either name, ours gets a trailing underscore.
        """
        table = self._points.rename_axis("candidate")
        table[own_column("weight", self._points.columns)] = self._weights.copy()
        if self._counts is not None:
            table[own_column("count", self._points.columns)] = self._counts.copy()
        return table

    def __len__(self) -> int:
        return len(self._points)

    def run_sheet(self, seed: int = 0, blocks: Any = None) -> pd.DataFrame:
        """One row per run, numbered in random order.

        `blocks` names a column, or several: the runs are then in random order within each block.
        """
        if self._counts is None or not self._is_exact:
            raise SpecificationError(
                "An approximate design has weights, not runs. Ask for whole runs with"
                " problem.replace(runs=N).solve()."
            )
        check_count("seed", seed)
        order = np.random.default_rng(seed).permutation(
            np.repeat(np.arange(len(self)), self._counts)
        )
        sheet = self._labelled().iloc[order]
        if blocks is not None:
            names = list(blocks) if isinstance(blocks, list | tuple) else [blocks]
            for name in names:
                if name not in list(sheet.columns):
                    raise unknown("column", name, list(sheet.columns), " to block by")
            sheet = sheet.sort_values(names, kind="stable")
        sheet = sheet.reset_index(drop=True)
        sheet.insert(0, own_column("run", sheet.columns), np.arange(1, len(sheet) + 1))
        return sheet

    def _labelled(self) -> pd.DataFrame:
        """The points; those of bare regressors are known by their number alone."""
        bare = self._points.shape[1] == 0
        return self._points.rename_axis("candidate").reset_index(drop=not bare)

    def save(self, path: str | os.PathLike[str], *, seed: int = 0, blocks: Any = None) -> None:
        """Write the run sheet, or an approximate design's table, as .csv, .tsv or .xlsx.

        `Problem.evaluate` and `existing` read the file back. A failed write changes nothing.
        """
        if self._is_exact or blocks is not None:
            write_table(self.run_sheet(seed, blocks), path)
        else:
            write_table(self.table.reset_index(drop=self._points.shape[1] > 0), path)

    def _summary(self) -> str:
        runs = "" if self._counts is None else f"{self._counts.sum():.8g} runs at "
        return runs + counted(len(self), "point")

    def _table(self) -> Table:
        return Table(self.table, labelled=self._points.shape[1] == 0)

    def _blocks(self) -> list[Block]:
        return [Heading(f"Design: {self._summary()}"), self._table()]
