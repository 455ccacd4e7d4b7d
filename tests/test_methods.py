"""The papers' algorithms: their steps, updates, options, limits and interruptions."""

import _thread
import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog, minimize, minimize_scalar
from threadpoolctl import threadpool_info, threadpool_limits

import oedcone as oed
from benchmarks.problems import clusters, trigonometric
from oedcone import solvers
from oedcone.core.expansion import Expansion
from oedcone.core.kiefer import Kiefer
from oedcone.solvers.first_order.rank_one import RankOne, support_floor
from oedcone.solvers.first_order.starts import project
from oedcone.solvers.kernels import pair_step
from oedcone.solvers.newton_system import low_rank
from tests.reference import information, phi, unfinished, variances

on = oed.Problem.from_regressors
RNG = np.random.default_rng(0)
F, W = RNG.standard_normal((12, 3)), RNG.dirichlet(np.ones(12))


def best_along(p, path, low, high):
    options = {"xatol": 1e-11}
    return minimize_scalar(
        lambda t: -phi(information(F, path(t)), p), bounds=(low, high), options=options
    ).x


@pytest.mark.parametrize("p", [0, -1])
def test_frank_wolfe_steps_and_updates(p):
    frame = np.linalg.inv(np.linalg.cholesky(information(F, W))).T
    state = RankOne(
        Kiefer.of(p, np.eye(3)), F, W.copy(), frame, math.log(phi(information(F, W), p))
    )
    for j in itertools.islice(itertools.cycle(range(12)), 30):
        x, length = state.x.copy(), float(state.length(j))
        searched = best_along(p, lambda t, x=x, j=j: (x + t * np.eye(12)[j]) / (1 + t), -x[j], 5)
        assert length == approx(searched, abs=1e-6)
        state.step(j, length)
    inverse = np.linalg.inv(information(F, state.x))
    assert state.inverse == approx(inverse) and state.omega == approx(np.diag(F @ inverse @ F.T))
    assert state.zeta == approx(np.diag(F @ np.linalg.matrix_power(inverse, 1 - p) @ F.T))
    assert state.value == approx(math.log(phi(information(F, state.x), p)))


@pytest.mark.parametrize("p", [0, -1])
def test_exchange_steps_and_updates(p):
    inverse = np.linalg.inv(information(F, W))
    omega, zeta = F @ inverse @ F.T, F @ np.linalg.matrix_power(inverse, 1 - p) @ F.T
    for j, k in itertools.permutations(range(12), 2):
        if zeta[j, j] > zeta[k, k]:
            step = pair_step(
                p == -1, omega[j, j], omega[k, k], omega[j, k], zeta[j, j], zeta[k, k], zeta[j, k]
            )
            searched = best_along(
                p, lambda t, j=j, k=k: W + t * (np.eye(12)[j] - np.eye(12)[k]), 0, W[k]
            )
            assert min(step, W[k]) == approx(searched, abs=1e-6)
    # The history's values come from updates; a run that stops there recomputes them.
    problem = on(F, oed.Phi(p), [oed.weights <= 0.2])
    with pytest.warns(oed.ConvergenceWarning):
        long, short = (problem.solve(solvers.Exchange(W, steps), tol=1e-12) for steps in (9, 6))
    assert long.history["value"][6] == approx(phi(information(F, short.weights), p), rel=1e-10)


def test_projection_onto_the_box_is_exact():
    point, room = RNG.standard_normal(8), RNG.uniform(0.1, 0.3, 8)
    total = {"type": "eq", "fun": lambda x: x.sum() - 1}
    found = minimize(
        lambda x: ((x - point) ** 2).sum(),
        room,
        bounds=[(0, u) for u in room],
        constraints=total,
        tol=1e-14,
    )
    assert project(point, room, 1.0) == approx(found.x, abs=1e-6)


