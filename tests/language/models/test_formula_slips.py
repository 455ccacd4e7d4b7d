"""Arithmetic outside I(), and terms that coding changes."""

import re

import pytest

import oedcone as oed

LEVELS = {"x": [1, 2, 3, 4, 5, 6, 8], "a": [1, 2, 4], "b": [1, 3], "g": ["u", "v"]}


def parameters(formula, **options):
    used = LEVELS if formula.startswith(".") else re.findall(r"\b[xabg]\b", formula)
    space = oed.Space.grid(**{name: LEVELS[name] for name in used})
    return oed.Problem(space, oed.Linear(formula, **options), oed.D()).parameters


@pytest.mark.parametrize(
    ("formula", "meant"),
    [
        ("1/x", "1 / x"),
        ("x + 1/x", "1 / x"),
        ("x + (x-5)**2", "(x - 5)**2"),
        ("x + (x-1)^2", "(x - 1)**2"),
        ("x+(x+1)**2", "(x + 1)**2"),
        ("x+x*(1-x)", "x * (1 - x)"),
        ("2*x", "2 * x"),
        ("x/2", "x / 2"),
        ("x/(1+x)", "x / (1 + x)"),
        ("1/(a+b)", "1 / (a + b)"),
        ("a + x - 5", "x - 5"),
        ("(a-2)*b", "(a - 2) * b"),
        ("(a+b)**0.5", "(a + b)**0.5"),
    ],
)
def test_arithmetic_is_refused_with_its_spelling(formula, meant):
    with pytest.raises(oed.SpecificationError, match=re.escape(f"I({meant})")):
        oed.Linear(formula)


@pytest.mark.parametrize(
    ("formula", "meant"),
    [("a/b", "a / b"), ("a - log(a)", "a - log(a)"), ("x + log(a)/b", "log(a) / b")],
)
def test_what_may_be_arithmetic_gets_a_warning(formula, meant):
    with pytest.warns(oed.SpecificationWarning, match=re.escape(f"I({meant})")):
        parameters(formula)


@pytest.mark.parametrize(
    ("formula", "count"),
    [
        ("g/x", 4),
        ("C(b)/x", 4),
        ("x - 1", 1),
        ("-1 + x", 1),
        ("a*b - b:a", 3),
        ("(a+b+x)**2 - a:b", 6),
        (". - a:g", 5),
        ("(1+a):(1+b)", 4),
        ("(a+b)*(a+b)", 4),
        ("2:x", 2),
    ],
)
def test_the_operators_of_formulas_pass(formula, count):
    assert len(parameters(formula)) == count


@pytest.mark.parametrize(
    "term", ["np.maximum(x-3, 0)", "I(x>2)", "exp(-x)", "I(1/(x+3))", "bs(x, knots=[0.5])"]
)
def test_a_term_that_coding_changes_gets_a_warning(term):
    with pytest.warns(oed.SpecificationWarning, match="coded=True"):
        parameters(f"x + {term}", coded=True)


@pytest.mark.parametrize(
    "term", ["I(x**2*a/2)", "poly(x, 2)", "bs(x, df=4)", "cr(x, df=3)", "I(x > x.mean())", "C(x)"]
)
def test_a_term_that_suits_coding_passes(term):
    assert parameters(term, coded=True) == parameters(term)
