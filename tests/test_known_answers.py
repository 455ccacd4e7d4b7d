"""Published and closed-form optima, each with its source."""

import itertools

import numpy as np
import pytest
from pytest import approx

import oedcone as oed
from benchmarks.problems import chi, quad
from tests.reference import information, phi, support, unfinished

grid, on = oed.Space.grid, oed.Problem.from_regressors

# Lu and Pong (2012), Tables 5 to 8: the least loss that any of their methods reached, for
# A, D and p = −0.25, −0.75, −1.1, −1.2.
TABLES = {
    (1, 10_000): (53848.3, 20.5119, 23.372, 3635.29, 159210, 471459),
    (1, 50_000): (53807.3, 20.5091, 23.3675, 3633.2, 159077, 471030),
    (1, 100_000): (53802.1, 20.5087, 23.367, 3632.94, 159060, 470975),
    (2, 10_000): (72.4443, 0.41022, 5.58838, 27.4811, 108.171, 162.297),
    (2, 50_000): (72.385, 0.40926, 5.58771, 27.4653, 108.072, 162.134),
    (2, 100_000): (72.3777, 0.409145, 5.58763, 27.4634, 108.06, 162.114),
    (3, 10_000): (21.6191, 5.14267, 6.70448, 14.1429, 25.7793, 30.8276),
    (3, 40_000): (21.2812, 5.08211, 6.68225, 13.9834, 25.3307, 30.2362),
    (3, 90_000): (21.1706, 5.06201, 6.67491, 13.9311, 25.1841, 30.0431),
    (4, 10_000): (170.775, 7.25189, 7.25955, 52.286, 277.597, 453),
    (4, 50_000): (170.775, 7.25189, 7.25956, 52.286, 277.597, 453),
    (4, 100_000): (170.775, 7.25189, 7.25957, 52.2861, 277.597, 453),
}


@pytest.mark.parametrize(("which", "m"), TABLES)
def test_tables_of_lu_and_pong(which, m):
    F = chi(which, m)
    for p, printed in zip((-1, 0, -0.25, -0.75, -1.1, -1.2), TABLES[which, m], strict=True):
        result = on(F, oed.Phi(p)).solve(tol=1e-8)
        spectrum = np.linalg.eigvalsh(information(F, result.weights))
        loss = -np.log(spectrum).sum() if p == 0 else (spectrum**p).sum()
        assert result.is_optimal and result.loss == approx(loss, rel=1e-8)
        assert printed * (1 - 1e-4) <= float(f"{loss:.6g}") <= printed


def test_quadratic_on_an_interval(quadratic):
    """cvxDesign's README."""
    assert np.allclose(support(quadratic.solve(), "x"), [[-1, 0, 1], [1 / 3] * 3], atol=1e-6)
    a = quadratic.replace(criterion=oed.A()).solve()
    assert a.loss == approx(8) and support(a, "x")[1] == approx([0.25, 0.5, 0.25], abs=1e-6)
    both = quadratic.replace(criterion=oed.maximin(oed.D(), oed.A())).solve()
    assert both.value == approx(0.98054, abs=1e-5) and both.weights[0] == approx(0.2849, abs=1e-4)


@pytest.mark.parametrize(
    "method", ["simplex", "lp", "socp", "sdp", "working-set", "interior-point"]
)
def test_singular_c_optimum(quadratic, method):
    """cvxDesign's README."""
    result = quadratic.replace(criterion=oed.c([0.3, 0.4, 0.3])).solve(method)
    assert result.loss == approx(0.16) and result.is_optimal
    assert np.allclose(support(result, "x"), [[-1, 1], [1 / 8, 7 / 8]], atol=1e-5)


def test_full_quadratic_in_three_factors():
    """AlgDesign's manual; and a problem that another tool called singular."""
    assert on(quad(3, 3), oed.D()).solve().value == approx(0.474478, abs=1e-6)
    levels = range(-5, 6)
    wide = oed.Problem(grid(a=levels, b=levels, c=levels), oed.Linear.quadratic(), oed.A())
    assert wide.solve().loss == approx(1.974032, abs=3e-6)


