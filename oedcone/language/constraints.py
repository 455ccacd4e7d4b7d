"""What users write linear constraints with. `expressions.py` has the algebra behind them.

`weights`, `share` and `mean` speak of shares of the experiment. Their counterparts `counts`,
`count` and `total` speak of numbers of runs.
"""

from __future__ import annotations

from collections.abc import Sequence

from oedcone.language.argument_types import QuantityLike
from oedcone.language.expressions import (
    Aggregate,
    Expression,
    PerCandidate,
)
from oedcone.tracebacks import public

weights: Expression = PerCandidate(
    "weights",
    "weights",
    doc="""The share of the runs that a design makes at each setting, for use in constraints.

    A `Space` lists the settings at which the experiment could be run, which are called candidates.
    A design gives each candidate a *weight*: the fraction of all the runs to make there. The
    weights are non-negative and sum to 1, so a weight of 0.25 means 5 runs out of 20.

    `oed.weights` stands for these unknown numbers, in the order of `Space.points`. It holds no
    values itself: those of a solved problem are in `Result.weights`. Compare it by `<=`, `>=` or
    `==` to get a constraint, and pass a list of constraints to `Problem`.

    - `weights <= 0.1` allows no candidate more than a tenth of the runs.
    - `weights <= limits` takes an array with one limit per candidate.
    - `weights[0] >= 0.2` asks for at least a fifth of the runs at the first candidate.
    - `weights["dose > 50"] <= 0.1` limits each such candidate; `share` would limit their sum.
    - `A @ weights <= b` states any linear constraints, with a dense or sparse matrix A.

    A pandas Series goes by position here too, with a warning if its index shows another order.

    A space with an `Interval` has no fixed list of candidates, so use `share` and `mean` there.

    See Also
    --------
    share : The sum of the weights of some candidates.
    mean : The average of a quantity, such as a cost, over the runs.
    counts : The numbers of runs, in place of their shares.

    Examples
    --------
    A straight line is best estimated with half of the runs at each end. A limit on the weights
    spreads the runs over more settings.

    >>> import oedcone as oed
    >>> space = oed.Space.grid(x=[-1, -0.5, 0, 0.5, 1])
    >>> line = oed.Linear("x")
    >>> oed.Problem(space, line, oed.D()).solve().weights.round(2).tolist()
    [0.5, 0.0, 0.0, 0.0, 0.5]
    >>> oed.Problem(space, line, oed.D(), [oed.weights <= 0.3]).solve().weights.round(2).tolist()
    [0.3, 0.2, 0.0, 0.2, 0.3]
    """,
)

counts: Expression = PerCandidate(
    "counts",
    "runs",
    doc="""The number of runs that a design makes at each setting, for use in constraints.

    `oed.counts` stands for these unknown numbers, one for each row of `Space.points`. It holds no
    values itself: those of a solved problem are in `Result.counts`. Compare it by `<=`, `>=` or
    `==` to get a constraint for a `Problem` that has `runs`. It is the number of runs times
    `weights`, and can be indexed and multiplied in the same ways.

    A space with an `Interval` has no fixed list of settings, so use `count` and `total` there.

    See Also
    --------
    count : The number of runs at several settings together.
    total : The sum of a quantity, such as a cost, over the runs.

    Examples
    --------
    Choose four runs for a straight line, with no setting used twice.

    >>> import oedcone as oed
    >>> space = oed.Space.grid(x=[-1, -0.5, 0, 0.5, 1])
    >>> problem = oed.Problem(space, oed.Linear("x"), oed.D(), [oed.counts <= 1], runs=4)
    >>> problem.solve().counts.tolist()
    [1, 1, 0, 1, 1]
    """,
)

# Doctest finds the examples of functions and classes by itself, but not those of other objects.
__test__ = {"weights": weights.__doc__, "counts": counts.__doc__}


@public
def share(
    condition: QuantityLike | None = None, *, by: str | Sequence[str] | None = None
) -> Expression:
    """Stand for the fraction of the runs that meet a condition, in a constraint.

    This is the sum of the `weights` of those candidates, the rows of the space, that meet the
    condition. Give a condition, or `by`, or both.

    Parameters
    ----------
    condition : str, array of bool or function, optional
        Which candidates count: a string such as "dose > 50", as for `Space.where`; or one boolean
        per candidate; or a function of the table of points. By default, all of them do.
    by : str or list of str, optional
        Columns of the space whose levels divide the candidates into groups. There is then one
        share per group, each as a fraction of all the runs. Numbers that differ by rounding alone
        are one level.

    Returns
    -------
    Expression
        Compare it by `<=`, `>=` or `==` to get a constraint. With `by`, the bound is one number
        for every group; or a dict or a Series for some of them, whose labels are tuples if there
        are several columns; or a list, in the order in which the groups first appear in the space.

    Raises
    ------
    SpecificationError
        If neither argument is given.

    See Also
    --------
    count : The number of such runs, in place of their fraction.

    Examples
    --------
    At most a fifth of the patients may get more than 50 mg.

    >>> import oedcone as oed
    >>> space = oed.Space.grid(dose=[0, 50, 100])
    >>> few_high = oed.share("dose > 50") <= 0.2
    >>> problem = oed.Problem(space, oed.Linear("dose"), oed.D(), [few_high])
    >>> problem.solve().weights.round(2).tolist()
    [0.7, 0.1, 0.2]

    Every site gets at least 30% of the runs, or one site gets exactly 40%.

    >>> oed.share(by="site") >= 0.3
    share(by='site') >= 0.3
    >>> oed.share(by="site") == {"north": 0.4}
    share(by='site') == {'north': 0.4}
    """
    return Aggregate("share", condition, by)


