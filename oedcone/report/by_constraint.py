"""The dict that holds a number for each constraint: a violation, a price or a multiplier."""

from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar, cast, overload

from oedcone.display.wording import listing
from oedcone.language.expressions import Constraint
from oedcone.tracebacks import public_class

Value = TypeVar("Value")
Default = TypeVar("Default")

Price: TypeAlias = Any
"""A float, a Series or an array, whichever matches the constraint's right-hand side.

A type checker cannot tell which from the constraint's name, and a union of the three would make
it reject `shadow_prices["budget"] > 0`.
"""


@public_class
class ByConstraint(dict[str, Value]):
    """A dict whose keys are the names of constraints.

    In square brackets, with `in` and in `get`, the constraint itself can stand for its name.
    `Result.violations`, `Result.shadow_prices` and `Certificate.multipliers` are of this type.

    Examples
    --------
    >>> import oedcone as oed
    >>> cap = (oed.share("x > 0") <= 0.25).named("cap")
    >>> problem = oed.Problem(oed.Space.grid(x=[-1, 1]), oed.Linear("x"), oed.D(), [cap])
    >>> violations = problem.evaluate([0.5, 0.5]).violations
    >>> violations["cap"], violations[cap]
    (0.25, 0.25)
    """

    # The problem's constraints by name. Those that read alike are numbered there, as in "… (2)".
    _constraints: Mapping[str, Constraint] = {}

    @classmethod
    def _of(
        cls, values: Mapping[str, Value], constraints: Mapping[str, Constraint]
    ) -> "ByConstraint[Value]":
        found = cls(values)
        found._constraints = constraints
        return found

    def __reduce__(self) -> tuple[type, tuple[dict[str, Value]]]:
        # The constraints stay behind, since they may hold functions that cannot be pickled.
        return type(self), (dict(self),)

    def _name(self, key: object) -> object:
        """The name that a constraint has in the problem. Any other key stands for itself."""
        if not isinstance(key, Constraint):
            return key
        return next((name for name, ours in self._constraints.items() if ours is key), key.name)

    def __getitem__(self, key: str | Constraint, /) -> Value:
        if key not in self:
            raise KeyError(f"{key!r} is not among the constraints: {listing(self)}")
        return super().__getitem__(cast("str", self._name(key)))

    def __contains__(self, key: object, /) -> bool:
        return super().__contains__(self._name(key))

    @overload
    def get(self, key: str | Constraint, default: None = None, /) -> Value | None: ...
    @overload
    def get(self, key: str | Constraint, default: Default, /) -> Value | Default: ...
    def get(self, key: str | Constraint, default: object = None, /) -> object:
        """Look up a constraint that may be absent, as a met one is from `Result.violations`.

        Parameters
        ----------
        key : str or Constraint
            The constraint, or its name.
        default : optional
            What to return if it is absent.

        Returns
        -------
        object
            The constraint's entry, or else `default`.
        """
        return self[key] if key in self else default  # noqa: SIM401
