"""Models and checks that many tests share."""

import contextlib
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize

import stochpop as sp

CHECKOUT = Path(__file__).parents[1]

NICHOLSON = {
    "fecundity": 8.0,
    "crowding": 1e-3,
    "juvenile_mortality": 0.02,
    "adult_mortality": 0.175,
    "maturation": 15.0,
}
NICHOLSON_START = sp.Start(juveniles=1500, adults=500)
CANNIBALISM = {
    "fecundity": 4.0,
    "crowding": 2e-3,
    "juvenile_mortality": 0.1,
    "adult_mortality": 0.4,
    "maturation": 3.0,
    "predation": 1e-3,
    "benefit": 1e-4,
}
CANNIBALISM_START = sp.Start(juveniles=200, adults=100)
LINEAR = {"fertility": 0.6, "juvenile_mortality": 0.1, "adult_mortality": 0.4, "maturation": 2.0}


def nicholson(noise=None, **changes):
    return sp.nicholson(**NICHOLSON | changes, noise=noise)


def cannibalism(noise=None, **changes):
    return sp.cannibalism(**CANNIBALISM | changes, noise=noise)


def linear(noise=None, **changes):
    return sp.StageModel(**LINEAR | changes, noise=noise)


def only_noise(noise):
    """A model whose adults are X(t) itself."""
    return sp.StageModel(0, 0, 0, 0, noise=noise)


def euler_lotka(fertility, juvenile_mortality, adult_mortality, maturation):
    """The intrinsic rate of a linear stage model, and a start of 1,000 in its stable shape."""

    def balance(rate):
        return (
            rate + adult_mortality - fertility * np.exp(-(juvenile_mortality + rate) * maturation)
        )

    rate = optimize.brentq(balance, -adult_mortality, fertility)
    young, old = rate + juvenile_mortality, rate + adult_mortality
    size = -np.expm1(-young * maturation) / young + np.exp(-young * maturation) / old

    def density(age):
        juvenile_age = np.minimum(age, maturation)
        return 1000 / size * np.exp(-young * juvenile_age - old * (age - juvenile_age))

    return rate, sp.Start(density=density)


def reference(name):
    return np.genfromtxt(CHECKOUT / "tests/reference" / f"{name}.csv", delimiter=",", names=True)


def real_data(name):
    """Published data that we may not redistribute; it is looked for beside the checkout."""
    path = CHECKOUT.parent / "shared/data" / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with stochpop and is not in ../shared/data")
    return path


def assert_mean(samples, expected, bias=0.0):
    """Within four standard errors, plus a relative `bias` that the scheme is allowed."""
    samples = np.asarray(samples, float)
    error = samples.std(0, ddof=1) / np.sqrt(len(samples))
    np.testing.assert_array_less(
        np.abs(samples.mean(0) - expected), 4 * error + bias * np.abs(expected) + 1e-300
    )


def assert_gradient(function, point, rtol=1e-5):
    with jax.enable_x64(True):
        point = np.array(point, float)
        gradient = jax.grad(function)(point)
        shifts = 1e-6 * np.diag(point)
        differences = [(function(point + d) - function(point - d)) / (2 * d.sum()) for d in shifts]
    assert np.all(np.asarray(gradient) != 0)
    np.testing.assert_allclose(gradient, differences, rtol=rtol)


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
