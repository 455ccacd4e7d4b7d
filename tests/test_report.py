"""Displays, explanations and plots."""

import io
import xml.etree.ElementTree as ET

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pytest import approx

import oedcone as oed
from benchmarks.problems import clusters
from oedcone import plots
from tests.reference import unfinished, variances

grid, on = oed.Space.grid, oed.Problem.from_regressors
NASTY = "<script>$\\oops{$&"


def drawn(ax, label):
    return next(a for a in (*ax.lines, *ax.collections) if a.get_label().startswith(label))


def test_users_text_stays_text():
    space = grid(**{NASTY: [0, 1, 2], "g": [NASTY, "b"]})
    problem = oed.Problem(
        space, oed.Linear.main_effects(), oed.D(), [(oed.share(by="g") <= 0.6).named(NASTY)]
    )
    result = problem.solve()
    for shown in (
        space,
        oed.Linear.quadratic(NASTY),
        problem,
        result,
        result.design,
        result.certificate,
        result.explain(),
    ):
        tree = ET.fromstring(shown._repr_html_().replace("&nbsp;", " "))
        assert "<script>" in "".join(tree.itertext()) and tree.find(".//script") is None
    axes = result.plot()
    axes[0].figure.savefig(io.BytesIO())  # Unescaped, \oops would not parse as mathematics.
    assert "<script>" in axes[0].get_xlabel()


def test_large_objects_display_briefly():
    problem = oed.Problem(grid(a=range(1000), b=range(1000)), oed.Linear("a + b"), oed.D())
    for shown in (problem.space, problem, problem.evaluate(np.ones(10**6))):
        assert len(repr(shown)) < 3000 and len(shown._repr_html_()) < 12_000
    assert "<math" in problem._repr_html_() and "log det (M(w)⁻¹)" in repr(problem)


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({}, ["Kiefer–Wolfowitz", "threshold is 3,", "3 of its 3 support"]),
        ({"criterion": oed.A()}, ["Φp", "threshold is 8,"]),
        ({"criterion": oed.E()}, ["theorem for E", "threshold is 0.2,"]),
        ({"criterion": oed.c([0.3, 0.4, 0.3])}, ["Elfving", "threshold is 0.16,"]),
        ({"criterion": oed.G()}, ["theorem for G", "threshold is 3,"]),
        ({"criterion": oed.D(of=["x", "I(x**2)"])}, ["subsystem", "threshold is 2,"]),
        ({"criterion": oed.maximin(oed.D(), oed.A())}, ["several aims"]),
        (
            {"constraints": [oed.weights <= 0.2]},
            ["box-constrained", "upper bound", "binds at 3 of 21"],
        ),
        (
            {"constraints": [(oed.mean("x") <= -0.2).named("left"), oed.mean("x") >= -0.9]},
            ["multipliers", "left binds", "slack 0.7 0"],
        ),
        ({"runs": 4}, ["no exact design is better"]),
    ],
)
def test_explanations(quadratic, parts, words):
    text = " ".join(quadratic.replace(**parts).solve().explain().split())
    assert [word for word in words if word not in text] == []


def test_a_poor_design_is_told_what_to_add_and_drop(quadratic):
    add, drop = (
        quadratic.evaluate({"x": [-1, -0.1, 0, 0.5]})
        .explain()
        .split("Add weight at")[1]
        .split("Drop")
    )
    assert add.split()[3] == "1" and "-0.1" in drop


def test_the_curve_is_the_sensitivity(quadratic):
    ax, result = plt.subplots()[1], quadratic.evaluate({"x": [-1, 0.2, 0.9]})
    assert result.plot(ax) is ax and ax.get_xlabel() == "x"
    assert drawn(ax, "sensitivity").get_ydata() == approx(
        variances(quadratic.regressors, result.information)
    )
    assert drawn(ax, "threshold").get_ydata()[0] == approx(3)
    assert drawn(ax, "support").get_offsets()[:, 0].tolist() == [-1, 0.2, 0.9]


def test_under_constraints_the_curve_is_adjusted(quadratic):
    ax = quadratic.replace(constraints=[oed.mean("x") <= -0.2, oed.weights <= 0.3]).solve().plot()
    level, held = drawn(ax, "threshold").get_ydata()[0], drawn(ax, "at upper").get_offsets()
    x, y = drawn(ax, "adjusted").get_data()
    assert (held[:, 1] > level).all() and y[~np.isin(x, held[:, 0])].max() == approx(level)


def test_plot_picks_its_kind(reactor):
    panels = reactor.solve().plot()
    assert [(ax.get_title(), ax.get_xlabel()) for ax in panels] == [
        ("catalyst = Pd", "temp"),
        ("catalyst = Pt", "temp"),
    ]
    triangle = (
        oed.Problem(oed.Space.mixture(list("abc"), 8), oed.Linear.scheffe(), oed.D()).solve().plot()
    )
    assert [label.get_text() for label in triangle.texts] == list("abc")
    for result in (on(clusters(500, 4), oed.E()).solve(), reactor.solve()):
        assert "ranked" in result.plot(plt.subplots()[1]).get_xlabel()
    for design in ({"temp": [20], "time": [5], "catalyst": ["Pd"]}, np.ones(100)):
        assert "design" in reactor.evaluate(design).plot()[0].figure.get_suptitle()


def test_the_dual_ellipse_and_the_elfving_set():
    F = clusters(40, 2)
    result = on(F, oed.D()).solve()
    ring = drawn(plots.ellipsoid(result), "sensitivity").get_xydata()
    assert variances(ring, result.information) == approx(2, rel=1e-5)
    ax = plots.elfving(on(F, oed.c([1, 2])).solve())
    reached, ends = drawn(ax, "c /").get_offsets()[0], drawn(ax, "support").get_offsets()
    assert np.linalg.solve(ends.T, reached).sum() == approx(1) and reached[1] == approx(
        2 * reached[0]
    )
    with pytest.raises(oed.UnsupportedError, match="two parameters"):
        plots.ellipsoid(on(clusters(40, 4), oed.D()).solve())


@unfinished
def test_curves(quadratic):
    race = [
        quadratic.replace(criterion=oed.A()).solve(method)
        for method in ("away-step", "multiplicative")
    ]
    gaps = drawn(plots.convergence(race, against="seconds"), "multiplicative").get_ydata()
    assert gaps[0] > 0.1 and gaps[-1] < 1e-6
    exact = on(clusters(40, 6), oed.A(), runs=9).solve()
    bound, best = (drawn(plots.search(exact), label).get_ydata() for label in ("proven", "best"))
    assert (np.diff(bound) <= 1e-12).all() and best[-1] == approx(bound[-1]) == exact.value
    assert drawn(plots.fraction_of_design_space({"_D": quadratic.solve()}), "\u200b_D").get_ydata()[
        -1
    ] == approx(3, rel=1e-5)
    left = drawn(
        plots.tradeoff(quadratic, lambda v: oed.weights[10] >= v, [0.1, 1, 2]), "best"
    ).get_ydata()
    assert left[0] == approx(1) and np.isnan(left[1:]).all()


def test_progress(quadratic, capsys):
    rows = []
    result = quadratic.solve("away-step", progress=rows.append)
    assert rows[-1]["value"] == approx(result.value) and capsys.readouterr().err == ""
    quadratic.solve(progress=True)
    assert capsys.readouterr().err != ""
