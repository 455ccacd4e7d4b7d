"""The equivalence theorem as a picture: a curve, contours, a triangle, panels or a ranking."""

from typing import TYPE_CHECKING, Any

import numpy as np

from oedcone.core.linalg import Array, spread, union
from oedcone.language.quantities import is_numeric
from oedcone.report.certificate import percent
from oedcone.report.equivalence import Equivalence
from oedcone.report.plots.style import BLUE, GREY, ORANGE, RED, legend, new_axes, series, text
from oedcone.tracebacks import public

if TYPE_CHECKING:
    from oedcone.report.result import Result

MAX_PANELS = 6
MAX_POINTS = 20_000
_TRIANGLE = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, 0.75**0.5]])


@public
def sensitivity(result: "Result", ax: Any = None) -> Any:
    """The sensitivity with its threshold and the support; under constraints, net of multipliers.

    One numeric factor gives a curve, two give contours, a three-part mixture a triangle, and up to
    six categories a panel each (`ax` may then be that many axes). Anything else is ranked.
    """
    view = result._equivalence()
    numeric, categories = _factors(view)
    groups = {"": np.arange(len(view.table))}
    if categories:
        found = view.table.groupby(categories, observed=True, dropna=False).indices
        groups = {
            ", ".join(
                f"{text(n)} = {text(v)}"
                for n, v in zip(categories, key if isinstance(key, tuple) else [key], strict=True)
            ): rows
            for key, rows in found.items()
        }
    mixture = len(numeric) == 3 and np.allclose(view.table[numeric].sum(axis=1), 1)
    single = ax is not None and not np.ndim(ax)
    drawable = len(groups) <= MAX_PANELS and (len(numeric) in (1, 2) or mixture)
    if not drawable or (
        len(groups) > 1
        and ax is not None
        and np.size(ax) != len(groups)
        and not (single and len(numeric) == 1)
    ):
        axes = [new_axes(np.ravel(ax)[0] if np.ndim(ax) else ax)]
        _ranked(axes[0], view)
    elif len(numeric) == 1:
        axes = _panels(ax, 1 if single else len(groups), 3.4)
        for j, (name, rows) in enumerate(groups.items()):
            _curve(
                axes[j % len(axes)],
                view,
                rows,
                numeric[0],
                name if len(axes) < len(groups) else "",
                j * single,
            )
    else:
        axes = _panels(ax, len(groups), 4.2)
        maps = [
            _surface(one, view, rows, numeric)
            for one, rows in zip(axes, groups.values(), strict=True)
        ]
        bar = axes[0].figure.colorbar(maps[0], ax=axes, label=_height(view), shrink=0.85)
        bar.ax.axhline(view.threshold, color=RED, linewidth=2.5)
    _finish(axes, list(groups), _title(result, view), own_figure=ax is None)
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def _factors(view: Equivalence) -> tuple[list[str], list[str]]:
    """The factors that vary: the model's, and others if candidates differ by those alone."""
    experiment, table = view.shown._compiled.experiment, view.table
    sample = table.iloc[spread(len(table), MAX_POINTS)]
    names = [name for name in experiment.fitted.factors if sample[name].nunique() > 1]
    listed = sample[sample.index < len(experiment.space)]
    if names and listed.duplicated(names).any():
        names += [
            n for n in experiment.space._factors if n not in names and not is_numeric(table[n])
        ]
    levels = experiment.fitted.categorical
    numeric = [name for name in names if is_numeric(table[name]) and name not in levels]
    return numeric, [name for name in names if name not in numeric]


def _height(view: Equivalence) -> str:
    return "adjusted sensitivity" if view.is_adjusted else "sensitivity"


def _title(result: "Result", view: Equivalence) -> str:
    criterion = result._compiled.specification.criterion
    name = text(criterion) if len(repr(criterion)) <= 28 else type(criterion).__name__
    if view.shows_optimum or not result.is_feasible:
        verdict = result.certificate._verdict(result._tol)
        return f"{name}: {verdict}" + " (the optimum's sensitivity)" * view.shows_optimum
    searched = "" if result.certificate.is_proof else " (by search)"
    return f"{name}: efficiency ≥ {percent(result.efficiency_bound)}{searched}"


