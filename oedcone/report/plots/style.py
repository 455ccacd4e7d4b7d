"""Colours, axes and labels that all plots share."""

from collections.abc import Mapping
from typing import Any

from oedcone.display.blocks import number
from oedcone.errors import SpecificationError

# Okabe and Ito's palette, which stays distinct under all common colour blindness.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
GREY = "#777777"
_COLOURS, _DASHES = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY, "black"), ("-", "--", "-.", ":")


def series(j: int) -> dict[str, Any]:
    """A colour and a dash pattern for the jth line, so that neither is needed alone."""
    return {"color": _COLOURS[j % len(_COLOURS)], "linestyle": _DASHES[j % len(_DASHES)]}


def text(value: Any) -> str:
    """The user's text as it is: matplotlib would take $…$ for mathematics."""
    return number(value).replace("$", r"\$")


def new_axes(ax: Any, size: tuple[float, float] = (6.4, 3.8)) -> Any:
    """`ax`, or the axes of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    elif not hasattr(ax, "plot"):
        raise SpecificationError(f"ax must be matplotlib axes: got {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=6)  # Signed labels collide in a narrow panel.
    return ax


def legend(owner: Any, columns: int = 3, handles: dict[str, Any] | None = None) -> None:
    """A legend below the axes or the figure, where it hides nothing."""
    from matplotlib.transforms import offset_copy

    place: dict[str, Any] = {"loc": "outside lower center"}
    if hasattr(owner, "transAxes"):
        below = offset_copy(
            owner.transAxes, owner.figure, y=-32 if owner.axison else -12, units="points"
        )
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    entries = (handles.values(), handles.keys()) if handles else ()
    box = owner.legend(
        *entries, **place, ncols=columns, frameon=False, fontsize="small", columnspacing=1.2
    )
    for handle in box.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([36])


def by_name(results: Any) -> dict[str, Any]:
    """Results by label, from a dict, a cross-check, a list or a single one."""
    results = getattr(results, "results", results)
    if not isinstance(results, Mapping):
        listed = list(results) if isinstance(results, list | tuple) else [results]
        names = [getattr(result, "method", "") for result in listed]
        results = {
            n + (f" ({j + 1})" if names.count(n) > 1 else ""): listed[j]
            for j, n in enumerate(names)
        }
    if not results or not all(hasattr(result, "history") for result in results.values()):
        raise SpecificationError("This plot takes a Result, or a list or dict of them.")
    # A legend leaves out labels that begin with an underscore.
    return {
        f"\u200b{text(name)}" if str(name).startswith("_") else text(name): r
        for name, r in results.items()
    }
