"""Spaces, formulas and constraints mean what they say."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import sparse

import oedcone as oed
from tests.reference import information, phi, support

grid = oed.Space.grid


def matrix(space, model):
    return oed.Problem(space, model, oed.D()).regressors


def test_grid_order_and_three_kinds_of_quantity():
    space, limit = grid(a=[1, 2], b=["x", "y"]), 1  # noqa: F841
    assert space.points.to_numpy().tolist() == [[1, "x"], [1, "y"], [2, "x"], [2, "y"]]
    for condition in ("a > @limit", [False, False, True, True], lambda t: t.a > 1):
        assert space.where(condition).points.to_dict("list") == {"a": [2, 2], "b": ["x", "y"]}
    wider = space.assign(c="2 * a", d=lambda t: t.c + t.b.map({"x": 0, "y": 1}))
    assert wider.points["d"].tolist() == [2, 3, 4, 5] and space.points.shape == (4, 2)
    assert oed.Problem(wider, oed.Linear.main_effects(), oed.D()).parameters == [
        "Intercept",
        "a",
        "b[T.y]",
    ]


def test_objects_do_not_change_with_their_inputs():
    table, caps = pd.DataFrame({"x": [-1.0, 0.0, 1.0]}), np.full(3, 0.4)
    space, side = oed.Space(table), oed.weights <= caps
    table.loc[0, "x"], caps[:] = 9, 0
    points = space.points
    points.loc[1, "x"] = 9
    result = oed.Problem(space, oed.Linear("x"), oed.D(), [side]).solve()
    assert result.weights == approx([0.4, 0.2, 0.4])
    with pytest.raises(ValueError, match="read-only"):
        result.weights[0] = 1


def test_coding_variance_and_integer_powers():
    space = grid(x=[10, 20, 50])
    assert matrix(space, oed.Linear("x", coded=True))[:, 1] == approx([-1, -0.5, 1])
    assert matrix(space, oed.Linear("1", variance="x"))[:, 0] == approx(
        np.array([10, 20, 50]) ** -0.5
    )
    assert matrix(space, oed.Linear("0 + I(x**12) + exp10(x)"))[2] == approx([50.0**12, 1e50])


def test_a_fitted_formula_is_replayed_on_other_points():
    x = np.linspace(0, 10, 11)
    problem = oed.Problem(grid(x=x), oed.Linear("center(x)", coded=True), oed.A())
    assert problem.evaluate({"x": [2.5, 12.5]}).information == approx(
        np.array([[1, 0.5], [0.5, 1.25]])
    )


def test_formulas_see_the_callers_functions():
    def bump(x):
        return np.exp(-(x**2))

    assert matrix(grid(x=[0, 1]), oed.Linear("0 + bump(x) + sin(pi * x / 2)")) == approx(
        np.array([[1, 0], [np.exp(-1), 1]])
    )


def test_shorthands_take_any_column_name():
    space = grid(**{"I": [0, 1, 2], "T (°C)": [0, 1], "a`b": ["u", "_f0_"]})
    problem = oed.Problem(space, oed.Linear.quadratic(), oed.D())
    assert problem.parameters == [
        "Intercept",
        "I",
        "T (°C)",
        "a`b[T.u]",
        "I(I ** 2)",
        "I:T (°C)",
        "I:a`b[T.u]",
        "T (°C):a`b[T.u]",
    ]
    assert "no square T (°C)" in " ".join(repr(problem).split()) and problem.solve().is_optimal
    assert len(problem.replace(model=oed.Linear.interactions("I", "T (°C)")).parameters) == 4


def test_subsystems_by_term_name_position_or_matrix():
    problem = oed.Problem(grid(x=[0, 1, 3], g=list("abc")), oed.Linear("g + x + I(x**2)"), oed.D())
    forms = (["g", "I(x**2)"], ["g[T.b]", "g[T.c]", 4], np.eye(5)[:, [1, 2, 4]])
    w = np.arange(1, 10) / 45
    for of in forms:
        found = problem.replace(criterion=oed.A(of=of)).evaluate(w)
        assert found.value == approx(phi(information(problem.regressors, w), -1, forms[2]))
    contrast = problem.replace(criterion=oed.c({"g[T.b]": 1, "g[T.c]": -1})).solve()
    assert contrast.loss == approx(4)


@pytest.mark.parametrize(
    ("criterion", "loss"),
    [
        (oed.D(), lambda v: np.log(v).sum()),
        (oed.A(), np.sum),
        (oed.E(), np.max),
        (oed.Phi(-2), lambda v: (v**2).sum()),
        (oed.Phi(0.5), lambda v: -(v**-0.5).sum()),
        (oed.Phi(1), lambda v: -(1 / v).sum()),
    ],
)
def test_losses(quadratic, criterion, loss):
    result = quadratic.replace(criterion=criterion).evaluate(np.ones(21))
    assert result.loss == approx(loss(1 / np.linalg.eigvalsh(result.information)))


def test_the_trace_criterion_may_have_a_singular_optimum(quadratic):
    result = quadratic.replace(criterion=oed.Phi(1)).solve()
    assert result.value == approx(1) and set(support(result, "x")[0]) <= {-1, 1}


X = np.arange(-10, 11) / 10
W = oed.weights


@pytest.mark.parametrize(
    "side",
    [
        oed.mean(X) <= -0.2,
        oed.mean(lambda t: -t.x) >= 0.2,
        X @ W <= -0.2,
        W @ X + 0.2 <= 0,
        (X * W).sum() <= -0.2,
        sparse.csr_array([X]) @ W <= [-0.2],
        sparse.csr_matrix([X, 0 * X]) @ W / 2 <= [-0.1, np.inf],
        np.float64(2) * oed.mean("x * (x > 0)") <= 2 * (oed.mean("-x * (x < 0)") - 0.2),
        0.8 - X[:11] @ W[:11] - X[11:] @ W["x > 0"] >= 1,
        sum(float(x) * W[j] for j, x in enumerate(X)) == -0.2,
    ],
)
def test_many_spellings_of_one_constraint(quadratic, side):
    """With the mean at −0.2 on {−1, 0, 1}, the determinant is 4·a·(a − 0.2)·(1.2 − 2a)."""
    a = np.linspace(0.2, 0.6, 40_001)
    best = (4 * a * (a - 0.2) * (1.2 - 2 * a)).max() ** (1 / 3)
    problem = quadratic.replace(constraints=[side, oed.share("(abs(x) < 1) & (x != 0)") == 0])
    assert problem.solve().value == approx(best, rel=1e-6)


def test_groups(reactor):
    sides = [
        oed.share(by="time") >= 0.2,
        oed.share(by=["catalyst", "time"]) == {("Pt", 5): 0.05},
        oed.share(by="catalyst")["Pd"] <= 0.4,
    ]
    table = reactor.replace(constraints=sides).solve().design.table
    assert table.groupby("time")["weight"].sum().min() == approx(0.2, abs=1e-9)
    assert table.query("catalyst == 'Pt' and time == 5")["weight"].sum() == approx(0.05, abs=1e-9)
    assert table.query("catalyst == 'Pd'")["weight"].sum() == approx(0.4, abs=1e-9)


@pytest.mark.parametrize("method", ["working-set", "socp", "sdp"])
@pytest.mark.parametrize(
    ("levels", "formula", "expected"),
    [
        ({"x": np.linspace(0, 500, 101)}, "x + I(x**2) + I(x**3)", None),
        ({"x": range(2000, 2021)}, "x + I(x**2)", [2000, 2010, 2020]),
        ({"x": [0, 1e-6, 2e-6], "y": [0, 1e6, 2e6]}, "x * y + I(x**2) + I(y**2)", [0, 1e-6, 2e-6]),
    ],
)
def test_units_do_not_matter(levels, formula, expected, method):
    problem = oed.Problem(grid(**levels), oed.Linear(formula), oed.D())
    result, coded = problem.solve(method), problem.replace(model=oed.Linear(formula, coded=True))
    assert coded.evaluate(result.weights).is_optimal
    assert expected is None or sorted(set(result.design.table["x"])) == expected
    assert problem.replace(criterion=oed.A()).solve(method).is_optimal


def test_deficient_rank_duplicates_and_zero_rows():
    x = np.array([-1, -1, 0.5, 1, 1])
    F = np.vstack([np.column_stack([x**0, x, 2 * x]), np.zeros(3)])
    check = oed.Problem.from_regressors(F, oed.c([0, 1, 2])).cross_check()
    assert check.agree and check.results["working-set"].loss == approx(1)
    assert oed.Problem.from_regressors(F, oed.I()).solve().weights[-1] == 0


def test_a_direction_that_one_candidate_in_a_million_sees():
    F = np.column_stack([np.random.default_rng(0).uniform(-1, 1, 300_000), np.zeros(300_000)])
    F[123_456] = 0, 1e-9
    assert oed.Problem.from_regressors(F, oed.D()).solve().weights[123_456] == approx(0.5, abs=1e-5)


def test_a_target_that_the_constraints_leave_estimable(quadratic):
    for side in (oed.mean("x**2") >= 1, oed.weights["abs(x) < 1"] <= 0):
        check = quadratic.replace(criterion=oed.c("x"), constraints=[side]).cross_check()
        assert check.agree and all(
            r.is_optimal and r.loss == approx(1) for r in check.results.values()
        )


def test_columns_named_like_ours_are_kept(tmp_path):
    space = grid(weight=[50, 70], count=[1, 2], run=["a"])
    problem = oed.Problem(space, oed.Linear("weight + count"), oed.D(), runs=4)
    design = problem.solve().design
    assert list(design.table.columns) == ["weight", "count", "run", "weight_", "count_"]
    design.save(tmp_path / "d.csv")
    assert problem.evaluate(tmp_path / "d.csv").counts.tolist() == [1, 1, 1, 1]


def test_labels_of_targets_and_the_order_of_groups():
    problem = oed.Problem(grid(x=[1, 2, 4], g=["z", "a"]), oed.Linear("x"), oed.D())
    slope = pd.Series({"x": 1, "Intercept": 0})
    for criterion in (oed.c(slope), oed.A(of=slope.to_frame())):
        assert problem.replace(criterion=criterion).solve().loss == approx(4 / 9)
    weights = problem.replace(constraints=[oed.share(by="g") == [0.8, 0.2]]).solve().weights
    assert weights[::2].sum() == approx(0.8)
