"""Newton's method along the central path, on a presolved program held in memory.

The weights x, the room u − x under each cap and the slack of each inequality are kept positive;
the total and the rows may be violated at the start. A smooth objective gets Mehrotra's
predictor–corrector steps. Otherwise the barrier parameter τ, which also smooths the objective,
falls each time the iterate is near the path.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from oedcone.core.expansion import Expansion
from oedcone.core.linalg import Array
from oedcone.core.program import Program
from oedcone.core.solution import CONVERGED, ITERATIONS, STALLED, Solution
from oedcone.solvers.base import Control
from oedcone.solvers.newton_system import NewtonSystem, curvature_kinks


@dataclass(frozen=True)
class Schedule:
    """How to follow the path. `primal` ties the duals to τ/slack: the classical barrier method."""

    max_steps: int = 300
    primal: bool = False
    first: float | None = None
    shrink: float = 0.2
    decided: Callable[[Expansion, float, float], bool] | None = None
    """Given the point, its gap and its violation: whether the caller knows enough."""


class Step(NamedTuple):
    slacks: Array
    duals: Array
    y: Array


Direction = Callable[[Any, Any], Step]


def follow_path(
    program: Program,
    control: Control,
    tol: float,
    schedule: Schedule,
    start: Array | None = None,
    distance: float = 1.0,
) -> Solution:
    """Iterate until the gap on `program` is at most `tol`; return the best iterate seen."""
    with np.errstate(all="ignore"):
        path = _Path(program, schedule, start, distance)
        best, least, since, reason = (path.point, path.x, path.y), math.inf, 0, ITERATIONS
        for count in range(schedule.max_steps + 1):
            gap, violation = path.gap()
            if schedule.primal:
                value = program.log_value(np.arange(program.size), path.x / path.x.sum())
                control.record(value, value + gap, barrier=path.tau)
            error = gap + 1e3 * violation
            since = 0 if error < 0.9 * least or not path.finishing(tol) else since + 1
            if error < least:
                best, least = (path.point, path.x, path.y), error
            enough = error <= tol or (
                schedule.decided and schedule.decided(path.point, gap, violation)
            )
            halt = CONVERGED if enough else STALLED if since > 12 else control.halted()
            if halt or count == schedule.max_steps:
                reason = halt or ITERATIONS
                break
            try:
                control.steps += 1
                path.advance(gap, tol)
            except np.linalg.LinAlgError:
                reason = STALLED
                break
    point, x, y = best
    return Solution(np.arange(program.size), x, point.witness(path.multipliers(y)), reason)


class _Path:
    def __init__(
        self, program: Program, schedule: Schedule, start: Array | None, distance: float
    ) -> None:
        self.program, self.schedule = program, schedule
        polytope, size = program.polytope, program.size
        total = polytope.total
        room = np.full(size, np.inf) if polytope.upper is None else polytope.upper
        self.capped = np.flatnonzero(room < total)
        rows = polytope.columns(np.arange(size))
        scale = np.abs(rows).max(axis=1)
        self.used = np.flatnonzero(scale > 0)
        self.scale = scale[self.used]
        self.rows = np.vstack([rows[self.used] / self.scale[:, None], np.ones(size)])
        self.rhs = np.append(polytope.rhs[self.used] / self.scale, total)
        self.loose = np.flatnonzero(~polytope.equal[self.used])
        self.monotone = schedule.primal or not program.smooth
        self.kinks = curvature_kinks(program)
        self.caps = slice(size, size + len(self.capped))
        self.inequalities = slice(self.caps.stop, None)

        centre = np.minimum(room, total)
        x = centre * min(0.99, total / centre.sum()) if len(self.capped) else centre / size
        blend = 1.0 if start is None else min(0.5, max(distance, 1e-9))
        if start is not None:
            x = (1 - blend) * np.minimum(start, room) + blend * x
        slack = np.maximum((self.rhs - self.rows @ x)[self.loose], 0.1 * blend * total)
        self.slacks = np.concatenate([x, (room - x)[self.capped], slack])
        self.tau = schedule.first or blend / len(self.slacks)
        self.point = self._expand(x)
        self.y = np.zeros(len(self.rhs))
        self.duals = self.tau / self.slacks
        self.y[self.loose] = self.duals[self.inequalities]
        self._start_duals(blend)
        # The constraints tighten with τ, so that the path exists even if they leave no interior.
        self.relaxation = -0.01 * self._residual() / max(self.tau, 1.0 / len(self.slacks))
        self.steps_at_tau, self.centred = 0, False

    def _expand(self, x: Array) -> Expansion:
        """Smooth as much as the barriers together cost: less would only add rounding noise."""
        return Expansion(self.program, x, self.tau * max(1.0, len(self.slacks) / self.kinks))

    def _start_duals(self, blend: float) -> None:
        reduced = self.point.gradient - self.y @ self.rows
        if self.monotone:
            self.y[-1] = self.x @ (reduced + self.duals[: len(reduced)]) / self.x.sum()
            return
        fill = self.program.polytope.fill(reduced)
        margin = 0.1 * max(fill.gain - float(reduced @ self.x), blend) / self.rhs[-1]
        self.y[-1] = fill.threshold + (0.0 if len(self.capped) else margin)
        deficit = self.y[-1] - reduced
        if len(self.capped):
            self.duals[self.caps] = np.maximum(-deficit[self.capped], 0.0) + margin
            deficit = np.maximum(deficit, 0.0) + margin
        self.duals[: len(reduced)] = deficit

    @property
    def x(self) -> Array:
        return self.slacks[: self.program.size]

    def multipliers(self, y: Array) -> Array:
        multipliers = np.zeros(len(self.program.polytope.rhs))
        multipliers[self.used] = y[:-1] / self.scale
        return multipliers

    def _residual(self) -> Array:
        residual = self.rhs - self.rows @ self.x
        if len(self.loose):
            residual[self.loose] -= self.slacks[self.inequalities]
        return np.asarray(residual)

    def gap(self) -> tuple[float, float]:
        """The duality gap in the log value, and the largest violation of a constraint."""
        gradient, polytope = self.point.gradient, self.program.polytope
        if polytope.is_simplex:
            ceiling = polytope.total * gradient.max()
        else:
            ceiling = polytope.ceiling(gradient, self.multipliers(self.y))[0]
        exponent = self.point.exponents.sum()
        gap = exponent * np.log1p(abs(ceiling - gradient @ self.x) / exponent) + self.point.slack
        return float(gap), float(np.abs(self._residual()).max())

    def _last_tau(self, tol: float) -> float:
        return (0.1 if self.program.smooth else 0.3) * tol / (len(self.slacks) + self.kinks)

    def finishing(self, tol: float) -> bool:
        """Whether only rounding can still keep the gap above `tol`."""
        floor = 1e-13 if self.program.smooth else 3e-8
        return self.tau <= max(4 * self._last_tau(tol), floor / len(self.slacks))

    def advance(self, gap: float, tol: float) -> None:
        """One Newton step."""
        lower = max(self.tau * self.schedule.shrink, self._last_tau(tol))
        if due := self.centred and lower < self.tau:
            self.steps_at_tau, self.centred = 0, False
            if self.program.smooth:
                self.tau, due = lower, False
        if self.schedule.primal:
            self.duals = self.tau / self.slacks
            self.y[self.loose] = self.duals[self.inequalities]
        direction = self._directions()
        if not self.monotone:
            self._mehrotra(direction, gap, tol)
            return
        if due:
            self._predict(direction, lower)
            return
        decrement = self._move(direction(self.tau, 0.0))
        count, self.steps_at_tau = len(self.slacks), self.steps_at_tau + 1
        self.centred = decrement <= self.tau * (
            1.0 if self.program.smooth else 0.1 * count / self.kinks
        )
        # Where rounding may soon end the descent, every τ must leave a well-centred iterate.
        if self.centred and not self.program.smooth and self.tau * count < 1e-5:
            self.centred = self.gap()[0] <= 5 * self.tau * (count + self.kinks)
        self.centred |= self.steps_at_tau > 50

    def _directions(self) -> Direction:
        """Factorise the Newton system, for any complementarity target and change of gradient."""
        slacks, size, ratio = self.slacks, self.program.size, self.duals / self.slacks
        diagonal, give = ratio[:size].copy(), np.zeros(len(self.rhs))
        diagonal[self.capped] += ratio[self.caps]
        give[self.loose] = 1 / ratio[self.inequalities]
        system = NewtonSystem(self.point, diagonal, self.rows, give)
        dual, primal = self.point.gradient - self.y @ self.rows, self.rhs - self.rows @ self.x

        def direction(target: Any, tilt: Any) -> Step:
            push = target / slacks
            right, left = dual + tilt + push[:size], primal.copy()
            if self.monotone:
                left += self.relaxation * min(target, 1.0 / len(slacks))
            if len(slacks) == size:
                change, dy = system.solve(right, left)
            else:
                right[self.capped] -= push[self.caps]
                left[self.loose] -= push[self.inequalities] * give[self.loose]
                dx, dy = system.solve(right, left)
                eased = (push - self.duals)[self.inequalities] - dy[self.loose]
                change = np.concatenate([dx, -dx[self.capped], eased * give[self.loose]])
            return Step(change, push - self.duals - ratio * change, dy)

        return direction

    def _predict(self, direction: Direction, tau: float) -> None:
        """Lower τ along the path's tangent. A Newton step at the new smoothing would overshoot."""
        old, self.tau = self.tau, 0.98 * self.tau
        rate = (self._expand(self.x).gradient - self.point.gradient) / (self.tau - old)
        self.tau = tau
        step = direction(tau, rate * (tau - old))
        self.point = self._expand(self.x)
        self._move(step, enough=0.0)

    def _mehrotra(self, direction: Direction, gap: float, tol: float) -> None:
        slacks, count, affine = self.slacks, len(self.slacks), direction(0.0, 0.0)
        mean = float(slacks @ self.duals) / count
        reached = (slacks + _longest(slacks, affine.slacks) * affine.slacks) @ (
            self.duals + _longest(self.duals, affine.duals) * affine.duals
        )
        # The second bound stops complementarity from outrunning a strongly curved objective.
        self.tau = max(
            mean * min(1.0, float(reached) / count / mean) ** 3,
            min(mean, 3e-3 * gap / count),
            self._last_tau(tol),
        )
        step = direction(self.tau - affine.slacks * affine.duals, 0.0)
        if self._slope(step)[0] <= 0 or _longest(slacks, step.slacks) < 0.1:
            step = direction(self.tau, 0.0)
        self._move(step, enough=1e-4)

    def _slope(self, step: Step) -> tuple[float, float]:
        """The rise of the barrier Lagrangian along a step, and the part of it that is linear."""
        dx, y = step.slacks[: self.program.size], self.y + step.y
        linear = -float(y @ (self.rows @ dx))
        if len(self.loose):
            linear -= float(y[self.loose] @ step.slacks[self.inequalities])
        barrier = self.tau * float((step.slacks / self.slacks).sum())
        return float(self.point.gradient @ dx) + barrier + linear, linear

    def _move(self, step: Step, enough: float = 0.1) -> float:
        """Backtrack until the barrier Lagrangian rises; return the Newton decrement squared."""
        slope, linear = self._slope(step)
        if not math.isfinite(slope):
            raise np.linalg.LinAlgError("the Newton step is not finite")
        keep = 0.95 if self.schedule.primal else 0.995
        length = _longest(self.slacks, step.slacks, keep)
        noise = 1e-14 * (10 + abs(self.point.value))
        for _ in range(40):
            slacks = self.slacks + length * step.slacks
            point = self._expand(slacks[: self.program.size])
            rise = point.value - self.point.value + length * linear
            rise += self.tau * float(np.log(slacks / self.slacks).sum())
            if rise >= enough * length * slope - noise:
                break
            length /= 2
        else:
            if enough:
                raise np.linalg.LinAlgError("the line search failed")
        along = 1.0 if self.schedule.primal else _longest(self.duals, step.duals, keep)
        self.slacks, self.point = slacks, point
        self.duals, self.y = self.duals + along * step.duals, self.y + along * step.y
        if self.monotone and not self.schedule.primal:
            self.duals = np.clip(self.duals, 1e-6 * self.tau / slacks, 1e6 * self.tau / slacks)
            self.y[self.loose] = self.duals[self.inequalities]
        return slope


def _longest(values: Array, change: Array, keep: float = 1.0) -> float:
    """The longest step, up to 1, that goes at most the share `keep` of the way to zero."""
    worst = -float((change / values).min())
    return 1.0 if worst <= keep else keep / worst
