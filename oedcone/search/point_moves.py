"""Move a design's points through a region, with their weights as they are."""

import numpy as np
import pandas as pd

from oedcone.compiler.compiled import CompiledProblem
from oedcone.core.certify import CertifiedDesign
from oedcone.core.linalg import Array, inverse_root
from oedcone.language.spaces.region import Region
from oedcone.search.pattern_search import climb
from oedcone.search.sensitivity import term_rows, usage
from oedcone.solvers.base import Control


def moved(
    region: Region, compiled: CompiledProblem, design: CertifiedDesign, control: Control
) -> pd.DataFrame:
    """Move one support point at a time, with all its runs, while that is feasible and gains."""
    program, weights, constraints = compiled.program, design.weights, compiled.rows
    points = compiled.experiment.table.iloc[design.index].reset_index(drop=True)
    roots = [candidates.root(design.index, weights) for candidates, _ in program.terms]
    if any(np.linalg.matrix_rank(root, rtol=1e-6) < root.shape[1] for root in roots):
        return points  # A singular design estimates its target only where it is.
    # In these frames M starts as the identity, so a tiny ridge keeps every trial invertible.
    frames = [inverse_root(root) for root in roots]
    criteria = [
        term.criterion.transformed(frame) for term, frame in zip(program.terms, frames, strict=True)
    ]
    totals = [(1 + 1e-11) * np.eye(len(frame)) for frame in frames]

    def informations(table: pd.DataFrame) -> tuple[list[Array], Array]:
        rows, finite = term_rows(compiled, table)
        framed = [white @ frame for white, frame in zip(rows, frames, strict=True)]
        return [white.transpose(0, 2, 1) @ white for white in framed], finite

    held, used = informations(points)[0], usage(compiled, points)
    rhs = np.concatenate([[], *(rows.rhs for rows in constraints)])
    equal = np.concatenate([[], *(np.full(len(rows.rhs), rows.equal) for rows in constraints)]) > 0
    allowed = 1e-12 * (np.abs(used) @ weights)

    def choose(trials: pd.DataFrame, owner: Array) -> Array:
        (offered, finite), needs = informations(trials), usage(compiled, trials)
        chosen = np.full(len(points), -1)
        for point in np.unique(owner):
            own, weight = np.flatnonzero((owner == point) & finite), weights[point]
            excess = used @ weights - rhs + weight * (needs[:, own].T - used[:, point])
            own = own[(np.where(equal, np.abs(excess), excess) <= allowed).all(axis=1)]
            options = [
                total + weight * (np.concatenate([here[[point]], there[own]]) - here[point])
                for total, here, there in zip(totals, held, offered, strict=True)
            ]
            logs = [k.log_values(stack) for k, stack in zip(criteria, options, strict=True)]
            merits = program.objectives.merits(np.array(logs))
            if merits.max() > merits[0] + 1e-14 * (10 + abs(merits[0])):
                chosen[point] = best = own[merits.argmax() - 1]
                used[:, point], totals[:] = needs[:, best], [s[merits.argmax()] for s in options]
                for here, there in zip(held, offered, strict=True):
                    here[point] = there[best]
        return chosen

    # A point that has come to rest may gain again once the others have moved.
    for _ in range(3 if program.runs else 1):
        points = climb(region, points, choose, control.halted)
    return points
