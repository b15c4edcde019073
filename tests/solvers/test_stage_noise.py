"""Exact facts about paths and laws, and orders of convergence with noise."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stochpop as sp
from tests import cases
from tests.cases import CANNIBALISM_START, NICHOLSON_START, assert_mean, cannibalism, linear

MIXED = sp.Brownian(0.3) + sp.Poisson(0.2, -0.5)


def test_a_linear_model_is_x_times_its_noise_free_path():
    times, start = [0.1, 2.05, 7.0, 19.9], sp.Start(300, 100)
    noisy = sp.simulate(linear(MIXED, maturation=2.1), start, times, paths=64)
    quiet = sp.simulate(linear(maturation=2.1), start, times)
    for name in ("juveniles", "adults", "births"):
        expected = noisy.noise_factor * getattr(quiet, name)
        np.testing.assert_allclose(getattr(noisy, name), expected, rtol=2e-5)


def test_from_the_stable_shape_the_total_is_a_geometric_brownian_motion():
    rate, start = cases.euler_lotka(**cases.LINEAR)
    sigma, dt, level = 0.3, 0.05, np.log(0.5)
    times, drift = dt * np.arange(1, 201), rate - 0.3**2 / 2
    logs = np.log(
        sp.simulate(linear(sp.Brownian(sigma)), start, times, paths=20_000, dt=dt).total / 1000
    )
    assert stats.kstest(logs[:, -1], stats.norm(10 * drift, sigma * 10**0.5).cdf).pvalue > 1e-3

    # Between nodes the logarithm is a Brownian bridge, whose chance of a crossing is known.
    height = np.maximum(np.pad(logs, ((0, 0), (1, 0))) - level, 0)
    escape = (1 - np.exp(-2 * height[:, 1:] * height[:, :-1] / (sigma**2 * dt))).prod(1)
    spread = sigma * 10**0.5
    reflected = np.exp(2 * drift * level / sigma**2) * stats.norm.cdf((level + 10 * drift) / spread)
    assert_mean(1 - escape, stats.norm.cdf((level - 10 * drift) / spread) + reflected)


def test_growth_rate_when_rare():
    rate, start = cases.euler_lotka(**cases.LINEAR)
    total = sp.simulate(linear(MIXED), start, [50], paths=20_000, dt=0.1).total
    assert_mean(np.log(total / 1000) / 50, rate - 0.045 + 0.2 * np.log(0.5), bias=1e-3)


def test_logistic_settles_to_its_gamma_law():
    model = sp.StageModel(1.0, 0, lambda now: now.adults / 100, 0, noise=sp.Brownian(0.6))
    adults = sp.simulate(model, sp.Start(adults=100), [30], paths=30_000, dt=0.05).adults[:, 0]
    assert stats.kstest(adults, stats.gamma(2 / 0.36 - 1, scale=18).cdf).pvalue > 1e-3


@pytest.mark.parametrize("stage", ["juveniles", "adults"])
def test_jumps_on_one_stage_act_on_the_mean_like_its_mortality(stage):
    noise = sp.Poisson(0.4, -0.5, on=stage) + sp.Brownian(0.2, on=stage)
    name = stage[:-1] + "_mortality"
    times, start = [1.0, 6.0], sp.Start(300, 100)
    run = sp.simulate(linear(noise), start, times, paths=50_000, dt=0.1)
    mean = sp.simulate(linear(**{name: cases.LINEAR[name] + 0.2}), start, times, dt=0.1)
    assert_mean(run.juveniles, mean.juveniles[0], bias=1e-3)
    assert_mean(run.adults, mean.adults[0], bias=1e-3)
    spared = run.log_noise if stage == "juveniles" else run.log_juvenile_noise
    assert not spared.any()


@pytest.mark.heavy
def test_additive_nicholson_is_the_delay_equation_with_noise_appended():
    dt, delay, steps = 0.005, 3000, 8000
    walk = np.random.default_rng(0).normal(0, dt**0.5, (8, steps))
    adults = np.full((8, delay + steps + 1), 500.0)
    for k in range(steps):
        now, past = adults[:, delay + k], adults[:, k]
        change = 8 * np.exp(-0.3) * past * np.exp(-1e-3 * past) - 0.175 * now
        adults[:, delay + k + 1] = (now + dt * change) * np.exp(0.2 * walk[:, k] - 0.02 * dt)

    path = np.pad(walk.cumsum(1), ((0, 0), (1, 0)))
    noise = sp.NoisePath(dt * np.arange(steps + 1), path, intensity=0.2, variance=1)
    history = sp.History([-15, 0], [500, 500])
    settings = {"times": [40], "paths": 8, "dt": 0.01}
    appended = sp.simulate(
        sp.additive_nicholson(**cases.NICHOLSON, noise=noise), history, **settings
    )
    derived = sp.simulate(cases.nicholson(noise), history, **settings)
    np.testing.assert_allclose(appended.adults[:, 0], adults[:, -1], rtol=0.01)
    assert np.abs(derived.adults[:, 0] / adults[:, -1] - 1).max() > 0.2


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("intensity", "expected"),
    [(0.3, 1.0), (lambda now: 0.6 * jnp.tanh(now.adults / 600), 0.5)],
    ids=["constant", "state-dependent"],
)
def test_strong_order(intensity, expected):
    fine, steps = 2.0**-9, [2.0**-3, 2.0**-6]
    times = fine * np.arange(8 / fine + 1)
    walk = np.random.default_rng(1).normal(0, fine**0.5, (512, len(times))).cumsum(1)
    model = cannibalism(sp.NoisePath(times, walk, intensity=intensity, variance=1))
    *coarse, exact = (
        sp.simulate(model, CANNIBALISM_START, [8], paths=512, dt=dt).adults for dt in [*steps, fine]
    )
    errors = [np.abs(adults - exact).mean() for adults in coarse]
    # Each error is known to about 5%, which over a factor of 8 is 0.035 in the order.
    assert cases.order(steps, errors) == pytest.approx(expected, abs=0.14)


@pytest.mark.heavy
def test_output_times_do_not_change_the_path():
    model = cases.nicholson(MIXED + sp.GammaRecruitment(0.3), maturation=14.9)
    few = sp.simulate(model, NICHOLSON_START, [15, 45], paths=16)
    many = sp.simulate(model, NICHOLSON_START, [0, 0.1, 14.95, 15, 15.01, 45, 77.7], paths=16)
    np.testing.assert_allclose(many.total[:, [3, 5]], few.total, rtol=1e-5)


@pytest.mark.heavy
def test_a_seed_gives_one_path_in_both_precisions():
    single, double = (
        sp.simulate(cannibalism(MIXED), CANNIBALISM_START, [20], paths=64, dtype=dtype).total
        for dtype in ("float32", "float64")
    )
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single, double, rtol=1e-4)
    assert jnp.zeros(1).dtype == np.float32
