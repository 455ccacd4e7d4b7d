"""What objects show, as text and as HTML."""

import io
import xml.etree.ElementTree as ET

import numpy as np

import oedcone as oed

grid, on = oed.Space.grid, oed.Problem.from_regressors
NASTY = "<script>$\\oops{$&"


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
    assert "<math" in problem._repr_html_() and "log det (M(w)^-1)" in repr(problem)
