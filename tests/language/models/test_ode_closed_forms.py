"""Differential equations agree with their closed forms, in any units."""

import numpy as np
import pytest

import oedcone as oed


def bolus_curve(t, k):
    """What is left of a unit dose at the time t after it."""
    return np.where(t.real >= 0, np.exp(-k * np.where(t.real >= 0, t, 0)), 0)


def infusion_curve(t, k, duration):
    """What an inflow at unit rate has built up, at the time t after its start."""
    on = np.where(t.real < 0, 0, np.where((t - duration).real < 0, t, duration))
    return -np.expm1(-k * on) / k * bolus_curve(t - on, k)


def exact_gradient(mean, times, theta):
    """Differentiate an analytic closed form by the complex step, with a column per parameter."""
    steps = {name: 1e-30 * (abs(value) or 1) for name, value in theta.items()}
    columns = [
        mean(times, **theta | {name: theta[name] + 1j * step}).imag / step
        for name, step in steps.items()
    ]
    return np.transpose(columns)


def relative_error(model, mean, times, theta, **factors):
    """The largest error of a scaled derivative, relative to the mean and to itself."""
    times = np.asarray(times, float)
    found = oed.Problem(oed.Space.grid(time=times, **factors), model, oed.D()).regressors
    scales = np.array([abs(value) or 1 for value in theta.values()])
    expected = exact_gradient(mean, times, theta) * scales
    sizes = np.abs(mean(times, **theta))[:, None] + np.abs(expected)
    errors = np.abs(found.reshape(expected.shape) * scales - expected)
    return (errors / np.where(sizes > 0, sizes, sizes.max())).max()


def decay(rng, hour, gram):
    theta = {"k": rng.uniform(0.05, 2) / hour, "c0": 10 * gram}
    other = 10 ** rng.uniform(-12, 12)
    model = oed.ODE(
        lambda t, y, k: [0.01 / hour * y[0], -k * y[1]], lambda c0: [other, c0], theta, observe=1
    )
    return model, lambda t, k, c0: c0 * np.exp(-k * t), theta


def bateman(rng, hour, gram):
    theta = {"ka": 10 ** rng.uniform(0, 3) / hour, "k": rng.uniform(0.05, 0.6) / hour}
    theta |= {"lag": rng.uniform(0.1, 2) * hour, "f": 0.7}
    model = oed.ODE(
        lambda t, y, ka, k: [-ka * y[0], ka * y[0] - k * y[1]],
        [0, 0],
        theta,
        doses=oed.Bolus(lambda f: f * gram, time="lag"),
        observe=1,
    )

    def mean(t, ka, k, lag, f):
        return f * gram * ka / (ka - k) * (bolus_curve(t - lag, k) - bolus_curve(t - lag, ka))

    return model, mean, theta


def repeated_boluses(rng, hour, gram):
    theta = {"k": rng.uniform(0.05, 1) / hour, "a": gram, "gap": rng.uniform(5, 12) * hour}
    count = rng.integers(2, 6)
    doses = [oed.Bolus("a", every="gap", count=count)]
    model = oed.ODE(lambda t, y, k: -k * y, [0], theta, doses=doses)

    def mean(t, k, a, gap):
        return a * sum(bolus_curve(t - j * gap, k) for j in range(count))

    return model, mean, theta


def infusions(rng, hour, gram, declared=True):
    theta = {"k": rng.uniform(0.05, 0.5) / hour, "a": gram, "lag": rng.uniform(0.1, 3) * hour}
    theta["d"] = 10 ** rng.uniform(-2.3, 1.4 if declared else 1) * hour
    gap = 17 * hour
    if declared:
        doses = [oed.Infusion("a", "d", time="lag", every=gap)]
        model = oed.ODE(lambda t, y, k: -k * y, [0], theta, doses=doses)
    else:

        def rhs(t, y, k, a, lag, d):
            is_on = any(0 <= t - lag - j * gap < d for j in range(3))
            return [(a / d if is_on else 0) - k * y[0]]

        model = oed.ODE(rhs, [0], theta)

    def mean(t, k, a, lag, d):
        return a / d * sum(infusion_curve(t - lag - j * gap, k, d) for j in range(3))

    return model, mean, theta


def undeclared_infusions(rng, hour, gram):
    return infusions(rng, hour, gram, declared=False)


def logistic_growth(rng, hour, gram):
    theta = {"r": rng.uniform(0.2, 1) / hour, "top": gram, "y0": gram * 10 ** rng.uniform(-9, -1)}
    model = oed.ODE(lambda t, y, r, top: r * y * (1 - y / top), lambda y0: [y0], theta)
    return model, lambda t, r, top, y0: top / (1 + (top / y0 - 1) * np.exp(-r * t)), theta


def threshold(rng, hour, gram):
    theta = {"a": rng.uniform(0.1, 1) / hour, "b": rng.uniform(0.01, 0.3) / hour}
    theta["level"] = gram * 10 ** rng.uniform(-4, -0.1)
    model = oed.ODE(lambda t, y, a, b, level: -(a if y[0] > level else b) * y, [gram], theta)

    def mean(t, a, b, level):
        late = t - np.log(gram / level) / a
        return np.where(late.real < 0, gram * np.exp(-a * t), level * bolus_curve(late, b))

    return model, mean, theta


FAMILIES = [
    decay,
    bateman,
    repeated_boluses,
    infusions,
    undeclared_infusions,
    logistic_growth,
    threshold,
]


def check_against_closed_form(seed):
    """Draw a model, its units and its times from the seed, and compare the regressors."""
    rng = np.random.default_rng(seed)
    hour, gram = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-12, 12)
    family = FAMILIES[seed % len(FAMILIES)]
    model, mean, theta = family(rng, hour, gram)
    times = hour * np.append(np.sort(rng.uniform(0, 48, rng.integers(5, 30))), 48)
    error = relative_error(model, mean, times, theta)
    assert error < 1e-5, f"{family.__name__} with seed {seed} is off by {error:.2g}"


@pytest.mark.parametrize("seed", range(2 * len(FAMILIES)))
def test_closed_forms(seed):
    check_against_closed_form(seed)
