"""Plots on matplotlib. Each takes optional axes as `ax`, and returns the axes that it drew on."""

from oedcone.report.plots.curves import convergence, fraction_of_design_space, search, tradeoff
from oedcone.report.plots.geometry import elfving, ellipsoid
from oedcone.report.plots.sensitivity import sensitivity

__all__ = [
    "convergence",
    "elfving",
    "ellipsoid",
    "fraction_of_design_space",
    "search",
    "sensitivity",
    "tradeoff",
]
