"""Solver objects: a method with its options, to pass to `Problem.solve`."""

from oedcone.solvers.conic import Conic
from oedcone.solvers.interior_point import InteriorPoint
from oedcone.solvers.working_set import WorkingSet

__all__ = ["Conic", "InteriorPoint", "WorkingSet"]
