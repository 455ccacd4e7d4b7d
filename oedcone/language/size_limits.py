"""Sizes past which a problem is refused, before anything is allocated."""

from oedcone.errors import UnsupportedError

MAX_CELLS = 5e8
"""Candidates × columns in a table of points: 4 GB."""

MAX_ENTRIES = 1e9
"""Candidates × responses × parameters × scenarios in the regressors of a model: 8 GB."""

MAX_PARAMETERS = 2000
"""Parameters of a model. The work of factorising an information matrix grows with their cube."""

MAX_SCENARIOS = 20_000
"""Scenarios of a prior. Each has its own regressors and its own information matrix."""

LARGEST_IN_FULL = 1e12
"""A smaller count is written with all its digits."""


def check_table(points: float, columns: int, copies: int = 1) -> None:
    """Refuse a table of points that would be too large, if building it takes so many `copies`."""
    most_points = int(MAX_CELLS / (max(columns, 1) * copies))
    if points > most_points:
        raise UnsupportedError(
            f"This space would have {_figure(points)} points in {columns} columns, and the limit is"
            f" {most_points:,} such points. Use fewer levels, oed.Interval for continuous factors,"
            " or Problem.from_regressors with a numpy.memmap or a Dask array."
        )


def check_parameters(count: float) -> None:
    """Refuse a model with too many parameters. `count` may be an estimate."""
    if count > MAX_PARAMETERS:
        raise UnsupportedError(
            f"This model would have about {_figure(count)} parameters, and the limit is"
            f" {MAX_PARAMETERS:,}. Keep the low-order terms, as in Linear.interactions() or"
            " Linear.quadratic()."
        )


def check_regressors(points: int, entries_per_point: float) -> None:
    """Refuse regressors that would be too large, counting all responses and scenarios."""
    if points * entries_per_point > MAX_ENTRIES:
        raise UnsupportedError(
            f"The regressors of {points:,} points would have {_figure(points * entries_per_point)}"
            f" entries, and the limit is {MAX_ENTRIES:,.0f}. Use fewer points or scenarios, or"
            " Problem.from_regressors with a numpy.memmap or a Dask array."
        )


def _figure(count: float) -> str:
    return f"{count:,.0f}" if count < LARGEST_IN_FULL else f"{count:.3g}"
