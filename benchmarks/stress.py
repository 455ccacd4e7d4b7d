"""Seeded hard problems: python -m benchmarks.stress [count] [first seed] [method].

A fault is a false bound, an infeasible design, a foreign exception, a hang or a changed input.
Falling short of the tolerance is counted, with its kind. Two problems in three are declared in the
language, as a table with a formula or a mean function and with named columns in the constraints.
The others are given as bare matrices. All are judged by the matrices that they were made from.
"""

import collections
import math
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np

import oedcone as oed
from benchmarks import oracle

MATRICES = [
    "plain",
    "scaled",
    "polynomial",
    "collinear",
    "duplicated",
    "square",
    "one",
    "symmetric",
    "responses",
]
SIDES = ["none", "none", "none", "caps", "floors", "rows", "redundant", "pinned", "excluded"]
ROUTES = ["formula", "function", "matrix"]
POWERS = [0, 0, -1, -1, -math.inf, -50, -10, -2.5, -0.5, -0.01, 0.3, 0.7, 1]


class Case(NamedTuple):
    label: str
    F: np.ndarray
    p: float
    K: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray
    b: np.ndarray
    equal: np.ndarray
    route: str

    def problem(self):
        everything = np.array_equal(self.K, np.eye(len(self.K)))
        criterion = oed.Phi(self.p, of=None if everything else self.K)
        if self.route == "matrix":
            return self._from_matrices(criterion)
        return self._from_a_table(criterion)

    def _from_a_table(self, criterion):
        F = self.F.reshape(len(self.F), -1, self.F.shape[-1])
        responses, terms = range(F.shape[1]), range(F.shape[2])
        columns = {f"f{r} {j}": F[:, r, j] for r in responses for j in terms}
        columns |= {f"use {j}": row for j, row in enumerate(self.A)}

        def mean(**given):
            return tuple(sum(given[f"b{j}"] * given[f"f{r} {j}"] for j in terms) for r in responses)

        if self.route == "formula" and len(responses) == 1:
            model = oed.Linear("0 + " + " + ".join(f"`f0 {j}`" for j in terms))
        else:
            model = oed.Nonlinear(mean, {f"b{j}": 1.0 for j in terms})
        sides = [oed.weights >= self.lower, oed.weights <= self.upper]
        for j, (level, equal) in enumerate(zip(self.b, self.equal, strict=True)):
            use = oed.mean(f"`use {j}`")
            sides.append(use == level if equal else use <= level)
        return oed.Problem(oed.Space(columns), model, criterion, sides)

    def _from_matrices(self, criterion):
        w, loose = oed.weights, ~self.equal
        sides = [w >= self.lower, w <= self.upper]
        sides += [self.A[loose] @ w <= self.b[loose]] if loose.any() else []
        sides += [self.A[self.equal] @ w == self.b[self.equal]] if self.equal.any() else []
        return oed.Problem.from_regressors(self.F, criterion, sides)


def _matrix(kind, rng):
    n = int(rng.integers(2, 7))
    m = int(
        rng.choice(
            [n + 1, 12, 25, 40, 300, 3000, 20_000], p=[0.1, 0.25, 0.25, 0.2, 0.1, 0.07, 0.03]
        )
    )
    F = rng.standard_normal((m, n))
    if kind == "scaled":
        return F * 10.0 ** rng.uniform(-8, 8, n)
    if kind == "polynomial":
        lo, hi = [(-1, 1), (0, 1), (0, 500)][rng.integers(3)]
        return np.vander(np.linspace(lo, hi, max(m, 21)), int(rng.integers(2, 14)), increasing=True)
    if kind == "collinear":
        F[:, -1] = F[:, 0] + 10.0 ** rng.uniform(-9, -3) * F[:, -1]
    if kind == "duplicated":
        near = F[rng.integers(m, size=m)] * (1 + rng.choice([0, 1e-12, 1e-7], (m, 1)))
        return rng.permutation(np.vstack([F, near, np.zeros((2, n))]))
    if kind == "symmetric":
        x, y = np.reshape(np.meshgrid(*[np.linspace(-1, 1, rng.choice([3, 5]))] * 2), (2, -1))
        return np.column_stack([x**0, x, y, x * y, x**2, y**2])[:, : n + 1]
    shapes = {"square": (n, n), "one": (m, 1), "responses": (m, 2, n)}
    return rng.standard_normal(shapes[kind]) if kind in shapes else F


def _stored(F, kind, rng):
    form = rng.choice(["plain", "integer", "float32", "read-only", "fortran"])
    if kind in ("plain", "one", "responses", "symmetric") and form in ("integer", "float32"):
        return np.round(1000 * F).astype(np.int32) if form == "integer" else F.astype(np.float32)
    F = np.asfortranarray(F) if form == "fortran" else F
    F.flags.writeable = form != "read-only"
    return F


