"""The default solve, in passes over the candidates: python -m benchmarks.approximate [section]."""

import oedcone as oed
from benchmarks.problems import chi, clusters, gauss, quad
from benchmarks.timing import best_of, header, main, one_pass, row

PROBLEMS = [
    ("χ₁", lambda: chi(1, 100_000), 30, 10),
    ("χ₂", lambda: chi(2, 100_000), 30, 10),
    ("χ₃", lambda: chi(3, 90_000), 30, 10),
    ("χ₄", lambda: chi(4, 100_000), 30, 10),
    ("quad 3×101", lambda: quad(3, 101), 20, 5),
    ("gauss", lambda: gauss(1_000_000, 20), 20, 4),
    ("quad 5×11", lambda: quad(5, 11), 30, 12),
    ("clusters", lambda: clusters(30_000, 30), 60, 25),
    ("clusters", lambda: clusters(50_000, 50), 80, 35),
    ("clusters", lambda: clusters(10_000, 100), 500, 200),
    ("quad 7×3", lambda: quad(7, 3), 2500, 800),
]


def timed(F, criterion, constraints=()):
    """Seconds from the matrix to a proven efficiency of 1 − 1e-6."""
    seconds, result = best_of(
        lambda: oed.Problem.from_regressors(F, criterion, constraints).solve(), 7
    )
    assert result.is_optimal, result
    return seconds


def passes():
    """D and A to 1e-6, with default thread settings."""
    header(
        "problem", "m", "n", "pass, ms", "D, passes", "A, passes", "first target", "tuned target"
    )
    for name, make, first, tuned in PROBLEMS:
        F = make()
        unit = one_pass(F)
        found = [timed(F, criterion) / unit for criterion in (oed.D(), oed.A())]
        row(name, f"{len(F):,}", F.shape[1], 1e3 * unit, *found, first, tuned)


if __name__ == "__main__":
    main(passes)