@pytest.mark.parametrize("method", ["auto", "working-set", "interior-point"])
def test_twenty_vectors_in_the_plane(method):
    """Boyd and Vandenberghe, §7.5."""
    angles = np.append(np.linspace(3 * np.pi / 4, np.pi, 10), np.linspace(0, -np.pi / 2, 10))
    F = np.repeat([3, 1.5], 10)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    assert on(F, oed.D()).solve(method).value == approx(3.18198, abs=1e-5)
    assert on(F, oed.A()).solve(method).loss == approx(0.849528, abs=2e-6)
    e = on(F, oed.E()).solve(method)
    assert e.is_optimal and np.linalg.eigvalsh(e.information) == approx([1.8, 1.8], abs=1e-3)
    assert e.value == approx(1.8) and e.weights[[9, 19]] == approx([0.2, 0.8], abs=1e-3)


THETA = {"a": 4.298, "b": 0.05884, "s": 21.8}
HOURS = grid(t=oed.Interval(0, 48))


def concentration(t, a, b, s):
    return s * (np.exp(-b * t) - np.exp(-a * t))


def peak_time(a, b):
    return np.log(a / b) / (a - b)


@pytest.mark.parametrize(
    "model",
    [
        oed.Nonlinear(concentration, THETA),
        oed.ODE(
            lambda t, y, a, b: [-a * y[0], (a - b) * y[0] - b * y[1]],
            lambda s: [s, 0],
            THETA,
            time="t",
            observe=1,
        ),
    ],
)
def test_compartmental_model(model):
    """Atkinson, Chaloner, Herzberg and Juritz (1993), in closed form and as an ODE."""
    result = oed.Problem(HOURS, model, oed.D()).solve()
    times, weights = support(result, "t")
    assert times == approx([0.2288, 1.3886, 18.417], rel=2e-4) and weights == approx(
        [1 / 3] * 3, abs=1e-5
    )
    assert -result.loss == approx(7.3887, abs=5e-5)


@pytest.mark.parametrize(
    ("target", "variance", "points"),
    [
        (lambda a, b, s: s * (1 / b - 1 / a), 2194, 2),
        (peak_time, 0.02814, 2),
        (lambda a, b, s: concentration(peak_time(a, b), a, b, s), 1, 1),
    ],
)
def test_singular_designs_for_the_compartmental_model(target, variance, points):
    result = oed.Problem(HOURS, oed.Nonlinear(concentration, THETA), oed.c(target)).solve()
    assert result.loss == approx(variance, rel=2e-4) and len(result.design) == points


def test_minimum_effective_dose():
    """DoseFinding's tests."""
    model = oed.Nonlinear(
        lambda x, e0, emax, ed50: e0 + emax * x / (ed50 + x), {"e0": 0, "emax": 2 / 3, "ed50": 25}
    )
    dose = oed.c(lambda emax, ed50: 0.2 * ed50 / (emax - 0.2))
    problem = oed.Problem(grid(x=oed.Interval(0, 150)), model, dose)
    assert np.allclose(
        support(problem.solve(), "x"), [[0, 18.75, 150], [0.442, 0.5, 0.058]], atol=5e-4
    )
    assert problem.evaluate({"x": [0, 10, 25, 50, 100, 150]}).efficiency_bound == approx(
        0.5099, abs=1e-4
    )


def test_logistic_regression():
    """The linear predictor is at the roots of x·tanh(x/2) = 1."""
    problem = oed.Problem(grid(x=oed.Interval(-4, 3)), oed.GLM("x", "binomial", [1, 2]), oed.D())
    x, weights = support(problem.solve(), "x")
    assert 1 + 2 * x == approx([-1.543405, 1.543405], abs=1e-5) and weights == approx(
        [0.5, 0.5], abs=1e-5
    )


def test_sampling_under_caps():
    """CDsampling's vignette."""
    groups = oed.Space({"a": [0, 0, 0, 1, 1, 1], "b": [0, 1, 0, 0, 1, 0], "c": [0, 0, 1, 0, 0, 1]})
    model = oed.GLM("a + b + c", "binomial", [0, 3, 3, 3])
    problem = oed.Problem(groups, model, oed.D(), [oed.counts <= [50, 40, 10, 200, 150, 50]], 200)
    assert problem.solve().counts.tolist() == [50, 40, 10, 100, 0, 0]


@pytest.mark.parametrize("method", ["working-set", "interior-point", "socp", "sdp"])
def test_three_unit_vectors_with_an_order(method):
    """Sagnol and Harman's example, which the short SOCP gets wrong."""
    angles = 2 * np.pi * np.arange(3) / 3
    side = oed.weights[0] >= oed.weights[1] + 0.25
    result = on(np.column_stack([np.cos(angles), np.sin(angles)]), oed.D(), [side]).solve(method)
    assert result.weights == approx([11 / 24, 5 / 24, 1 / 3], abs=1e-4)


