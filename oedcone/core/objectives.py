"""How several criteria combine: weighted geometric means, their minimum, and floors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oedcone.core.linalg import Array
from oedcone.core.softmin import soft_min

EFFICIENCY_TOLERANCE = 1e-7
"""An efficiency floor may be missed by this much: its reference optimum is no more exact."""

EFFICIENCY_PENALTY = 1e5
"""An exact penalty on floors, which holds them while their shadow price is below half of it."""


class Blend(NamedTuple):
    """The smoothed objective: its gradient `mix` in the aims, and columns of its curvature."""

    value: float
    mix: Array
    slack: float
    bends: list[Array]


@dataclass(frozen=True, eq=False)
class Objectives:
    """Aim g has the level powers[g]·log ψ + offsets[g], where ψ holds the terms' values.

    Each row of `powers` is non-negative and sums to 1. The least level among the first `goals`
    aims is the log value to maximise. Every later aim is a floor: its level must be at least 0.
    """

    powers: Array
    offsets: Array
    goals: int

    @classmethod
    def single(cls) -> "Objectives":
        return cls(np.ones((1, 1)), np.zeros(1), 1)

    @property
    def has_efficiency_constraints(self) -> bool:
        return len(self.offsets) > self.goals

    def levels(self, logs: Array) -> Array:
        lost = logs == -np.inf
        levels = ((self.powers @ np.where(lost, 0.0, logs)).T + self.offsets).T
        return np.where(self.powers @ lost > 0, -np.inf, levels)

    def log_value(self, logs: Array) -> float:
        return float(self.levels(logs)[: self.goals].min())

    def efficiencies_hold(self, logs: Array) -> bool:
        return bool((self.levels(logs)[self.goals :] >= -EFFICIENCY_TOLERANCE).all())

    def merit(self, logs: Array) -> float:
        """The log value, less the penalty for floors that do not hold."""
        return float(self.merits(logs[:, None])[0])

    def merits(self, logs: Array) -> Array:
        """`merit` for each column of `logs`."""
        levels = self.levels(logs)
        missed = np.minimum(levels[self.goals :] + EFFICIENCY_TOLERANCE, 0.0)
        return np.asarray(
            levels[: self.goals].min(axis=0) + EFFICIENCY_PENALTY * missed.sum(axis=0)
        )

    def blend(self, logs: Array, smoothing: float) -> Blend:
        """Smooth the minimum and the floors by log barriers. `bends` are matrices over terms."""
        levels = self.powers @ logs + self.offsets
        value, mix, slack, bends = float(levels[0]), np.ones(len(levels)), 0.0, []
        if self.goals > 1:
            soft = soft_min(levels[: self.goals], smoothing)
            value, mix[: self.goals], slack = soft.value, soft.shares, soft.slack
            bends.append(soft.bend(self.powers[: self.goals].T))
        for floor in range(self.goals, len(levels)):
            # max over t of t + μ log(−t) + μ log(x − t), a smooth min(0, x) with x the penalty.
            x = EFFICIENCY_PENALTY * float(levels[floor])
            radius = float(np.hypot(x, 2 * smoothing))
            near = smoothing + 2 * smoothing**2 / (radius + abs(x))
            value += min(x, 0.0) - near + smoothing * float(np.log(near * (near + abs(x))))
            mix[floor] = EFFICIENCY_PENALTY * smoothing / (near + max(x, 0.0))
            slack += abs(mix[floor] * float(levels[floor]))
            stiffness = smoothing / (near**2 + (near + abs(x)) ** 2)
            bends.append(EFFICIENCY_PENALTY * np.sqrt(stiffness) * self.powers[floor][:, None])
        return Blend(value, mix, slack, bends)
