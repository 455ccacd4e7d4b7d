"""Small seeded problems whose rows may span 1e12, and their answers in rational arithmetic."""

import itertools
import operator
from fractions import Fraction

import numpy as np

import oedcone as oed
from tests.reference import all_counts, information, phi

SENSES = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}


def draw(seed, *, wide=True, runs=1):
    """Regressors, and rows (a, sense, b) on the counts. All numbers are exact in binary."""
    rng = np.random.default_rng(seed)
    m = int(rng.integers(3, 6))
    F = rng.standard_normal((m, int(rng.integers(2, 4))))
    is_huge = np.arange(m) >= m - rng.integers(1, 3)
    rows = []
    for j in range(rng.integers(1, 4)):
        kind = 0 if j == 0 else rng.integers(4)
        if kind <= 1:
            a = rng.integers(1, 11, m).astype(float)
            if wide and kind == 0:
                a[is_huge] *= 10.0 ** rng.integers(6, 13)
            b, sense = rng.integers(4, 44) / 4, rng.choice(["<=", ">=", "=="])
        elif kind == 2:
            a, sense, b = (1.0 * is_huge, "<=", 0) if rng.integers(2) else (1.0 - is_huge, ">=", 1)
        else:
            a, b = rng.integers(2, size=m).astype(float), rng.integers(1, 8) / 8
            sense = rng.choice(["<=", ">=", "=="])
        unit = 2.0 ** rng.integers(-40, 40)
        rows.append((a * unit, str(sense), b * runs * unit))
    return F, rows


def declare(F, rows, runs=None):
    left = oed.mean if runs is None else oed.total
    sides = [SENSES[sense](left(a), b).named(str(j)) for j, (a, sense, b) in enumerate(rows)]
    return oed.Problem.from_regressors(F, oed.D(), sides, runs)


def dot(a, x):
    return sum(Fraction(float(p)) * Fraction(q) for p, q in zip(a, x, strict=True))


def holds(rows, x):
    return all(SENSES[sense](dot(a, x), Fraction(b)) for a, sense, b in rows)


def worst_miss(rows, x):
    """The largest violation of a row, as a share of the size of its terms."""
    misses = [0]
    for a, sense, b in rows:
        excess = dot(a, x) - Fraction(b)
        if not SENSES[sense](excess, 0):
            misses.append(abs(excess) / max(dot(abs(a), x), abs(Fraction(b))))
    return float(max(misses))


def _solved(system):
    """The solution of an augmented square system by Gauss–Jordan elimination, if it is unique."""
    for j in range(len(system)):
        pivot = next((i for i in range(j, len(system)) if system[i][j]), None)
        if pivot is None:
            return None
        system[j], system[pivot] = system[pivot], system[j]
        top = [entry / system[j][j] for entry in system[j]]
        system = [
            top if i == j else [entry - row[j] * t for entry, t in zip(row, top, strict=True)]
            for i, row in enumerate(system)
        ]
    return [row[-1] for row in system]


def vertices(rows, m):
    """All vertices of the feasible weights."""
    found = []
    for count in range(len(rows) + 1):
        for tight, support in itertools.product(
            itertools.combinations(rows, count), itertools.combinations(range(m), count + 1)
        ):
            system = [[*(Fraction(a[i]) for i in support), Fraction(b)] for a, _, b in tight]
            weights = _solved([*system, [Fraction(1)] * (count + 2)])
            if weights is not None and min(weights) >= 0:
                x = [weights[support.index(i)] if i in support else 0 for i in range(m)]
                if holds(rows, x):
                    found.append(x)
    return found


def best_exact(F, rows, runs):
    """The best value over all designs in whole runs, or −1 if none is feasible."""
    feasible = (c for c in all_counts(len(F), runs) if holds(rows, c.tolist()))
    return max((phi(information(F, c / runs), 0) for c in feasible), default=-1)
