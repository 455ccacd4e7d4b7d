"""Against the models that a user would write: python -m benchmarks.by_hand. Needs PICOS."""

import multiprocessing
import resource
import time
import warnings

import numpy as np

import oedcone as oed
from benchmarks.problems import chi, clusters
from benchmarks.timing import best_of, header, main, row

LIMIT = 60


def with_cvxpy(F, name):
    import cvxpy as cp

    started, w = time.perf_counter(), cp.Variable(len(F), nonneg=True)
    outer = np.einsum("ia,ib->abi", F, F).reshape(-1, len(F))
    M = cp.reshape(outer @ w, (F.shape[1],) * 2, order="C")
    loss = -cp.log_det(M) if name == "D" else cp.matrix_frac(np.eye(F.shape[1]), M)
    cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1]).solve(solver="CLARABEL")
    return time.perf_counter() - started, w.value


def with_picos(F, name):
    import picos

    started, (m, n) = time.perf_counter(), F.shape
    w, problem = picos.RealVariable("w", m, lower=0), picos.Problem()
    M = (picos.Constant(np.einsum("ia,ib->abi", F, F).reshape(-1, m)) * w).reshaped((n, n))
    problem.add_constraint(picos.sum(w) == 1)
    if name == "D":
        t = picos.RealVariable("t")
        problem.add_constraint(t <= picos.DetRootN(M))
        problem.set_objective("max", t)
    else:
        V = picos.SymmetricVariable("V", n)
        problem.add_constraint(picos.block([[M, picos.I(n)], [picos.I(n), V]]) >> 0)
        problem.set_objective("min", picos.trace(V))
    # At its default of 1e-8, CVXOPT breaks down on these models.
    problem.solve(solver="cvxopt", **{"*_tol": 1e-6})
    return time.perf_counter() - started, np.ravel(w.np)


def _within_limits(rival, F, name):
    resource.setrlimit(resource.RLIMIT_AS, (16 * 2**30,) * 2)
    warnings.simplefilter("ignore")
    try:
        return rival(F, name)
    except Exception as error:
        return f"fails: {type(error).__name__}"


def _against(rival, problem, F, name, own):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            found = pool.apply_async(_within_limits, (rival, F, name)).get(LIMIT + 3)
        except multiprocessing.TimeoutError:
            return f"over {LIMIT / own:,.0f} (stopped)"
    if isinstance(found, str) or found[1] is None:
        return found if isinstance(found, str) else "fails: no weights"
    gap = 1 - problem.evaluate(np.maximum(found[1], 0)).efficiency_bound
    return f"{found[0] / own:,.0f} (gap {gap:.0e})"


def ratios():
    """Their time over oedcone's, with their design's gap. cvxpy on Clarabel, PICOS on CVXOPT."""
    header("problem", "criterion", "oedcone, ms", "cvxpy", "PICOS")
    for label, F in (
        ("χ₂ 1,000×4", chi(2, 1000)),
        ("χ₁ 10,000×4", chi(1, 10_000)),
        ("χ₂ 10,000×4", chi(2, 10_000)),
        ("clusters 10,000×10", clusters(10_000, 10)),
        ("χ₂ 100,000×4", chi(2, 100_000)),
    ):
        for name in "DA":
            criterion = getattr(oed, name)()
            own, _ = best_of(lambda F=F, k=criterion: oed.Problem.from_regressors(F, k).solve(), 15)
            problem = oed.Problem.from_regressors(F, criterion)
            row(
                label,
                name,
                1e3 * own,
                *(_against(rival, problem, F, name, own) for rival in (with_cvxpy, with_picos)),
            )


if __name__ == "__main__":
    main(ratios)
