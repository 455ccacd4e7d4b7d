"""Every error and warning that oedcone raises."""


class DesignError(Exception):
    """Base class of oedcone's errors."""


class SpecificationError(DesignError, ValueError):
    """The problem, as written, has no meaning: a wrong name, shape or value."""


class NotEstimableError(DesignError):
    """No admissible design can estimate what the criterion asks for."""


class InfeasibleError(DesignError):
    """No design meets all the constraints."""


class UnsupportedError(DesignError):
    """The problem is well posed, but this method or this size is beyond the package."""


class SolverError(DesignError):
    """A solver is missing, or ended without a usable design."""


class ConvergenceWarning(UserWarning):
    """The design is valid, but its proven efficiency is short of the tolerance."""