@unfinished
def test_six_runs_on_the_square():
    """dexpy's tests: the best points are on no coarse grid."""
    square = grid(x=oed.Interval(-1, 1), y=oed.Interval(-1, 1))
    result = oed.Problem(square, oed.Linear.quadratic(), oed.D(), runs=6).solve()
    x, y = result.design.run_sheet()[["x", "y"]].to_numpy().T
    assert np.linalg.det([x**0, x, y, x * y, x**2, y**2]) ** 2 == approx(267.737, abs=1e-3)


@pytest.mark.parametrize("levels", [[-1, 1], [-2, 2], [2, 4]])
def test_two_level_factorial_in_any_units(levels):
    problem = oed.Problem(grid(a=levels, b=levels), oed.Linear.main_effects(coded=True), oed.A())
    assert problem.solve().loss == approx(3)
    plain = problem.replace(model=oed.Linear.main_effects(), criterion=oed.D())
    assert plain.solve().weights == approx([0.25] * 4, abs=1e-6)


def test_whole_runs_on_a_line(quadratic):
    line = quadratic.replace(model=oed.Linear("x"), runs=10)
    assert line.solve().design.table["count"].tolist() == [5, 5]
    assert quadratic.replace(runs=9).solve().design.table["count"].tolist() == [3, 3, 3]
    distinct = line.replace(constraints=[oed.counts <= 1]).solve()
    assert distinct.counts.tolist() == [1] * 5 + [0] * 11 + [1] * 5


def test_twelve_of_twenty_units():
    F = np.random.default_rng(5).standard_normal((20, 4))
    chosen = F[np.array(list(itertools.combinations(range(20), 12)))]
    best = np.linalg.det(chosen.mT @ chosen / 12).max() ** 0.25
    result = on(F, oed.D(), [oed.counts <= 1], 12).solve()
    assert (
        result.counts.max() == 1 and result.value == approx(best, rel=1e-12) and result.is_optimal
    )


def test_i_says_which_average_it_takes():
    three, whole = [-1, 0, 1], oed.Interval(-1, 1)
    problem = oed.Problem(
        grid(x=three, y=three), oed.Linear("x + y + I(x**2) + I(y**2)"), oed.I(), runs=8
    )
    listed, integral = (
        problem.solve(),
        problem.replace(criterion=oed.I(grid(x=whole, y=whole))).solve(),
    )
    assert listed.loss == approx(8 * 0.694444, rel=1e-6) and "averaged over 9 candidates" in repr(
        listed
    )
    assert integral.loss == approx(8 * 0.463889, rel=1e-6) and "integrated" in repr(integral)


def test_only_categorical_factors_give_uniform_margins():
    space = grid(a=list("pq"), b=list("rst"), c=list("uv"))
    table = oed.Problem(space, oed.Linear.main_effects(), oed.D()).solve().design.table
    for name, levels in zip("abc", (2, 3, 2), strict=True):
        assert table.groupby(name)["weight"].sum().tolist() == approx(
            [1 / levels] * levels, abs=1e-5
        )


def test_integer_codes_count_as_numbers_and_the_display_says_so():
    sizes = dict(zip("abcdefg", (4, 5, 15, 20, 2, 3, 3), strict=True))
    space = grid(**{name: range(size) for name, size in sizes.items()})
    shown = " ".join(repr(oed.Problem(space, oed.Linear.main_effects(), oed.D())).split())
    assert "8 parameters" in shown and "numeric a, b, c, d, e, f, g" in shown
    problem = oed.Problem(space, oed.Linear(" + ".join(f"C({name})" for name in sizes)), oed.D())
    result, F = problem.solve(), problem.regressors
    assert F.shape == (108_000, 46) and result.is_optimal
    assert result.value == approx(phi(F.T @ F / len(F), 0), rel=1e-6)
    assert len(result.design) <= 46 * 47 / 2


@unfinished
@pytest.mark.parametrize(
    ("factors", "runs", "d", "a"),
    [(3, 14, 0.463044, 0.310559), (5, 26, 0.482468, 0.291970), (7, 45, 0.495261, 0.303047)],
)
def test_exact_quadratics_match_the_r_packages(factors, runs, d, a):
    """The better of OptimalDesign's od_KL and AlgDesign's optFederov."""
    F = quad(factors, 3)
    for p, known in ((0, d), (-1, a)):
        result = on(F, oed.Phi(p), runs=runs).solve(oed.solvers.KLExchange(restarts=20))
        assert phi(information(F, result.counts / runs), p) >= known - 5e-7
