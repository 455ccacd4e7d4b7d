"""Declare one problem in many ways: python -m benchmarks.metamorphic [count] [first seed].

Each seed makes a small study. A relation rewrites it in a way that cannot change the answer, and
the two answers must agree. The plain study is also checked against information matrices that are
written out here by hand, so a fault that all the spellings share is found too. The long run
adds a differential equation for each seed, against its closed form.
"""

import collections
import itertools
import sys
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

import oedcone as oed
from tests.language.models.test_ode_closed_forms import check_against_closed_form

LEVELS = ["north", "south", "east"]
ODD_NAMES = [
    {"x": "dose µg", "z": "Temp (°C)", "site": "class", "cost": "€ per run"},
    {"x": "weight", "z": "count", "site": "run", "cost": "mean cost"},
    {"x": "z", "z": "x", "site": "cost", "cost": "site"},
    {"x": "x²", "z": "m³/h", "site": "design", "cost": "table"},
]
DTYPES = ["Float64", "string", "category", "object", "integers", "arrow", "polars", "pyarrow"]


@dataclass(frozen=True)
class Study:
    """A problem as plain data. The fields after `existing` only choose how it is spelt."""

    points: pd.DataFrame
    model: str
    responses: int
    scenarios: pd.DataFrame
    criterion: str
    limits: dict
    runs: int | None
    existing: pd.DataFrame | None
    names: dict = field(default_factory=lambda: {k: k for k in ("x", "z", "site", "cost")})
    unit: float = 1.0
    dtype: str = "plain"
    spelling: str = "tuple"

    def table(self, points):
        """The points in this study's names, units and types."""
        points = points.assign(x=points["x"] * self.unit)
        texts = {"string": "string", "category": "category", "object": object}
        if self.dtype in texts:
            points = points.astype({"site": texts[self.dtype]})
        elif self.dtype == "Float64":
            points = points.convert_dtypes()
        elif self.dtype == "integers" and (points["z"] % 1 == 0).all():
            points = points.astype({"z": "int8"})
        elif self.dtype == "arrow":
            points = points.convert_dtypes(dtype_backend="pyarrow")
        points = points.rename(columns=self.names)
        if self.dtype == "polars":
            return __import__("polars").DataFrame(points.to_dict("list"))
        if self.dtype == "pyarrow":
            return __import__("pyarrow").table(points.to_dict("list"))
        return points

    def declared_model(self):
        x, z, site = (f"`{self.names[name]}`" for name in ("x", "z", "site"))
        prior = oed.Prior(self.scenarios)
        if self.model == "linear":
            variance = f"1 + ({z} > 0) + ({site} == 'north')"
            return oed.Linear(f"{x} + I({x}**2) + {z} + {site}", variance=variance)
        if self.model == "logistic":
            slopes = self.scenarios.assign(b=self.scenarios["b"] / self.unit)
            named = slopes.rename(columns={"a": "Intercept", "b": x, "k": z})
            return oed.GLM(f"{x} + {z}", "binomial", oed.Prior(named))
        variances = list(np.arange(1.0, self.responses + 1))

        def mean(**given):
            x, z = given[self.names["x"]] / self.unit, given[self.names["z"]]
            a, b, k = given["a"], given["b"], given["k"]
            parts = [a * np.exp(-k * x * (j + 1)) + b * (z + j) for j in range(self.responses)]
            return {"tuple": tuple, "rows": np.array, "columns": np.column_stack}[self.spelling](
                parts
            )

        return oed.Nonlinear(mean, prior, variance=lambda **_: tuple(variances))

    def declared_constraints(self):
        x, z, site, cost = (f"`{self.names[name]}`" for name in ("x", "z", "site", "cost"))
        kinds = {
            "low": lambda level: oed.share(f"{x} <= {0.3 * self.unit!r}") >= level,
            "both": lambda level: oed.share(f"({z} > 0) + ({site} == 'south') >= 2") <= level,
            "cost": lambda level: oed.mean(cost) <= level,
            "sites": lambda level: 2 * oed.share(by=self.names["site"]) <= 2 * pd.Series(level),
        }
        return [kinds[kind](level).named(kind) for kind, level in self.limits.items()]

    def parts(self):
        return {
            "space": oed.Space(self.table(self.points)),
            "model": self.declared_model(),
            "criterion": getattr(oed, self.criterion)(),
            "constraints": self.declared_constraints(),
            "runs": self.runs,
            "existing": None if self.existing is None else self.table(self.existing),
        }

    def problem(self):
        return oed.Problem(**self.parts())

    def regressors(self, points, a, b, k):
        """By hand: the gradients of the mean, and the same over the standard deviations."""
        x, z, site = (points[name].to_numpy() for name in ("x", "z", "site"))
        if self.model == "linear":
            f = np.column_stack([x**0, x, x**2, z, site == "north", site == "south"])[:, None]
            return f, f / np.sqrt(1.0 + (z > 0) + (site == "north"))[:, None, None]
        if self.model == "logistic":
            p = 1 / (1 + np.exp(-a - b * x - k * z))
            f, slope = np.column_stack([x**0, x, z])[:, None], (p * (1 - p))[:, None, None]
            return f * slope, f * np.sqrt(slope)
        j = np.arange(self.responses)
        decay = np.exp(-k * np.outer(x, j + 1))
        f = np.stack([decay, z[:, None] + j, -a * np.outer(x, j + 1) * decay], axis=-1)
        return f, f / np.sqrt(j + 1)[:, None]

    def value(self, points, weights):
        """By hand: the value of a design."""
        if self.existing is not None:
            points = pd.concat([points, self.existing])
            weights = np.append(self.runs * weights, np.ones(len(self.existing)))
        scenarios = self.scenarios[:1] if self.model == "linear" else self.scenarios
        logs = []
        for a, b, k in scenarios[["a", "b", "k"]].to_numpy():
            rows = self.regressors(points, a, b, k)[1]
            M = np.einsum("i,irj,irk->jk", weights / weights.sum(), rows, rows)
            f = self.regressors(self.points, a, b, k)[0]
            variances = np.einsum("irj,jk,irk->i", f, np.linalg.inv(M), f)
            values = {
                "D": np.linalg.det(M) ** (1 / len(M)),
                "I": 1 / variances.mean(),
                "G": 1 / variances.max(),
            }
            logs.append(np.log(values[self.criterion]))
        return float(np.exp(np.average(logs, weights=scenarios["weight"])))

    def excesses(self, points, weights):
        """By hand: by how much a design exceeds each limit."""
        x, z, site = (points[name].to_numpy() for name in ("x", "z", "site"))
        kinds = {
            "low": lambda level: level - weights[x.round(9) <= 0.3].sum(),
            "both": lambda level: weights[(z > 0) & (site == "south")].sum() - level,
            "cost": lambda level: weights @ points["cost"].to_numpy() - level,
            "sites": lambda level: max(weights[site == k].sum() - v for k, v in level.items()),
        }
        return {kind: kinds[kind](level) for kind, level in self.limits.items()}


