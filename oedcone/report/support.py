"""All the points that a c-optimal design can use."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from oedcone.core.linalg import Array
from oedcone.core.threads import one_blas_thread
from oedcone.display.blocks import Block, Displayed, Heading, Table, counted
from oedcone.errors import UnsupportedError
from oedcone.solvers import simplex

if TYPE_CHECKING:
    from oedcone.report.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class PossibleSupport(Displayed):
    """The candidates' numbers, their rows of the space, and whether just one design is optimal."""

    indices: Array
    points: pd.DataFrame
    is_unique: bool

    def __len__(self) -> int:
        return len(self.indices)

    def _blocks(self) -> list[Block]:
        designs = "the optimal design is unique" if self.is_unique else "many designs are optimal"
        heading = Heading(f"Possible support: {counted(len(self), 'point')}; {designs}")
        return [heading, Table(self.points, labelled=True, most=12)]


def possible_support(result: "Result") -> PossibleSupport:
    compiled, program = result.certificate._compiled, result.certificate._program
    if reason := simplex.Simplex().refusal(program):
        raise UnsupportedError(f"possible_support() rests on the simplex method, and {reason}.")
    with one_blas_thread():
        index, unique = simplex.possible_support(program)
    return PossibleSupport(index, compiled.experiment.table.iloc[index], unique)
