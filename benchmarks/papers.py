"""The claims of the papers behind the methods: python -m benchmarks.papers [section]."""

import numpy as np
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits

import oedcone as oed
from benchmarks.problems import chi, clusters, quad, trigonometric
from benchmarks.timing import best_of, header, main, row
from oedcone.solvers import AwayStep, Multiplicative

on = oed.Problem.from_regressors
D, A = oed.D(), oed.A()


def race(problem, method, tol=1e-6, repeats=3):
    """Seconds, iterations and the proven gap."""
    seconds, result = best_of(lambda: problem.solve(method, tol=tol), repeats, 2.0)
    return seconds, len(result.history) - 1, 1 - result.efficiency_bound


def away_steps():
    """Plain Frank–Wolfe, stopped at 100,000 steps, against away steps."""
    header("criterion", "n", "m", "tol", "plain: steps", "gap", "away: steps", "gap", "time ratio")
    for criterion, n, m, tol in (
        (D, 10, 400, 1e-7),
        (D, 30, 1800, 1e-7),
        (A, 30, 1800, 1e-7),
        (A, 30, 1800, 1e-3),
    ):
        plain, away = (
            race(on(clusters(m, n), criterion), k, tol) for k in ("frank-wolfe", "away-step")
        )
        row(criterion, n, m, tol, *plain[1:], *away[1:], plain[0] / away[0])


def starts():
    """Away steps from each start, and with the other options: time against Kumar–Yıldırım."""
    header("criterion", "n", "m", "Khachiyan", "MV", "ALL rule", "ALL rule: steps", "elimination")
    for criterion, n, m, tol in (
        (D, 30, 1800, 1e-7),
        (D, 30, 30_000, 1e-7),
        (A, 20, 10_000, 1e-3),
        (A, 30, 30_000, 1e-3),
    ):
        problem = on(clusters(m, n), criterion)
        options = [{}, {"start": "khachiyan"}, {"start": "mv"}, {"rule": "all"}] + [
            {"eliminate": True}
        ] * (criterion == D)
        base, *others = (race(problem, AwayStep(**chosen), tol) for chosen in options)
        ratios = [other[0] / base[0] for other in others]
        row(criterion, n, m, *ratios[:3], others[2][1] / base[1], *(ratios[3:] or ["-"]))


def against_conic():
    """Time of the conic forms on Clarabel, over that of the first-order method."""
    header("problem", "criterion", "method", "SOCP", "SDP")
    rng = np.random.default_rng(0)
    on(clusters(20, 3), D).solve("exchange")  # Compiles.
    for label, F, boxed in (
        ("clusters 400×10", clusters(400, 10), False),
        ("clusters 1,000×20", clusters(1000, 20), False),
        ("clusters 200×20, box", clusters(200, 20), True),
        ("quad 5×3, box", quad(5, 3), True),
    ):
        box = [
            oed.weights >= rng.uniform(0.25, 1, len(F)) / len(F) / 2,
            oed.weights <= rng.uniform(0.5, 1, len(F)),
        ]
        for criterion in (D, A):
            problem, method = on(F, criterion, box * boxed), "exchange" if boxed else "away-step"
            own, *conic = (
                race(problem, k, 1e-6 if boxed else 1e-7)[0] for k in (method, "socp", "sdp")
            )
            row(label, criterion, method, *(seconds / own for seconds in conic))


def barrier():
    """The multiplicative method with the paper's stopping rule, against the barrier at 1e-6."""
    header(
        "space", "criterion", "multiplicative: steps", "gap", "barrier: steps", "gap", "time ratio"
    )
    for which in (1, 2, 3, 4):
        for criterion in (D, A):
            problem = on(chi(which, 10_000), criterion)
            slow, fast = (
                race(problem, Multiplicative(max_iterations=10_000), 2e-4),
                race(problem, "interior-point"),
            )
            row(f"χ{which}", criterion, *slow[1:], *fast[1:], slow[0] / fast[0])
    header("χ2, A: m", "barrier: ms per step and 1,000 candidates")
    for m in (10_000, 100_000, 1_000_000):
        seconds, steps, _ = race(on(chi(2, m), A), "interior-point")
        row(f"{m:,}", 1e6 * seconds / steps / m)


def simplex():
    """e₇ in cubic trigonometric regression on 10,001 points of [−a, a], against HiGHS."""
    header("a", "simplex, ms", "pivots", "HiGHS, ms", "ratio")
    for half_length in (1.1, 1.6, 2.1, 2.6, np.pi):
        F, c = trigonometric(half_length, 10_001), np.eye(7)[6]
        own, result = best_of(lambda F=F, c=c: on(F, oed.c(c)).solve("simplex"), 9)
        signed = np.hstack([F.T, -F.T])
        # The faster of HiGHS with and without presolve.
        general = [
            best_of(
                lambda s=signed, c=c, p=p: linprog(
                    np.ones(20_002), A_eq=s, b_eq=c, options={"presolve": p}
                )
            )
            for p in (True, False)
        ]
        seconds, found = min(general, key=lambda pair: pair[0])
        assert abs(found.fun**2 / result.loss - 1) < 1e-4
        row(half_length, 1e3 * own, len(result.history) - 1, 1e3 * seconds, seconds / own)


def large():
    """Away steps on the papers' largest sizes; a step against its matrix–vector products."""
    header("criterion", "n", "m", "steps", "gap", "seconds", "step / products")
    for criterion, n, m, tol, products in ((D, 30, 30_000, 1e-7, 1), (A, 500, 10_000, 1e-4, 2)):
        F = clusters(m, n)
        seconds, steps, gap = race(on(F, criterion), "away-step", tol)
        with threadpool_limits(1):
            unit = best_of(lambda F=F: [F @ F[j] for j in range(200)])[0] / 200
        row(criterion, n, m, steps, gap, seconds, seconds / steps / unit / products)


if __name__ == "__main__":
    main(away_steps, starts, against_conic, barrier, simplex, large)
