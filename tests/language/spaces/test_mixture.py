"""Mixture spaces."""

import oedcone as oed

grid, Interval = oed.Space.grid, oed.Interval


def test_mixtures():
    """Kiefer (1961): the {3, 2} lattice is D-optimal for Scheffé's quadratic."""
    simplex = oed.Space.mixture(["a", "b", "c"], 6)
    result = oed.Problem(simplex, oed.Linear.scheffe(), oed.D()).solve()
    assert len(simplex) == 28 and set(result.design.table[list("abc")].to_numpy().ravel()) == {
        0,
        0.5,
        1,
    }
    sizes = [
        len(oed.Problem(simplex, oed.Linear.scheffe(degree=d), oed.D()).parameters)
        for d in ("linear", "special-cubic", "cubic")
    ]
    assert sizes == [3, 7, 10] and len(simplex * grid(t=[1, 2])) == 56
    bounded = oed.Space.mixture(["a", "b", "c"], 2, {"a": (0.13, 0.6), "b": (0, 0.3)}).points
    assert {tuple(p) for p in bounded.round(9).to_numpy()} == {
        (0.13, 0, 0.87),
        (0.13, 0.3, 0.57),
        (0.6, 0, 0.4),
        (0.6, 0.3, 0.1),
        (0.5, 0, 0.5),
    }
