"""The dict that holds a number for each constraint: a violation, a price or a multiplier."""

from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from oedcone.display.wording import listing
from oedcone.language.expressions import Constraint
from oedcone.tracebacks import public_class

Value = TypeVar("Value")

Price: TypeAlias = Any
"""A float, a Series or an array, whichever matches the constraint's right-hand side.

A type checker cannot tell which from the constraint's name, and a union of the three would make
it reject `shadow_prices["budget"] > 0`.
"""


@public_class
class ByConstraint(dict[str, Value]):
    """A dict whose keys are the names of constraints.

    In square brackets, the constraint itself can stand for its name. `Result.violations`,
    `Result.shadow_prices` and `Certificate.multipliers` are of this type.

    Examples
    --------
    >>> import oedcone as oed
    >>> cap = (oed.share("x > 0") <= 0.25).named("cap")
    >>> problem = oed.Problem(oed.Space.grid(x=[-1, 1]), oed.Linear("x"), oed.D(), [cap])
    >>> violations = problem.evaluate([0.5, 0.5]).violations
    >>> violations["cap"], violations[cap]
    (0.25, 0.25)
    """

    if TYPE_CHECKING:  # At run time, dict passes a constraint on to `__missing__`.

        def __getitem__(self, key: str | Constraint, /) -> Value: ...

    def __missing__(self, key: str | Constraint) -> Value:
        name = getattr(key, "name", None)
        if name is not None and name in self:
            return self[name]
        raise KeyError(f"{key!r} is not among the constraints: {listing(self)}")
