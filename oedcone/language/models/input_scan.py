"""Look ahead of the integrator for short inputs, which it could step over without noticing.

An adaptive method takes long steps while nothing happens. So the right-hand side g is sampled on a
fine grid of times, block by block, with the state held at its latest value. A jump or a narrow
pulse shows as fourth differences that change sign and stand out from the others in their block.
The integrator is then made to stop at each jump, and to take short steps through each pulse.

A state with a constant rate is a clock, which can switch an input as t does. It is not held.
"""

import bisect
import itertools
from collections.abc import Iterator

import numpy as np

from oedcone.core.linalg import Array
from oedcone.language.models.derivatives import attempt
from oedcone.language.models.forward_sensitivities import (
    SMALLEST_RATE,
    SensitivityEquations,
    ignores_time,
    uneven,
)
from oedcone.language.models.switches import ROUNDING, find_jump

BLOCKS = 64
BLOCK_CELLS = 256
"""The span is divided into BLOCKS blocks of BLOCK_CELLS cells. A cell is then 6e-5 of the span, so
that an input which is on for 1e-4 of it contains a point of the grid."""

ZOOM = 16
MAX_ZOOMS = 3
"""The first 1/ZOOM of the span gets a grid of its own if a measurement falls into it, and so on,
up to MAX_ZOOMS times. A late time on the list then does not coarsen the grid for the early ones."""

ORDER = 4
"""The order of the differences, and the number of cells by which a block reaches into the next."""

PROMINENCE = 20
"""A difference stands out at this many times the median of its block. A bell curve does so unless
its standard deviation is above some 20 cells, and then it is too wide to be stepped over."""

PARAMETER_SHIFT = 1e-6
"""The parameters are moved by this share of their scales. An input whose size is guessed to be 0
then shows, as it must: it drives the sensitivity to that size."""

TRACE_SHARE = 1e-3
TRACE = 1e-30
"""A state of 0 would hide an input that multiplies it. It is replaced with TRACE_SHARE of the
smallest other state or, if all are 0, with TRACE, which is too small to mask another input."""