def _panels(ax: Any, count: int, height: float) -> list[Any]:
    if ax is not None or count == 1:
        return [
            new_axes(one, (6.4, height + 0.6))
            for one in (np.ravel(ax)[:count] if np.ndim(ax) else [ax])
        ]
    import matplotlib.pyplot as plt

    columns = 2 if count in (2, 4) else 3
    rows = -(-count // columns)
    size = (1 + 3.3 * columns, 1 + (height - 1.1) * rows)
    grid = plt.subplots(rows, columns, figsize=size, sharey=True, layout="constrained")[1].ravel()
    for unused in grid[count:]:
        unused.remove()
    return [new_axes(one) for one in grid[:count]]


def _finish(axes: list[Any], names: list[str], title: str, *, own_figure: bool) -> None:
    handles = {k: h for one in axes for h, k in zip(*one.get_legend_handles_labels(), strict=True)}
    if len(axes) == 1:
        axes[0].set_title(title, fontsize="medium")
        legend(axes[0], 3, handles)
        return
    for one, name in zip(axes, names, strict=True):
        one.set_title(name, fontsize="medium")
        if own_figure and not one.get_subplotspec().is_first_col():
            one.set_ylabel("")
    if own_figure:
        axes[0].figure.suptitle(title, fontsize="medium")
        legend(axes[0].figure, 4, handles)
    else:
        legend(axes[0], 2, handles)


def _support(ax: Any, view: Equivalence, rows: Array, x: Array, y: Array) -> None:
    """Markers with areas that follow the weights; `x` and `y` go with `rows`."""
    weight = view.weights[rows] / view.weights.max(initial=1e-300)
    upper = view.at_upper[rows]
    lower = view.at_lower[rows] & ~upper
    kinds = (
        (~upper & ~lower, "o", RED, "support (area: weight)"),
        (upper, "s", ORANGE, "at upper bound"),
        (lower, "v", "white", "at lower bound"),
    )
    for chosen, marker, colour, label in kinds:
        at = np.flatnonzero(chosen & (weight > 0))
        at = at[spread(len(at), 2000)]
        if len(at):
            size = (12 + 110 * weight[at]) * min(1.0, 40 / len(view.support)) ** 0.5
            style = {"edgecolors": "black", "linewidths": 0.6, "zorder": 4, "clip_on": False}
            ax.scatter(x[at], y[at], size, colour, marker=marker, label=label, **style)


def _threshold(ax: Any, view: Equivalence) -> None:
    ax.axhline(
        view.threshold,
        color=GREY,
        linestyle="--",
        linewidth=1,
        label=f"threshold {view.threshold:.4g}",
    )
    ax.set_ylabel(_height(view))


def _thinned(view: Equivalence, rows: Array) -> Array:
    kept = union(
        spread(len(rows), MAX_POINTS), np.array([0, len(rows) - 1, view.sensitivity[rows].argmax()])
    )
    heavy = np.flatnonzero(view.weights[rows])
    return np.asarray(rows[union(kept, heavy[spread(len(heavy), 2000)])])


def _curve(ax: Any, view: Equivalence, rows: Array, name: str, label: str, j: int) -> None:
    rows = _thinned(view, rows)
    x = view.table[name].to_numpy(float)[rows]
    rows, x = rows[np.argsort(x, kind="stable")], np.sort(x)
    dots = "." if len(rows) <= 40 else None
    ax.plot(x, view.sensitivity[rows], marker=dots, label=label or _height(view), **series(j))
    _threshold(ax, view)
    _support(ax, view, rows, x, view.sensitivity[rows])
    ax.set_xlabel(text(name))
    if x[0] > 0 and x[-1] > 100 * x[0] and np.median(x) < x[-1] / 8:  # Levels on a log scale.
        ax.set_xscale("log")


def _ranked(ax: Any, view: Equivalence) -> None:
    order = np.argsort(-view.sensitivity, kind="stable")
    rank = np.empty(len(order), dtype=np.intp)
    rank[order] = np.arange(1, len(order) + 1)
    shown = union(np.geomspace(1, len(order), 2000).round().astype(np.intp) - 1)
    dots = "." if len(order) <= 60 else None
    ax.plot(shown + 1, view.sensitivity[order[shown]], color=BLUE, marker=dots, label=_height(view))
    _threshold(ax, view)
    _support(ax, view, view.support, rank[view.support], view.sensitivity[view.support])
    if len(order) > max(200, 10 * len(view.support)):
        ax.set_xscale("log")
    if np.ptp(view.sensitivity) < 1e-3 * abs(
        view.threshold
    ):  # Or rounding noise would fill the axis.
        ax.set_ylim(sorted([0, 1.15 * view.threshold]))
    ax.set_xlabel("candidates, ranked by sensitivity")


def _surface(ax: Any, view: Equivalence, rows: Array, names: list[str]) -> Any:
    from matplotlib.ticker import MaxNLocator
    from matplotlib.tri import Triangulation

    rows = _thinned(view, rows)
    points = view.table[names].to_numpy(float)[rows]
    if len(names) == 3:
        points = points @ _TRIANGLE
        _triangle(ax, names)
    else:
        ax.set(xlabel=text(names[0]), ylabel=text(names[1]))
    x, y = points.T
    low, high = (
        min(view.sensitivity.min(), view.threshold),
        max(view.sensitivity.max(), view.threshold),
    )
    margin = 1e-3 * max(abs(high), high - low)
    levels = MaxNLocator(12).tick_values(low - margin, high + margin)
    unit = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-300)
    distinct = np.unique(unit.round(4), axis=0, return_index=True)[1]
    if (
        len(distinct) < 12
        or min(len(np.unique(x)), len(np.unique(y))) < 3
        or np.linalg.matrix_rank(unit - unit[0], 1e-6) < 2
    ):
        drawn = ax.scatter(
            x, y, 420, view.sensitivity[rows], cmap="cividis", vmin=levels[0], vmax=levels[-1]
        )
        ax.margins(0.12)
    else:
        triangles = Triangulation(*unit[distinct].T).triangles
        corners = unit[distinct][triangles]
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        # Long triangles would paint over what `where` has cut out.
        mask = longest > max(3 * np.quantile(longest, 0.9), 0.05)
        mesh = Triangulation(x[distinct], y[distinct], triangles, mask)
        drawn = ax.tricontourf(mesh, view.sensitivity[rows][distinct], levels, cmap="cividis")
        if view.sensitivity[rows].max() > view.threshold + margin > view.sensitivity[rows].min():
            ax.tricontour(
                mesh,
                view.sensitivity[rows][distinct],
                [view.threshold + margin],
                colors=RED,
                linewidths=1,
            )
        if len(rows) <= 400:
            ax.scatter(x, y, 4, "white", alpha=0.6, linewidths=0)
        ax.use_sticky_edges = False
        ax.margins(0.05)
    ax.plot([], [], color=RED, label=f"threshold {view.threshold:.4g}")
    _support(ax, view, rows, x, y)
    return drawn


def _triangle(ax: Any, names: list[str]) -> None:
    ax.plot(*_TRIANGLE[[0, 1, 2, 0]].T, color=GREY, linewidth=1)
    for name, corner, shift in zip(names, _TRIANGLE, (-16, -16, 14), strict=True):
        ax.annotate(
            text(name), corner, (0, shift), textcoords="offset points", ha="center", va="center"
        )
    ax.update_datalim([[-0.04, -0.04], [1.04, 0.93]])
    ax.set_aspect("equal")
    ax.set_axis_off()
