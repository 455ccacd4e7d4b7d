"""No claim that constraints cannot be met rests on HiGHS, and none on the rounding of the data."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx
from scipy import optimize

import oedcone as oed
from oedcone.core.polytope import Polytope
from oedcone.solvers import BranchAndBound
from oedcone.solvers.exact.feasibility import find_counts
from tests.compiler.wide_problems import best_exact, declare, draw, holds, vertices
from tests.reference import all_counts, information, phi, unfinished

G, on = oed.Space.grid, oed.Problem.from_regressors
pytestmark = unfinished

LINPROG = optimize.linprog
LIES = ["always infeasible", "often infeasible", "wrong solutions", "only the MILP"]


@pytest.fixture(params=LIES)
def lie(request, monkeypatch):
    """Make SciPy's linprog and milp give false answers."""
    rng, linprog, milp = np.random.default_rng(0), optimize.linprog, optimize.milp
    kind, infeasible = request.param, optimize.OptimizeResult(status=2, x=None, message="")

    def lying_linprog(cost, **more):
        if kind == "always infeasible" or (kind == "often infeasible" and rng.random() < 0.7):
            return infeasible
        if kind != "wrong solutions" or rng.random() < 0.5:
            return linprog(cost, **more)
        found = linprog(np.abs(cost), **more)  # It stays near 0.
        if found.status == 0:
            found.x = found.x + (cost == 1)  # Every row seems to be violated.
            for rows in (found.ineqlin, found.eqlin):
                rows.marginals = rng.standard_normal(len(rows.marginals))
        return found

    def lying_milp(*given, **more):
        is_honest = kind == "often infeasible" and rng.random() < 0.3
        return milp(*given, **more) if is_honest else infeasible

    monkeypatch.setattr(optimize, "linprog", lying_linprog)
    monkeypatch.setattr(optimize, "milp", lying_milp)
    return kind


def outcome(solve):
    try:
        return solve()
    except oed.DesignError as error:
        return error


def check(found, best, lie):
    """`best` is the true optimum, 0 if the target is not estimable, and −1 if infeasible."""
    if isinstance(found, oed.Result):
        assert 0 < found.value <= best * (1 + 1e-9)
        assert found.certificate.upper_bound >= best * (1 - 1e-9)
        verified = outcome(found.certificate.verify)
        assert isinstance(verified, oed.SolverError) or verified <= found.value / best + 1e-9
    elif isinstance(found, oed.SolverError):
        assert lie != "only the MILP" and "Could not decide" in str(found)
    else:
        assert best < 0 if isinstance(found, oed.InfeasibleError) else best <= 0


def test_whole_runs_when_highs_lies(lie):
    for seed in range(20):
        F, rows = draw(seed, wide=False, runs=4)
        found = outcome(lambda: declare(F, rows, 4).solve(BranchAndBound(heuristic=False)))  # noqa: B023
        check(found, best_exact(F, rows, 4), lie)


def test_a_tree_needs_no_true_answer_from_highs(lie):
    F, cost = np.random.default_rng(1).standard_normal((7, 3)), np.array([1, 2, 4, 7, 11, 16, 22])
    rows = [(cost, "==", 41)]
    problem = declare(F, rows, 5)
    with pytest.MonkeyPatch.context() as honest:  # Only the problem as a whole is settled honestly.
        honest.setattr(optimize, "linprog", LINPROG)
        assert problem._compiled.program.start is not None
    result = problem.solve(BranchAndBound(heuristic=False))
    assert result.is_optimal and result.value == approx(best_exact(F, rows, 5))


def test_weights_and_conflicts_when_highs_lies(lie):
    for seed in range(40):
        F, rows = draw(seed, wide=False)
        found, corners = outcome(declare(F, rows).solve), vertices(rows, len(F))
        if isinstance(found, oed.InfeasibleError):
            named = str(found).split("sum to 1: ")[1].split(".")[0].split("; ")
            assert not vertices([rows[int(name[0])] for name in named], len(F))
        elif isinstance(found, oed.NotEstimableError):
            assert corners and np.array(corners, dtype=float).any(axis=0).sum() < F.shape[1]
        elif isinstance(found, oed.SolverError):
            assert lie != "only the MILP" and "Could not decide" in str(found)
        else:
            assert corners and found.is_optimal


def test_free_runs_when_highs_lies(lie):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        F, cost, other = rng.standard_normal((3, 2)), rng.integers(2, 6, 3), rng.integers(-2, 3, 3)
        rows = [(cost, "<=", 12), (other, "==" if seed % 2 else ">=", int(rng.integers(-2, 5)))]
        designs = (c for n in range(1, 7) for c in all_counts(3, n) if holds(rows, c.tolist()))
        best = max((phi(information(F, c), 0) for c in designs), default=-1)
        check(outcome(declare(F, rows, "free").solve), best, lie)


