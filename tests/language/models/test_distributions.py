"""The scenarios of a prior are those that the user meant."""

import pickle
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import oedcone as oed

grid = oed.Space.grid
VALUES, MASS = np.array([0.1, 0.5, 1]), np.array([0.1, 0.3, 0.6])
LISTED = stats.rv_discrete(values=(VALUES, MASS))
NARROW_MODES = [stats.Normal(mu=1, sigma=0.1), stats.Normal(mu=5, sigma=0.2)]


def rule(law, **options):
    table = oed.Prior({"k": law}, **options).table
    return table["k"].to_numpy(), table["weight"].to_numpy()


@pytest.mark.parametrize("method", ["quadrature", "sobol"])
@pytest.mark.parametrize(
    ("law", "values", "mass"),
    [
        (LISTED, VALUES, MASS),
        (LISTED(loc=2), VALUES + 2, MASS),
        (stats.rv_discrete(values=([1, 5000], [0.9999, 0.0001])), [1, 5000], [0.9999, 0.0001]),
        (stats.binom(2, 0.2, loc=0.1), [0.1, 1.1, 2.1], [0.64, 0.32, 0.04]),
        (stats.binom(2, 0.2, 0.1), [0.1, 1.1, 2.1], [0.64, 0.32, 0.04]),
    ],
)
def test_discrete_laws_keep_their_atoms(law, values, mass, method):
    table = oed.Prior({"k": law, "other": stats.norm()}, method=method).table
    found = table.groupby("k")["weight"].sum()
    assert list(found.index) == approx(values) and list(found) == approx(mass)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="SciPy has it from 1.16 on.")
@pytest.mark.parametrize("method", ["quadrature", "sobol"])
def test_a_discrete_law_in_the_newer_style(method):
    nodes, weights = rule(stats.Binomial(n=1, p=0.3), method=method)
    assert set(nodes) == {0, 1} and weights @ nodes == approx(0.3)


@pytest.mark.parametrize(
    "law",
    [stats.poisson(3), stats.poisson(300), stats.randint(0, 5000), stats.skellam(30, 20)],
)
def test_wide_discrete_laws_get_a_few_of_their_atoms(law):
    nodes, weights = rule(law)
    assert len(nodes) <= 50 and (nodes % 1 == 0).all()
    assert weights @ nodes == approx(law.mean())
    assert weights @ (nodes - law.mean()) ** 2 == approx(law.var(), abs=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_gauss_rules_reproduce_moments(seed):
    a, b = np.random.default_rng(seed).uniform(0.5, 4, 2)
    for law in [
        stats.beta(a, b),
        stats.gamma(a, scale=b),
        stats.norm(a, b),
        stats.uniform(a, b),
        stats.truncnorm(0, a + 1),
        stats.triang(a / 5),
    ]:
        nodes, weights = rule(law, points=3)
        assert len(nodes) == 3
        assert [weights @ nodes**k for k in range(6)] == approx([law.moment(k) for k in range(6)])


def test_rules_for_a_logarithm_reproduce_its_moments():
    for law, moments in [
        (stats.lognorm(2), [1, 0, 4, 0, 48]),
        (stats.loguniform(np.exp(-3), np.exp(3)), [1, 0, 3, 0, 81 / 5]),
    ]:
        nodes, weights = rule(law)
        assert [weights @ np.log(nodes) ** k for k in range(5)] == approx(moments, abs=1e-6)


def test_a_mixture_keeps_the_weights_of_its_modes():
    nodes, weights = rule(stats.Mixture(NARROW_MODES, weights=[0.3, 0.7]))
    assert [weights @ nodes, weights @ nodes**2] == approx([3.8, 0.3 * 1.01 + 0.7 * 25.04])


@pytest.mark.parametrize("points", [1, 7, 40, 100])
@pytest.mark.parametrize("law", [stats.norm(3, 1), stats.beta(2, 2), stats.t(5, loc=1)])
def test_points_counts_the_nodes(law, points):
    nodes, weights = rule(law, points=points)
    assert len(nodes) == points and weights @ nodes == approx(law.mean())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"k": stats.multivariate_normal([0, 0])}, "'k' must be that of a single number"),
        ({"k": stats.norm([0, 1])}, "'k' must be that of a single number"),
        (stats.dirichlet([1, 1]), "table of draws"),
        ({"k": stats.gamma}, r"family .* stats.gamma\("),
        ({"k": stats.Normal}, r"family .* stats.Normal\("),
        ({"k": stats.norm(0, -1)}, "'k' has invalid arguments"),
    ],
)
def test_what_is_no_law_of_one_number_is_refused(given, message):
    with pytest.raises(oed.SpecificationError, match=message):
        oed.Prior(given)


