"""Curves that compare: methods in time, a search with its bound, designs, and constraint levels."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from oedcone.core.arguments import check_choice
from oedcone.core.linalg import union
from oedcone.errors import InfeasibleError, NotEstimableError, UnsupportedError
from oedcone.language.arguments import real_array
from oedcone.language.spaces.space import Space
from oedcone.report.plots.style import BLUE, GREY, RED, by_name, legend, new_axes, series, text
from oedcone.tracebacks import public

if TYPE_CHECKING:
    from oedcone.report.result import Result


@public
def convergence(results: Any, ax: Any = None, *, against: str = "iteration") -> Any:
    """The least gap so far, 1 − efficiency bound, against "iteration" or "seconds".

    `results` is a dict or list of results, or a cross-check.
    """
    check_choice("against", against, ("iteration", "seconds"))
    named, ax = by_name(results), new_axes(ax)
    for j, (name, result) in enumerate(named.items()):
        history = result.history
        gap = np.minimum.accumulate(np.maximum(1 - history["efficiency_bound"].to_numpy(), 1e-12))
        x = history.index.to_numpy() + 1.0
        if against == "seconds":  # Steps that were noted together share a time: spread them out.
            ends = history.drop_duplicates("seconds", keep="last")
            x = np.interp(x, ends.index + 1, ends["seconds"])
        shown = union(np.geomspace(1, len(x), 600).round().astype(np.intp) - 1)
        ax.loglog(
            x[shown], gap[shown], marker="o", markersize=4, markevery=[-1], label=name, **series(j)
        )
    ax.set(xlabel=against, ylabel="gap: 1 − efficiency bound")
    legend(ax)
    return ax


@public
def search(result: "Result", ax: Any = None) -> Any:
    """The best exact design so far and the bound on all others, as the tree grows."""
    history = result.history
    if "nodes" not in history.columns:
        raise UnsupportedError("This plot is for a result of branch and bound.")
    ax, history = new_axes(ax), history[history["efficiency_bound"] > 0]
    nodes, value = history["nodes"] + 1, history["value"]
    bound = value / history["efficiency_bound"]
    ax.step(nodes, bound, where="post", color=RED, linestyle="--", label="proven bound")
    ax.step(nodes, value, where="post", color=BLUE, label="best design")
    ax.fill_between(nodes, value, bound, step="post", color=GREY, alpha=0.15, linewidth=0)
    ax.set(xscale="log", xlabel="nodes", ylabel="value")
    legend(ax)
    return ax


@public
def fraction_of_design_space(results: Any, ax: Any = None, *, over: Any = None) -> Any:
    """For each design, the share of the space where its prediction variance stays below a level.

    The variance is scaled by the number of runs. `over` replaces the candidates.
    """
    named, ax = by_name(results), new_axes(ax)
    for j, (name, result) in enumerate(named.items()):
        experiment = result._compiled.experiment
        space, runs = experiment.space if over is None else Space(over), result._evaluation.counts
        runs = result._compiled.runs if runs is None else runs.sum()
        points, mass = space._region.quadrature() if space._region else (space, None)
        variance = (runs + experiment.old_runs) * result.prediction_variance(points, runs)
        fraction = np.linspace(0, 1, 400)
        ax.plot(
            fraction,
            np.quantile(variance, fraction, method="inverted_cdf", weights=mass),
            label=name,
            **series(j),
        )
    ax.set(xlabel="fraction of the design space", ylabel="prediction variance × runs", xlim=(0, 1))
    legend(ax)
    return ax


@public
def tradeoff(
    problem: Any, constraint: Callable[[float], Any], levels: Iterable[float], ax: Any = None
) -> Any:
    """The efficiency that is left when `constraint(level)` joins the problem, for each level.

    Efficiency is against the problem as it is. Levels that admit no design are marked at 0.
    """
    x, values = np.sort(real_array(list(levels), "levels")), []
    best, ax = problem.solve().value, new_axes(ax)
    for level in x:
        try:
            added = constraint(float(level))
            values.append(problem.replace(constraints=[*problem.constraints, added]).solve().value)
        except (InfeasibleError, NotEstimableError):
            values.append(np.nan)
    ax.plot(x, np.array(values) / best, color=BLUE, marker="o", markersize=4, label="best design")
    if (lost := np.isnan(values)).any():
        edge = ax.get_xaxis_transform()
        ax.plot(
            x[lost], 0 * x[lost], "x", color=RED, transform=edge, clip_on=False, label="no design"
        )
        legend(ax)
    ax.axhline(1, color=GREY, linestyle="--", linewidth=1)
    ax.set(
        xlabel=text(added.label or added.text.rpartition(" ")[0] + " level") if len(x) else "",
        ylabel=f"efficiency under {text(problem.criterion)}",
    )
    return ax
