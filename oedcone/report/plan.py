"""Which method "auto" takes, and what each other method says to the problem."""

import pandas as pd

from oedcone.core.program import Program
from oedcone.display.blocks import Block, Displayed, Heading, Table
from oedcone.search.plan import Route
from oedcone.solvers.methods import METHODS


class Plan(Displayed):
    """What `Problem.plan` returns."""

    def __init__(self, program: Program, route: Route) -> None:
        self._route = route
        self._refusals = {name: s.refusal(program) for name, s in METHODS.items()}

    @property
    def method(self) -> str:
        """The method that "auto" takes."""
        return self._route.solver.name

    @property
    def reason(self) -> str:
        """Why it takes that one."""
        return self._route.reason

    @property
    def table(self) -> pd.DataFrame:
        """A row per method: whether it `applies`, and the `reason`."""
        rows = {
            name: (refusal is None, refusal or METHODS[name].merit)
            for name, refusal in self._refusals.items()
        }
        frame = pd.DataFrame.from_dict(rows, orient="index", columns=["applies", "reason"])
        return frame.rename_axis("method")

    def _blocks(self) -> list[Block]:
        fallbacks = " or ".join(solver.name for solver in self._route.fallbacks)
        after = f" If that falls short of the tolerance, it tries {fallbacks}." if fallbacks else ""
        table = self.table.assign(applies=lambda t: t["applies"].map({True: "yes", False: "no"}))
        return [
            Heading(f"Plan: {self.method}"),
            f'"auto" takes it because {self.reason}.{after}',
            Table(table, labelled=True),
        ]