def _target(F, rng):
    n, flat = F.shape[-1], np.asarray(F, dtype=float).reshape(-1, F.shape[-1])
    kind = rng.choice(["all", "all", "all", "some", "matrix", "point"])
    k = int(rng.integers(1, n + 1))
    if kind == "some":
        return kind, np.eye(n)[:, rng.permutation(n)[:k]]
    if kind == "matrix":
        return kind, rng.standard_normal((n, k)) * np.abs(flat).max(axis=0)[:, None]
    if kind == "point":  # Often a singular optimum.
        return kind, flat[
            np.abs(flat).sum(axis=1).argmax() if k % 2 else np.abs(flat[:, -1]).argmax()
        ][:, None]
    return kind, np.eye(n)


def _sides(kind, m, rng):
    """Constraints that a random design with full support meets."""
    inside, count = rng.dirichlet(np.full(m, 3.0)), int(rng.integers(1, 5))
    lower, upper = np.zeros(m), np.full(m, np.inf)
    A, equal, margin = np.zeros((0, m)), np.zeros(0, dtype=bool), 0.0
    if kind in ("caps", "floors") or (kind == "rows" and count == 1):
        upper = inside * rng.uniform(1, 2 + m / 8)
    if kind == "floors":
        lower = inside * rng.uniform(0, 1, m) * (rng.random(m) < 0.5)
    if kind == "rows":
        A = rng.standard_normal((count, m)) * 10.0 ** rng.integers(-3, 4, (count, 1))
        equal = rng.random(count) < 0.3
        margin = 0.1 * np.abs(A).max(axis=1) * rng.random(count) * ~equal
    if kind == "redundant":
        groups = 1.0 * (rng.integers(3, size=m) == np.arange(3)[:, None])
        A = np.vstack([groups, groups[0] + groups[1], 2 * groups[2], np.ones(m)])
        equal = np.ones(len(A), dtype=bool)
    if kind == "pinned" and m <= 40 and count > 2:
        A, equal = rng.standard_normal((m, m)), np.ones(m, dtype=bool)
    elif kind == "pinned":
        lower, upper = (inside, upper) if count % 2 else (lower, inside)
    if kind == "excluded" and m >= 25:  # Rows, not bounds, force some weights to zero.
        out = 1.0 * (rng.random(m) < 0.2)
        inside = inside * (1 - out) / (inside @ (1 - out))
        A, equal = np.array([out if count % 2 else out - 1]), np.array([count > 2])
    return lower, upper, A, A @ inside + margin, equal


def generate(seed):
    rng = np.random.default_rng(seed)
    kind, side, p = rng.choice(MATRICES), rng.choice(SIDES), POWERS[rng.integers(len(POWERS))]
    F = _stored(_matrix(kind, rng), kind, rng)
    target, K = _target(F, rng)
    route = ROUTES[seed % len(ROUTES)]
    label = f"{kind} {F.shape}, p={p}, {target} k={K.shape[1]}, {route}, {side}"
    return Case(label, F, p, K, *_sides(side, len(F), rng), route)


def faults(case, result, rival):
    """What is wrong with a result. `rival` holds the weights of other feasible designs."""
    w = result.weights
    excess, size = case.A @ w - case.b, np.abs(case.A).max(axis=1, initial=0)
    if (
        abs(w.sum() - 1) > 1e-9
        or (w < np.maximum(case.lower - 1e-9, 0)).any()
        or (w > case.upper + 1e-9).any()
        or (np.where(case.equal, np.abs(excess), excess) > 1e-9 * size).any()
    ):
        yield "infeasible design"
    if len(w) <= 45:
        own, *others = (oracle.value(case.F, x, case.p, case.K) for x in (w, *rival))
        if own < result.efficiency_bound * max([own, *others]) * (1 - 1e-10):
            yield f"false bound: {result.efficiency_bound} for {float(own / max(others))}"
        if abs(result.value / own - 1) > 1e-6 and result.value > 0:
            yield f"wrong value: {result.value} for {float(own)}"


def check(seed, method="auto"):
    """(label, faults, shortfall): the last is None where the tolerance was reached."""
    case = generate(seed)
    before, started = case.F.copy(), time.perf_counter()
    try:
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", oed.ConvergenceWarning)
            problem = case.problem()
            result = problem.solve(method, time_limit=20)
            found = ["hang"] if time.perf_counter() - started > 30 else []
            # A far tighter solve stands in for the optimum: its design is judged by the oracle.
            rival = [problem.solve(tol=1e-11, time_limit=2).weights] if len(case.F) <= 45 else []
    except oed.UnsupportedError as error:
        return case.label, [], None if method != "auto" else repr(error)
    except oed.DesignError as error:
        return case.label, [], repr(error)
    except Exception as error:
        return case.label, [f"foreign exception: {error!r}"], None
    found += [
        *faults(case, result, rival),
        *["input changed"] * (not np.array_equal(before, case.F)),
    ]
    short = f"{result.method} {result.stop_reason} at {1 - result.efficiency_bound:.1e}"
    return case.label, found, None if result.is_optimal else short


def main(count=5000, first=0, method="auto"):
    tally = collections.Counter()
    for seed in range(int(first), int(first) + int(count)):
        label, found, short = check(seed, method)
        tally.update(problems=1, faults=len(found), short=short is not None)
        for line in [*(f"FAULT {fault}" for fault in found), *([short] if short else [])]:
            print(f"{seed}: {label}: {line}", flush=True)
    print(dict(tally))
    return tally["faults"]


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) > 0)