@pytest.mark.parametrize(
    "criterion",
    [
        oed.D(),
        oed.A(),
        oed.D(of=[0, 2]),
        oed.Phi(-3),
        oed.Phi(0.5, of=[1, 2]),
        oed.E(),
        oed.E(of=[0, 1]),
        oed.maximin(oed.D(), oed.A()),
    ],
)
@pytest.mark.parametrize("responses", [1, 2])
def test_gradients_and_hessians_match_differences(criterion, responses):
    rows = np.random.default_rng(1).standard_normal((12, responses, 3))
    program = on(
        rows, criterion, [oed.efficiency(oed.I()) >= 0.3] * (responses - 1)
    )._task.compiled.program
    at = Expansion(program, W, 0.05)
    pairs = [[Expansion(program, W + s * 1e-6 * e, 0.05) for s in (1, -1)] for e in np.eye(12)]
    assert at.gradient == approx([(a.value - b.value) / 2e-6 for a, b in pairs], rel=1e-5)
    hessian = np.array([(b.gradient - a.gradient) / 2e-6 for a, b in pairs])
    assert at.hessian() == approx(hessian, abs=1e-5) and at.features() @ at.features().T == approx(
        hessian, abs=1e-5
    )


def test_woodbury_steps_stay_accurate_on_the_support():
    features, diagonal = (
        RNG.standard_normal((400, 6)),
        np.append(np.full(4, 1e-12), np.full(396, 1e6)),
    )
    right = RNG.standard_normal(400)
    assert low_rank(features, diagonal)(right) == approx(
        np.linalg.solve(features @ features.T + np.diag(diagonal), right)
    )


CLOUD = clusters(400, 5)


@pytest.mark.parametrize("criterion", [oed.D(), oed.A()])
@pytest.mark.parametrize(
    "options",
    [{}, {"start": "khachiyan"}, {"start": "mv"}, {"start": np.arange(400) % 2}, {"rule": "all"}],
)
def test_away_step_options(criterion, options):
    result = on(CLOUD, criterion).solve(solvers.AwayStep(**options), tol=1e-7)
    assert result.value == approx(on(CLOUD, criterion).solve("socp").value, rel=1e-7)
    assert (np.diff(result.history["value"]) > -1e-11).all()
    assert (
        {"start", "increase", "decrease"}
        <= set(result.history["step"])
        <= {"start", "add", "increase", "decrease", "drop"}
    )


@unfinished
def test_only_away_steps_take_weight_off():
    plain = on(CLOUD, oed.D()).solve(solvers.FrankWolfe(max_iterations=3000), tol=1e-7)
    assert set(plain.history["step"]) == {"start", "add", "increase"} and not plain.is_optimal
    away = on(CLOUD, oed.D()).solve(solvers.AwayStep("khachiyan"), tol=1e-7)
    steps = away.history["step"].value_counts()
    assert 400 + steps.get("add", 0) - steps["drop"] == len(away.design)


def test_elimination_keeps_every_support_point():
    best = on(CLOUD, oed.D()).solve("sdp")
    rough = on(CLOUD, oed.D()).solve("away-step", tol=0.02)
    omega = variances(CLOUD, rough.information)
    kept = omega >= support_floor(omega.max(), 5)
    assert kept[best.weights > 0].all() and kept.mean() < 0.5
    assert on(CLOUD, oed.D()).solve(solvers.AwayStep("khachiyan", eliminate=True)).value == approx(
        best.value
    )


@unfinished
def test_the_multiplicative_power():
    """With λ = 1 and a saturated design, A jumps between two designs for ever."""
    problem = on(np.diag([1.0, 3.0]), oed.A())
    assert not problem.solve(solvers.Multiplicative(1, max_iterations=200)).is_optimal
    assert problem.solve("multiplicative").weights == approx([0.75, 0.25])