@public
def mean(quantity: QuantityLike) -> Expression:
    """Stand for the average of a quantity over the runs, such as their cost, in a constraint.

    If candidate i, the row i of the space, has the value qᵢ and gets the fraction wᵢ of the runs,
    this is Σ wᵢqᵢ.

    Parameters
    ----------
    quantity : str, array or function
        The value at each candidate: the name of a column, or a string such as "temp * time" as
        `pandas.DataFrame.eval` reads it; or one number per candidate; or a function of the table of
        points.

    Returns
    -------
    Expression
        Compare it by `<=`, `>=` or `==` to get a constraint.

    See Also
    --------
    total : The sum over the runs, in place of the average.

    Examples
    --------
    There is only enough of the drug for 25 mg per patient, on average.

    >>> import oedcone as oed
    >>> space = oed.Space.grid(dose=[0, 50, 100])
    >>> problem = oed.Problem(space, oed.Linear("dose"), oed.D(), [oed.mean("dose") <= 25])
    >>> problem.solve().weights.round(2).tolist()
    [0.75, 0.0, 0.25]
    """
    return Aggregate("mean", quantity, None)


@public
def count(
    condition: QuantityLike | None = None, *, by: str | Sequence[str] | None = None
) -> Expression:
    """Stand for the number of runs that meet a condition, in a constraint.

    The `Problem` must have `runs`. With no argument this is the number of all the runs, which is
    worth constraining if `runs="free"`. Runs given as `existing` are not counted.

    Parameters
    ----------
    condition : str, array of bool or function, optional
        Which candidates, the rows of the space, count: a string such as "dose > 50", as for
        `Space.where`; or one boolean per candidate; or a function of the table of points. By
        default, all of them do.
    by : str or list of str, optional
        Columns of the space whose levels divide the candidates into groups, such as blocks. There
        is then one count per group.

    Returns
    -------
    Expression
        Compare it by `<=`, `>=` or `==` to get a constraint. With `by`, the bound is one number
        for every group, or a dict or a list, as for `share`.

    See Also
    --------
    share : The fraction of such runs, in place of their number.
    counts : The number of runs at each single candidate.

    Examples
    --------
    There is time for two runs on Monday and four on Tuesday.

    >>> import oedcone as oed
    >>> space = oed.Space.grid(day=["mon", "tue"], x=[-1, 1])
    >>> days = oed.count(by="day") == {"mon": 2, "tue": 4}
    >>> oed.Problem(space, oed.Linear("day + x"), oed.D(), [days], runs=6).solve().counts.tolist()
    [1, 1, 2, 2]
    """
    return Aggregate("count", condition, by)


@public
def total(quantity: QuantityLike, *, by: str | Sequence[str] | None = None) -> Expression:
    """Stand for the sum of a quantity over the runs, such as their cost, in a constraint.

    The `Problem` must have `runs`. With `runs="free"`, a limit on a total decides how many runs
    are made. Runs given as `existing` are not counted.

    Parameters
    ----------
    quantity : str, array or function
        The value for one run at each candidate, the rows of the space: the name of a column, or a
        string such as "20 + dose / 5" as `pandas.DataFrame.eval` reads it; or one number per
        candidate; or a function of the table of points.
    by : str or list of str, optional
        Columns of the space whose levels divide the candidates into groups. There is then one sum
        per group.

    Returns
    -------
    Expression
        Compare it by `<=`, `>=` or `==` to get a constraint. With `by`, the bound is one number
        for every group, or a dict or a list, as for `share`.

    See Also
    --------
    mean : The average over the runs, in place of the sum.

    Examples
    --------
    A treated run costs four times as much as a control. The best use of the budget spends half of
    it on each.

    >>> import oedcone as oed
    >>> space = oed.Space({"treated": [0, 1], "cost": [10, 40]})
    >>> budget = oed.total("cost") <= 240
    >>> problem = oed.Problem(space, oed.Linear("treated"), oed.D(), [budget], runs="free")
    >>> problem.solve().counts.tolist()
    [12, 3]
    """
    return Aggregate("total", quantity, by)
