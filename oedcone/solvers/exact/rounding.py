"""From the relaxation's weights to whole runs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from oedcone.core.certificate import sensitivity
from oedcone.core.linalg import NO_INDEX, Array, largest, pivots, row_space, spread, union, weighted
from oedcone.core.polytope import Polytope
from oedcone.core.program import Program, Term
from oedcone.core.solution import Solution
from oedcone.solvers.base import Control, Solver
from oedcone.solvers.exact.incumbent import Incumbent, NoExactDesign

MAX_CUTS = 40
MAX_NODES = 2000
MILP_SECONDS = 4.0
"""HiGHS cannot be interrupted. Nearly all roundings take milliseconds, far from this limit."""


@dataclass(frozen=True)
class Round(Solver):
    """Round the approximate optimum: efficiently (Pukelsheim and Rieder, 1992) where that is
    feasible, and otherwise to the nearest design that meets the constraints, by a small MILP.
    """

    exact = True
    merit = "instant, and good when the runs far outnumber the support points"

    @property
    def name(self) -> str:
        return "round"

    def run(self, program: Program, control: Control) -> Solution:
        incumbent = Incumbent(program, control)
        round_relaxation(incumbent)
        return incumbent.solution("rounded; no search for a better design")


def efficient_rounding(weights: Array, runs: int) -> Array:
    """The apportionment of `runs` that maximises the least nᵢ/(N·wᵢ). Needs a run per point."""
    counts = np.ceil((runs - len(weights) / 2) * weights)
    while counts.sum() < runs:
        counts[(counts / weights).argmin()] += 1
    while counts.sum() > runs:
        counts[((counts - 1) / weights).argmax()] -= 1
    return np.asarray(counts)


def round_relaxation(incumbent: Incumbent) -> None:
    """Offer a rounded design. Raises NoWholeDesign if the MILP proves that there is none."""
    program, runs, polytope = incumbent.program, incumbent.runs, incumbent.program.polytope
    weights = incumbent.relaxation.scattered(program.size)
    support = np.flatnonzero(weights > 1e-6 * weights.max())
    backbone = _backbone(program, support, weights[support])
    if not polytope.has_rows:
        others = support[np.argsort(-weights[support], kind="stable")]
        kept = np.array(list(dict.fromkeys([*backbone, *others]))[:runs])
        counts = np.zeros(program.size)
        counts[kept] = efficient_rounding(weights[kept] / weights[kept].sum(), runs)
        if incumbent.offer(counts) and incumbent.merit > -math.inf:
            return
    witness = incumbent.relaxation.witness
    reduced = sensitivity(program, witness)
    if witness.multipliers is not None:
        reduced = polytope.reduced(reduced, witness.multipliers)
    near = union(
        support,
        program.feasible_start.index,
        polytope.held,
        largest(reduced, 200),
        spread(program.size, 200),
    )
    # Each run costs its distance from the relaxation, and a little for a poor sensitivity.
    price = (
        0.1
        * (reduced.max() - reduced)
        / max(float(np.ptp(reduced)), 1e-9 * abs(reduced.max()), 1e-300)
    )
    cuts: list[tuple[Array, int]] = []
    while len(cuts) <= MAX_CUTS:
        seconds = min(max(incumbent.control.seconds_left, 1.0), MILP_SECONDS)
        found, proven = nearest_counts(
            polytope, runs, near, weights * runs, backbone, price, cuts, seconds
        )
        if found is None and proven and len(near) < program.size:
            near = np.arange(program.size)
        elif found is None:
            if proven:
                raise NoExactDesign(feasible=bool(cuts))
            return
        else:
            incumbent.offer(found)
            new = [cut for term in program.terms if (cut := _cut(term, np.flatnonzero(found)))]
            if incumbent.merit > -math.inf or not new or incumbent.control.halted():
                return
            cuts += new[:1]


def _backbone(program: Program, support: Array, weights: Array) -> Array:
    """Heavy, well-separated support points that span what the support spans, the best first."""
    candidates = program.terms[0].candidates
    rows = weighted(candidates.take(support), weights)
    return np.asarray(support[pivots(rows.T)[: candidates.rank] // candidates.responses])


def lacking(term: Term, support: Array) -> tuple[Array, int]:
    """The directions that `support` does not see, and how many of them the target needs."""
    candidates, criterion = term
    root = candidates.root(support, np.ones(len(support)))
    seen = row_space(root, 1e-10 * float(np.linalg.norm(root)))
    rest = np.eye(candidates.rank) - seen @ seen.T
    return rest, row_space(criterion.span.T @ rest, 1e-6).shape[1]


def _cut(term: Term, support: Array) -> tuple[Array, int] | None:
    """Every design that estimates the target has this many runs at these candidates."""
    rest, deficit = lacking(term, support)
    if deficit == 0 or term.log_value(support, np.ones(len(support))) > -math.inf:
        return None
    outside = term.candidates.sensitivity(rest) > 1e-24 * term.candidates.reach**2
    return outside, math.ceil(deficit / term.candidates.responses)


def nearest_counts(
    polytope: Polytope,
    runs: int,
    index: Array,
    ideal: Array | None = None,
    backbone: Array = NO_INDEX,
    price: Array | None = None,
    cuts: Any = (),
    seconds: float = MILP_SECONDS,
) -> tuple[Array | None, bool]:
    """Feasible counts on `index` near `ideal`; or None, and whether it is proven that none exist.

    A count is three parts with rising costs: up to ⌊ideal⌋, one more run, and any beyond.
    """
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    lower, upper = (np.round(np.minimum(b, 1.0) * runs) for b in polytope.bounds(index))
    wanted = np.zeros(len(index)) if ideal is None else np.clip(ideal[index], lower, upper) - lower
    floor = np.floor(wanted + 1e-9)
    sizes = np.concatenate([floor, np.minimum(upper - lower - floor, 1), upper - lower - floor - 1])
    needed = np.isin(index, backbone) & (floor + lower == 0)
    cost = np.concatenate(
        [-np.ones(len(index)), 1 - 2 * (wanted - floor) - 3 * needed, np.ones(len(index))]
    )
    cost = cost * (ideal is not None) + (0.0 if price is None else np.tile(price[index], 3))
    parts = np.flatnonzero(sizes > 0)
    extra = np.array([np.ones(len(index)), *(-1.0 * mask[index] for mask, _ in cuts)])
    rows = sparse.vstack(
        [sparse.csr_array(polytope.rows[:, index]), sparse.csr_array(extra)], format="csc"
    )
    rhs = (
        np.concatenate([polytope.rhs * runs, [runs], [-least for _, least in cuts]]) - rows @ lower
    )
    equal = np.concatenate([polytope.equal, [True], np.zeros(len(cuts), dtype=bool)])
    counts = np.zeros(polytope.size)
    for margin in (0.0, 2e-6):  # HiGHS accepts a violation of 1e-6; a second try rules that out.
        counts[index] = lower
        if len(parts):
            tightened = rhs - margin * (~equal & (np.arange(len(rhs)) < len(polytope.rhs)))
            found = milp(
                cost[parts],
                integrality=1,
                bounds=Bounds(0, sizes[parts]),
                constraints=LinearConstraint(
                    rows[:, parts % len(index)], np.where(equal, rhs, -np.inf), tightened
                ),
                options={
                    "node_limit": MAX_NODES,
                    "time_limit": seconds,
                    "mip_rel_gap": 0.02,
                },
            )
            if found.x is None:
                return None, found.status == 2 and margin == 0
            np.add.at(counts, index[parts % len(index)], np.round(found.x))
        if polytope.contains(index, counts[index] / runs):
            return counts, False
    return None, len(parts) == 0