@pytest.mark.parametrize("seed", range(60))
def test_the_search_for_counts_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    size, runs, count = 6, int(rng.integers(3, 8)), rng.integers(1, 4)
    whole = rng.integers(-3, 4, (count, 4))[:, rng.integers(4, size=size)] * rng.integers(1, 3)
    rhs, equal = rng.integers(-4, 5, count), rng.random(count) < 0.6
    lower, upper = 1 * (rng.random(size) < 0.15), rng.integers(1, 6, size)

    def fits(c):
        within = (lower <= c).all() and (c <= upper).all() and c.sum() == runs
        return within and np.where(equal, whole @ c == rhs, whole @ c <= rhs).all()

    polytope = Polytope(size, lower / runs, upper / runs, whole / 7, rhs / 7 / runs, equal)
    counts, none_exist = find_counts(polytope, runs, np.inf)
    assert none_exist != any(map(fits, all_counts(size, runs)))
    assert none_exist or fits(counts)


def test_parity_is_proven_among_many_candidates():
    space = G(x=np.arange(-99, 100, 2) / 10, z=range(20))
    problem = oed.Problem(space, oed.Linear("x + z"), oed.D(), [oed.mean("x") == 0], 41)
    with pytest.raises(oed.InfeasibleError, match="number of runs that can is 42"):
        problem.solve("round")


LEVEL = 0.1 + 0.2


@pytest.mark.parametrize("runs", [None, 6, "free"])
@pytest.mark.parametrize(
    ("levels", "limit"),
    [
        ([LEVEL, 0.5, 1], oed.mean("x") == 0.3),
        ([LEVEL, 0.5, 1], oed.mean("x") <= 0.3),
        ([LEVEL, 0.5, 1e9], oed.mean("x") <= 0.3),
        ([LEVEL, 0.5, 1], oed.mean("x") - 0.3 <= 0),
        ([0.3, 0.1, 0], oed.mean("x") >= LEVEL),
        ([LEVEL * 2**40, 1e12, 2e12], oed.mean("x") == 0.3 * 2**40),
    ],
)
def test_a_level_that_is_a_rounding_error_beyond_its_limit(levels, limit, runs):
    sides = [limit, *([oed.count() <= 6] if runs == "free" else [])]
    problem = oed.Problem(G(x=levels, z=[-1, 1]), oed.Linear("z"), oed.D(), sides, runs)
    result = problem.solve()
    assert result.is_optimal and result.weights == approx([0.5, 0.5, 0, 0, 0, 0], abs=1e-6)
    with pytest.raises(oed.NotEstimableError):
        problem.replace(model=oed.Linear("x + z")).solve()


@pytest.mark.parametrize("runs", [3, "free"])
@pytest.mark.parametrize("cost", [[0.1, 0.1, 0.1], [0.1, 0.1, 0.1, np.pi], [0.1, 0.1, 0.1, 1e11]])
@pytest.mark.parametrize("sense", ["__le__", "__eq__"])
def test_a_budget_that_is_met_up_to_rounding(runs, cost, sense):
    F, budget = np.vander(np.arange(len(cost)), 3), getattr(oed.total(cost), sense)(0.3)
    result = on(F, oed.D(), [budget], runs).solve()
    assert result.is_optimal and result.counts[:3].tolist() == [1, 1, 1]


SHARES = [[1 / 3] * 3, [0.1, 0.2, 0.7], [0.1] * 10, [1 / 7] * 7, [LEVEL, 1 - 0.9, 0.6]]
SHARES += [[0.333333333333333] * 3, [0.666666666666667, 0.333333333333334]]


@pytest.mark.parametrize(
    ("shares", "sense"), list(itertools.product(SHARES, ["__le__", "__eq__", "__ge__"]))
)
def test_shares_that_sum_to_one_up_to_rounding(shares, sense):
    least = 2 * max(Fraction(share).limit_denominator(10).denominator for share in shares)
    limit = getattr(oed.share(by="site"), sense)(dict(enumerate(shares)))
    for levels, runs in itertools.product([[1], [1, 2]], [None, least, "free"]):
        space = G(site=range(len(shares)), x=levels)
        sides = [limit, *([oed.count() <= least] if runs == "free" else [])]
        result = oed.Problem(space, oed.Linear("0 + x"), oed.D(), sides, runs).solve()
        assert result.is_optimal
        assert result.weights.reshape(len(shares), -1).sum(axis=1) == approx(shares, rel=1e-9)


NO_NEW_RUN = [
    [oed.count() <= 0],
    [oed.total("x + 5") <= 3],
    [oed.total("x + 5") <= 9, oed.share("x > 0") == 0.5],
    [oed.count() <= 2, oed.share(by="x") <= 0.4],
    [oed.counts <= 0.9],
    [oed.count() <= 9, oed.mean("x") >= 2],
    [oed.count() <= 6, oed.mean("x") == 1 / 7],
]


@pytest.mark.parametrize("sides", NO_NEW_RUN)
@pytest.mark.parametrize("method", ["auto", "round", "kl-exchange", "misocp"])
def test_free_runs_make_at_least_one_new_run(sides, method):
    space, existing = G(x=[-1, 0, 1]), {"x": [-1, 1]}
    problem = oed.Problem(space, oed.Linear("x"), oed.D(), sides, "free", existing=existing)
    with pytest.raises(oed.InfeasibleError):
        problem.solve(method)
