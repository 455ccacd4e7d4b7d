"""Which method "auto" takes, and whether each other method applies to the problem."""

import pandas as pd

from oedcone.core.program import Program
from oedcone.display.blocks import Block, Displayed, Heading, Table
from oedcone.search.plan import Route
from oedcone.solvers.methods import METHODS
from oedcone.tracebacks import public_class


@public_class
class Plan(Displayed):
    """The method that `Problem.solve` takes by default, and the others that could be used.

    Get it from `Problem.plan`.

    Examples
    --------
    >>> import oedcone as oed
    >>> plan = oed.Problem(oed.Space.grid(x=[-1, 0, 1]), oed.Linear("x"), oed.c("x")).plan()
    >>> plan.method
    'simplex'
    >>> plan.table.loc[["sdp", "round"], "applies"].tolist()
    [True, False]
    """

    def __init__(self, program: Program, route: Route) -> None:
        self._route = route
        self._refusals = {name: solver.refusal(program) for name, solver in METHODS.items()}

    @property
    def method(self) -> str:
        """The name of the method that "auto" takes."""
        return self._route.solver.name

    @property
    def reason(self) -> str:
        """Why "auto" takes that method."""
        return self._route.reason

    @property
    def table(self) -> pd.DataFrame:
        """A row for each method, with the columns `applies` and `reason`.

        The reason is what the method is good for if it applies, and otherwise why it does not.
        """
        rows = {
            name: (refusal is None, refusal or METHODS[name].summary)
            for name, refusal in self._refusals.items()
        }
        frame = pd.DataFrame.from_dict(rows, orient="index", columns=["applies", "reason"])
        return frame.rename_axis("method")

    def _blocks(self) -> list[Block]:
        choice = f'"auto" takes it because {self.reason}.'
        if self._route.fallbacks:
            fallbacks = " or ".join(solver.name for solver in self._route.fallbacks)
            choice += f" If that falls short of the tolerance, it tries {fallbacks}."
        table = self.table
        table["applies"] = table["applies"].map({True: "yes", False: "no"})
        return [Heading(f"Plan: {self.method}"), choice, Table(table, labelled=True)]
