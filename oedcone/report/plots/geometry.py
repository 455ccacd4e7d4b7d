"""The dual pictures in the plane: the enclosing ellipse and the Elfving set."""

from typing import TYPE_CHECKING, Any

import numpy as np

from oedcone.core.linalg import Array, spread
from oedcone.core.regressors import Regressors
from oedcone.errors import UnsupportedError
from oedcone.language.arguments import real_array
from oedcone.report.plots.style import BLUE, GREEN, GREY, RED, legend, new_axes, text
from oedcone.solvers.conic.scope import elfving_refusal
from oedcone.tracebacks import public

if TYPE_CHECKING:
    from oedcone.report.result import Result


def _cloud(ax: Any, points: Array, support: Array, weights: Array, label: str) -> None:
    ax.scatter(*points[spread(len(points), 5000)].T, 10, GREY, linewidths=0, label=label)
    size = 15 + 110 * weights / weights.max(initial=1e-300)
    ax.scatter(*support.T, size, RED, edgecolors="black", linewidths=0.6, zorder=4, label="support")


def _ellipse(
    ax: Any, centre: Array, shape: Array, level: float, reach: float, **style: Any
) -> None:
    """(x − centre)ᵀ·shape·(x − centre) = level; a singular shape gives two lines within `reach`."""
    values, axes = np.linalg.eigh(shape)
    radii = np.sqrt(max(level, 0.0) / np.maximum(values, 1e-300))
    if radii[0] > 1e7 * radii[1] or radii[0] > 100 * reach:
        ring = np.array([[-reach, 1], [reach, 1], [np.nan, np.nan], [-reach, -1], [reach, -1]]) * [
            1,
            radii[1],
        ]
    else:
        turn = np.linspace(0, 2 * np.pi, 400)
        ring = np.column_stack([np.cos(turn), np.sin(turn)]) * radii
    ax.plot(*(centre + ring @ axes.T).T, **style)


@public
def ellipsoid(source: Any, ax: Any = None, *, points: Any = None) -> Any:
    """The dual ellipse fᵀWf = threshold among the regressors: an optimal design's holds them all.

    `source` is a result with two parameters, or an intercept and two more. It may also be a plane
    `enclosing_ellipsoid`, with its `points`.
    """
    if hasattr(source, "core_set"):
        if len(source.centre) != 2:
            raise UnsupportedError(
                f"Only a plane ellipsoid can be drawn, not one in {len(source.centre)} dimensions."
            )
        ax = new_axes(ax, (5.2, 4.6))
        if points is not None:
            cloud = real_array(points, "points")
            _cloud(ax, cloud, cloud[source.core_set], np.ones(len(source.core_set)), "points")
        _ellipse(ax, source.centre, source.shape, 1.0, np.inf, color=BLUE, label="ellipse")
        legend(ax)
        return ax
    view = source._equivalence()
    experiment, witness = view.shown._compiled.experiment, view.shown.witness
    names, rows = experiment.fitted.parameters, Regressors(experiment.rows[0])
    plain = (
        witness.ndim == 2 and rows.responses == 1 and len(names) in (2, 3) and not view.is_adjusted
    )
    regressors = rows.take(np.arange(rows.size))[:, 0] if plain else np.zeros((1, 1))
    if not plain or (len(names) == 3 and (regressors[:, 0] != 1).any()):
        raise UnsupportedError(
            "The dual ellipse needs one criterion and response, no constraints but bounds, and two"
            " parameters or an intercept and two more. Use result.plot() for this problem."
        )
    ax, shape, centre, level = (
        new_axes(ax, (5.2, 4.6)),
        witness[-2:, -2:],
        np.zeros(2),
        view.threshold,
    )
    cloud, support, weights = regressors[:, -2:], regressors[view.support, -2:], view.shares
    if len(names) == 3:  # The slice where the first regressor is 1.
        centre = -np.linalg.lstsq(shape, witness[1:, 0])[0]
        level -= witness[0, 0] + witness[0, 1:] @ centre
    else:
        cloud, support, weights = (
            np.vstack([cloud, -cloud]),
            np.vstack([support, -support]),
            np.tile(weights, 2),
        )
    _cloud(ax, cloud, support, weights, "f(x)" if len(names) == 3 else "±f(x)")
    reach = 1.2 * float(np.linalg.norm(cloud - centre, axis=1).max())
    _ellipse(ax, centre, shape, level, reach, color=BLUE, label="sensitivity = threshold")
    ax.set(xlabel=text(names[-2]), ylabel=text(names[-1]))
    legend(ax)
    return ax


@public
def elfving(result: "Result", ax: Any = None) -> Any:
    """The convex hull of all ±f(x), the ray along c, and the design's point c/√loss on that ray.

    For the c criterion with two parameters and no side constraints.
    """
    from scipy.spatial import ConvexHull

    compiled, program = result._compiled, result._program
    names = compiled.experiment.fitted.parameters
    reason = elfving_refusal(program) or (
        None if len(names) == program.rank == 2 else "it is drawn for two parameters"
    )
    if reason:
        raise UnsupportedError(f"The Elfving set cannot be drawn: {reason}.")
    ax, rows = new_axes(ax, (5.2, 4.6)), Regressors(compiled.experiment.rows[0])
    regressors, target = (
        rows.take(np.arange(rows.size))[:, 0],
        next(iter(compiled.functions.values()))[0],
    )
    cloud = np.vstack([regressors, -regressors])
    hull = cloud[ConvexHull(cloud / np.abs(cloud).max(axis=0), qhull_options="QJ").vertices]
    ax.fill(*hull.T, facecolor=(BLUE, 0.15), edgecolor=BLUE, label="Elfving set")
    support = regressors[result._evaluation.index]
    signs = np.where(support @ np.linalg.pinv(result.information, rtol=1e-13) @ target < 0, -1, 1)
    _cloud(ax, cloud, support * signs[:, None], result._evaluation.shares, "±f(x)")
    tip = 1.25 * target / np.abs(target / np.abs(cloud).max(axis=0)).max()
    ax.plot([0, tip[0]], [0, tip[1]], color=GREEN, label="ray along c")
    reached = target * np.sqrt(result.value)
    ax.scatter(*reached, 130, "white", marker="*", edgecolors="black", zorder=5, label="c / √loss")
    ax.set(xlabel=text(names[0]), ylabel=text(names[1]))
    legend(ax)
    return ax