def _priced(points):
    return points.assign(cost=1 + 2 * points["x"] + (points["site"] == "east"))


def off_the_list(rng, count):
    x, z = rng.uniform(0, 1, count).round(3), rng.choice([-0.5, 0.25, 0.75], count)
    return _priced(pd.DataFrame({"x": x, "z": z, "site": rng.choice(LEVELS, count)}))


def generate(seed):
    rng = np.random.default_rng(seed)
    xs = np.linspace(0, 1, 11)[[0, 3, *rng.choice([5, 6, 7], 1), 10]]  # 0.3 has rounding in it.
    rows = itertools.product(xs, [-1.0, 1.0], LEVELS)
    points = _priced(pd.DataFrame(rows, columns=["x", "z", "site"]))
    count = int(rng.integers(1, 4))
    scenarios = pd.DataFrame(rng.uniform(0.5, 2, (count, 4)), columns=["a", "b", "k", "weight"])
    limits = {
        "low": 0.5,
        "both": 0.125,
        "cost": 2.25,
        "sites": {"south": 0.25, "east": 0.375, "north": 0.5},
    }
    limits = {kind: level for kind, level in limits.items() if rng.random() < 0.5}
    model, criterion = rng.choice(["linear", "logistic", "decay"]), rng.choice([*"DDIG"])
    existing = off_the_list(rng, int(rng.integers(1, 4))) if rng.random() < 0.4 else None
    runs = 8 if existing is not None else None
    responses = int(rng.integers(1, 4))
    return Study(points, str(model), responses, scenarios, str(criterion), limits, runs, existing)


def answers(problem, probe):
    """The optimum of the relaxation, the efficiency of the runs `probe`, and what they break."""
    problem = problem.relaxed()
    best, scored = problem.solve(), problem.evaluate(probe)
    return {"value": best.value, "efficiency": scored.value / best.value, **scored.violations}