def test_a_family_with_default_arguments_is_said():
    with pytest.warns(oed.SpecificationWarning, match="loc=0"):
        oed.Prior({"k": stats.norm})


def test_numbers_alone_are_one_scenario():
    assert oed.Prior({"a": 1}).table.to_dict("list") == {"a": [1], "weight": [1]}
    assert oed.Prior({"a": 1, "weight": 70}).table.to_numpy().tolist() == [[1, 70, 1]]


def test_a_parameter_named_weight():
    def slopes(prior):
        model = oed.Nonlinear(lambda x, a, weight: a * weight * x, prior)
        return list(oed.Problem(grid(x=[1]), model, oed.D()).regressors[:, 0, 0])

    table = {"a": [1, 2], "weight": [60, 80]}
    prior = oed.Prior(table, weights=[1, 3])
    assert slopes(prior) == slopes(oed.Prior(prior.table)) == approx([60, 80])
    with pytest.raises(oed.SpecificationError, match="took its column"):
        slopes(oed.Prior(table))
    glm = oed.GLM("0 + a + weight", "poisson", oed.Prior(table))
    with pytest.raises(oed.SpecificationError, match="took its column"):
        oed.Problem(grid(a=[0, 1], weight=[0, 1]), glm, oed.D())


def test_weights_whose_index_shows_another_order_are_said():
    with pytest.warns(oed.SpecificationWarning, match="by position"):
        oed.Prior(pd.DataFrame({"a": [1, 2]}), pd.Series([3, 1]).sort_values())


@pytest.mark.parametrize(
    "theta",
    [
        oed.Prior({"x0": [0], "x1": [1]}),
        oed.Prior(pd.DataFrame({"x0": [0], "x1": [1]})),
        oed.Prior([{"x0": 0, "x1": 1}]),
        oed.Prior([[1, 0]]),
        {"x0": 0, "x1": 1},
        pd.Series({"x0": 0, "x1": 1}),
        pd.Series([1, 0]).sort_values(),
        namedtuple("Theta", "x0 x1")(0, 1),
        [1, 0],
    ],
)
def test_the_labels_of_a_glm_theta_are_honoured(theta):
    model = oed.GLM("0 + x1 + x0", "poisson", theta)
    problem = oed.Problem(oed.Space({"x0": [0, 1], "x1": [1, 0]}), model, oed.D())
    assert problem.regressors == approx(np.diag([np.exp(0.5), 1]))


def test_the_table_of_an_unnamed_prior_is_still_read_by_position():
    model = oed.GLM("dose", "poisson", oed.Prior(oed.Prior([[0, 2]]).table))
    assert oed.Problem(grid(dose=[1]), model, oed.D()).regressors == approx(np.full((1, 2), np.e))


def test_a_prior_pickles_even_if_its_distribution_does_not():
    class Local(stats.rv_continuous):
        def _ppf(self, q):
            return q

    prior = oed.Prior({"k": Local(a=0, b=1)})
    assert pickle.loads(pickle.dumps(prior)).table.equals(prior.table)