@pytest.mark.parametrize("rule", ["largest", "bland"])
@pytest.mark.parametrize("half_length", [1.2, 2.2, np.pi])
def test_simplex_against_a_general_lp(rule, half_length):
    rows = trigonometric(half_length, 121)
    for c in np.eye(7):
        norm = linprog(np.ones(242), A_eq=np.hstack([rows.T, -rows.T]), b_eq=c).fun
        result = on(rows, oed.c(c)).solve(solvers.Simplex(rule))
        assert result.loss == approx(norm**2, rel=1e-7) and len(result.design) <= 7


@pytest.mark.parametrize(("half_length", "s"), [(1.2, 0), (np.pi, 0), (2.6, 1), (np.pi, 4)])
def test_possible_support_against_one_lp_per_candidate(half_length, s):
    rows, c = trigonometric(half_length, 25, 2), np.eye(5)[s]
    problem = on(rows, oed.c(c))
    signed = {"A_eq": np.hstack([rows.T, -rows.T]), "b_eq": c}
    face = {
        "A_ub": np.ones((1, 50)),
        "b_ub": linprog(np.ones(50), **signed).fun * (1 + 1e-11),
        **signed,
    }
    most, least = (
        np.array([sign * linprog(sign * np.tile(e, 2), **face).fun for e in np.eye(25)])
        for sign in (-1, 1)
    )
    found = problem.solve().possible_support()
    assert (
        problem.plan().method == "simplex"
        and found.indices.tolist() == np.flatnonzero(most > 1e-6).tolist()
    )
    assert found.is_unique == ((most - least).max() < 1e-6)


LIMITED = [
    solvers.WorkingSet,
    solvers.FrankWolfe,
    solvers.AwayStep,
    solvers.Exchange,
    solvers.Multiplicative,
    solvers.InteriorPoint,
    solvers.Simplex,
]


def interrupt(row):
    raise KeyboardInterrupt


@pytest.mark.parametrize("kind", LIMITED)
@pytest.mark.parametrize("limit", ["iteration limit", "time limit", "interrupted"])
def test_limits_return_a_certified_design(kind, limit):
    problem = on(CLOUD, oed.c(np.ones(5)) if kind is solvers.Simplex else oed.A())
    solver = kind(max_iterations=2) if limit == "iteration limit" else kind()
    options = {"time limit": {"time_limit": 0}, "interrupted": {"progress": interrupt}}.get(
        limit, {}
    )
    with pytest.warns(oed.ConvergenceWarning, match=limit):
        result = problem.solve(solver, **options)
    assert result.stop_reason == limit and len(result.history) <= 3
    assert 0 < result.efficiency_bound <= result.value / problem.solve("sdp").value


@unfinished
@pytest.mark.parametrize("runs", [None, 24])
@pytest.mark.parametrize("criterion", [oed.A(), oed.E()])
def test_no_time_at_all_still_gives_a_feasible_design(reactor, criterion, runs):
    floor = [oed.efficiency(oed.D()) >= 0.9] * (runs is None)
    problem = reactor.replace(
        criterion=criterion, runs=runs, constraints=[*reactor.constraints, *floor]
    )
    result = problem.solve(time_limit=0)
    assert result.value > 0 and problem.relaxed().evaluate(result.weights).is_feasible


@unfinished
def test_ctrl_c_stops_a_search():
    sent = []
    result = on(clusters(120, 30), oed.A(), runs=45).solve(
        "branch-and-bound", progress=lambda row: sent or sent.append(_thread.interrupt_main())
    )
    assert (
        result.stop_reason == "interrupted"
        and result.counts.sum() == 45
        and result.efficiency_bound > 0.5
    )


def test_threads_solve_at_once_and_blas_is_restored(reactor):
    criteria = [oed.D(), oed.E(), oed.maximin(oed.D(), oed.I()), oed.I()]

    def score(criterion):
        problem = reactor.replace(criterion=criterion)
        return problem.evaluate(problem.solve().weights).value

    alone = [score(criterion) for criterion in criteria]
    with threadpool_limits(2), ThreadPoolExecutor(4) as pool:
        before = threadpool_info()
        assert list(pool.map(score, criteria * 3)) == approx(alone * 3)
        assert threadpool_info() == before