class InputScan:
    """The times at which an integration from 0 to `end` must stop, found as it goes along.

    `earliest` is the first positive time of a measurement.
    """

    def __init__(self, equations: SensitivityEquations, earliest: float, end: float) -> None:
        self._equations = equations
        shift = PARAMETER_SHIFT * equations.scales * uneven(len(equations.theta))
        self._arguments = equations.arguments(equations.theta + shift)
        self._clock_rates = _clock_rates(equations, end)
        has_clocks = self._clock_rates.any()
        self._takes_arrays = not has_clocks
        self._stops: list[float] = []
        self._pulses: list[tuple[float, float, float]] = []  # Each has a start, an end and a step.
        is_timeless = ignores_time(equations.problem.function) and not has_clocks
        self._blocks = [] if is_timeless else _blocks(earliest, end)

    def advance(self, until: float, y: Array) -> bool:
        """Scan up to the time `until` with the state y, and return whether that adds a stop."""
        known = len(self._stops)
        while self._blocks and self._blocks[-1][0] <= until:
            sizes = np.abs(y[y != 0])
            trace = TRACE_SHARE * sizes.min() if sizes.size else TRACE
            self._scan(*self._blocks.pop(), np.where(y == 0, trace * uneven(len(y)), y))
        return len(self._stops) > known

    def next_stop(self, t: float) -> float:
        """Return the first stop after the time t."""
        position = bisect.bisect_right(self._stops, t)
        return self._stops[position] if position < len(self._stops) else np.inf

    def max_step(self, t: float) -> float:
        """Return the longest step that is safe from the time t to the next stop."""
        return min((step for low, high, step in self._pulses if low <= t < high), default=np.inf)

    def _scan(self, start: float, end: float, y: Array) -> None:
        """Scan one block."""
        cell = (end - start) / BLOCK_CELLS
        times = start + cell * np.arange(-ORDER if start else 0, BLOCK_CELLS + ORDER + 1)
        values = self._sample(times, y)
        for first, last in self._rough_stretches(times, values, y):
            stops = list(self._jumps(times[first : last + 1], values[first : last + 1], y))
            if last - first >= 2 * ORDER * len(stops):  # The jumps alone do not explain it.
                self._pulses.append((float(times[first]), float(times[last]), cell))
                stops += self._pulses[-1][:2]
            self._stops = sorted({*self._stops, *stops})

    def _rough_stretches(self, times: Array, values: Array, y: Array) -> Iterator[tuple[int, int]]:
        """Yield the first and the last position of each stretch that holds a jump or a pulse."""
        differences = np.nan_to_num(np.diff(values, ORDER, axis=0))
        sizes = np.abs(differences)
        floor = PROMINENCE * np.sort(sizes, axis=0)[len(sizes) // 2]
        floor += ROUNDING * np.nan_to_num(np.abs(values)).max(axis=0)
        if not (sizes > floor).any():
            return
        terms = attempt(self._equations.term_sizes, float(times[0]), y)
        signs = np.sign(differences) * (sizes > floor + ROUNDING * np.nan_to_num(terms))
        rough = np.flatnonzero(signs.any(axis=1))
        for run in np.split(rough, np.flatnonzero(np.diff(rough) > ORDER) + 1):
            alternates = (signs[run] > 0).any(axis=0) & (signs[run] < 0).any(axis=0)
            if alternates.any() or (run.size and run[0] == 0 and times[0] == 0):
                yield int(run[0]), int(run[-1]) + ORDER

    def _jumps(self, times: Array, values: Array, y: Array) -> Iterator[float]:
        """Yield the last time before each jump of g, for the integrator to cross it from there."""
        steps = np.abs(np.diff(values, axis=0))
        stands_out = (steps > PROMINENCE * np.median(steps, axis=0)).any(axis=1)
        for cell in np.flatnonzero(stands_out):
            t, length = float(times[cell]), float(times[cell + 1] - times[cell])
            line = t, self._states(times[cell], y), length, length * self._clock_rates
            jump = attempt(find_jump, self._equations, *line, np.full(len(y), SMALLEST_RATE))
            if isinstance(jump, tuple):
                yield t + jump.before * length

    def _states(self, times: Array, y: Array) -> Array:
        """Return a copy of y for each time, with its clocks set to that time."""
        clocks = self._equations.start[0] + np.multiply.outer(times, self._clock_rates)
        return np.where(self._clock_rates == 0, y, clocks)

    def _sample(self, times: Array, y: Array) -> Array:
        """Return g with a row per time, from a single call if it takes an array of times."""
        function, arguments = self._equations.problem.function, self._arguments
        if self._takes_arrays:
            values = attempt(self._sample_at_once, times, y)
            if isinstance(values, np.ndarray):
                return values
            self._takes_arrays = False
        points = list(zip(times.tolist(), self._states(times, y), strict=True))
        try:
            rates = [function(t, state, **arguments) for t, state in points]
            return np.array(rates, float).reshape(len(times), len(y))
        except Exception:
            return np.array([self._sample_one(t, state) for t, state in points])

    def _sample_at_once(self, times: Array, y: Array) -> Array | None:
        """Pass all the times to g. Return None if it seems to mix them, as a sum over them does."""
        rates = self._equations.problem.function(times.copy(), y.copy(), **self._arguments)
        if not isinstance(rates, list | tuple) or not any(np.ndim(rate) for rate in rates):
            return None
        values = np.empty((len(times), len(y)))
        for column, rate in zip(values.T, rates, strict=True):
            column[:] = rate
        for k in (0, len(times) // 2, -1):
            alone = self._sample_one(float(times[k]), y)
            if not (np.abs(values[k] - alone) <= ROUNDING * np.abs(alone)).all():
                return None
        return values

    def _sample_one(self, t: float, y: Array) -> Array:
        return self._equations.trial(t, y.copy(), self._arguments)


def _clock_rates(equations: SensitivityEquations, end: float) -> Array:
    """Return the rate of each state that has the same one at three unrelated points, or else 0."""
    y = equations.start[0]
    rates = np.zeros(len(y)) + attempt(equations.trial, 0.0, y.copy())
    weights = uneven(len(y))
    later = np.nan_to_num(y + end * rates, posinf=0, neginf=0)
    others = [(end / np.pi, later * weights), (end / np.e, y + weights)]
    is_constant = [attempt(equations.trial, *other) == rates for other in others]
    return np.where(np.all(is_constant, axis=0), rates, 0.0)


def _blocks(earliest: float, end: float) -> list[tuple[float, float]]:
    """List the start and the end of each block, with the latest first."""
    spans = [end / ZOOM**k for k in range(MAX_ZOOMS + 1) if k == 0 or earliest <= end / ZOOM**k]
    edges = sorted({span * block / BLOCKS for span in spans for block in range(BLOCKS + 1)})
    return list(itertools.pairwise(edges))[::-1]