def reordered(study, rng):
    limits = dict(reversed(study.limits.items()))
    if "sites" in limits:
        limits["sites"] = dict(reversed(limits["sites"].items()))
    return replace(
        study,
        points=study.points.sample(frac=1, random_state=rng).sample(
            frac=1, axis=1, random_state=rng
        ),
        scenarios=study.scenarios.iloc[::-1, ::-1],
        limits=limits,
        existing=None if study.existing is None else study.existing.iloc[::-1, ::-1],
    )


def renamed(study, rng):
    return replace(study, names=ODD_NAMES[rng.integers(len(ODD_NAMES))])


def in_other_units(study, rng):
    return replace(study, unit=float(10.0 ** rng.integers(-9, 10) * rng.choice([1, 2.54, 1 / 60])))


def retyped(study, rng):
    return replace(study, dtype=str(rng.choice(DTYPES)))


def respelt(study, rng):
    return replace(study, spelling=str(rng.choice(["rows", "columns"])))


def spellings(study, probe, rng):
    """For each relation that rewrites the declaration: its name, its answers and the plain ones."""
    plain = answers(study.problem(), probe)
    for relation in (reordered, renamed, in_other_units, retyped, respelt):
        other = relation(study, rng)
        found = answers(other.problem(), other.table(probe))
        if relation is in_other_units and study.criterion == "D":
            found["value"] = plain["value"]  # A determinant has units; efficiencies have none.
        yield f"{relation.__name__} ({other.names['x']}, {other.unit}, {other.dtype})", found, plain
    counted = probe.value_counts(sort=False).reset_index()
    yield "counts for rows", answers(study.problem(), counted), plain
    parts = study.parts()
    start = replace(study, points=study.points[::2], model="logistic", criterion="D", limits={})
    changed = start.problem().replace(space=parts["space"]).replace(model=parts["model"])
    changed = changed.replace(criterion=parts["criterion"], constraints=parts["constraints"])
    yield "replace", answers(changed, probe), plain


def on_and_off_the_list(study, probe, rng):
    """One, two and three further points, as candidates and as strangers."""
    study = replace(study, criterion="D")  # I and G would average over the longer list.
    for count in (1, 2, 3):
        further = off_the_list(rng, count)
        runs = pd.concat([study.points, further], ignore_index=True)
        found = []
        for points in (study.points, runs):
            result = replace(study, points=points).problem().relaxed().evaluate(runs)
            variances = result.prediction_variance(further, runs=10)
            found.append({"value": result.value, **dict(enumerate(variances)), **result.violations})
        yield f"{count} points off the list", *found


def by_hand(study, probe, rng):
    """The values and the constraints, against the formulas above."""
    problem = study.problem().relaxed()
    best, scored = problem.solve(), problem.evaluate(probe)
    worst = max([0.0, *study.excesses(study.points, best.weights).values()])
    expected = {"value": study.value(study.points, best.weights), "holds": 1.0}
    yield "the optimum by hand", {"value": best.value, "holds": float(worst < 1e-8)}, expected
    even = np.full(len(probe), 1 / len(probe))
    broken = {kind for kind, excess in study.excesses(probe, even).items() if excess > 1e-8}
    expected = {"value": study.value(probe, even), **dict.fromkeys(broken, 1.0)}
    yield (
        "a design by hand",
        {"value": scored.value, **dict.fromkeys(scored.violations, 1.0)},
        expected,
    )


def agree(found, expected):
    return found.keys() == expected.keys() and all(
        np.isclose(found[key], expected[key], rtol=1e-5, atol=0) for key in found
    )


def check(seed):
    """The relations that fail for this seed, each with what was found."""
    study, rng = generate(seed), np.random.default_rng([seed, 1])
    repeats = study.points.sample(5, replace=True, random_state=rng)
    probe = pd.concat([study.points, repeats, off_the_list(rng, seed % 4)], ignore_index=True)
    with warnings.catch_warnings(action="error"):
        return [
            f"{name}: {found} for {expected}"
            for relations in (by_hand, spellings, on_and_off_the_list)
            for name, found, expected in relations(study, probe, rng)
            if not agree(found, expected)
        ]


def main(count=1000, first=0):
    tally = collections.Counter()
    for seed in range(int(first), int(first) + int(count)):
        try:
            found = check(seed)
            check_against_closed_form(seed)
        except Exception as error:
            found = [repr(error)]
        tally.update(studies=1, faults=len(found))
        for line in found:
            print(f"{seed}: FAULT {line}", flush=True)
    print(dict(tally))
    return tally["faults"]


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) > 0)
