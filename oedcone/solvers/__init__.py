"""Solver objects: a method with its options, to pass to `Problem.solve`."""

from oedcone.solvers.conic import Conic
from oedcone.solvers.conic.mixed_integer import MISOCP
from oedcone.solvers.exact.branch_and_bound import BranchAndBound
from oedcone.solvers.exact.kl_exchange import KLExchange
from oedcone.solvers.exact.rounding import Round
from oedcone.solvers.first_order.exchange import Exchange
from oedcone.solvers.first_order.frank_wolfe import AwayStep, FrankWolfe
from oedcone.solvers.first_order.multiplicative import Multiplicative
from oedcone.solvers.interior_point import InteriorPoint
from oedcone.solvers.simplex import Simplex
from oedcone.solvers.working_set import WorkingSet

__all__ = [
    "MISOCP",
    "AwayStep",
    "BranchAndBound",
    "Conic",
    "Exchange",
    "FrankWolfe",
    "InteriorPoint",
    "KLExchange",
    "Multiplicative",
    "Round",
    "Simplex",
    "WorkingSet",
]
