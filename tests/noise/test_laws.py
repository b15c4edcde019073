"""The law of X(t) for each kind of noise, on nodes and between them."""

import numpy as np
import pytest
from scipy import stats

import stochpop as sp
from tests.cases import assert_mean, linear, only_noise

TIMES = np.array([0.3, 1.0, 2.5])
ONE = sp.Start(adults=1)


def logs(noise, paths=50_000):
    run = sp.simulate(only_noise(noise), ONE, TIMES, paths=paths, dt=1.0, seed=3)
    np.testing.assert_allclose(run.adults, run.noise_factor, rtol=1e-4)
    return run.log_noise.astype(float)


def test_brownian_factor_is_log_normal_with_independent_increments():
    values = logs(sp.Brownian(0.5))
    gaps = np.diff(TIMES, prepend=0)
    scores = (np.diff(values, prepend=0) + 0.125 * gaps) / (0.5 * np.sqrt(gaps))
    assert all(stats.kstest(column, "norm").pvalue > 1e-3 for column in scores.T)
    assert_mean(scores[:, 1:] * scores[:, :-1], 0)


def test_fixed_jumps_come_whole_and_in_poisson_numbers():
    counts = logs(sp.Poisson(rate=1.5, jump=-0.6)) / np.log(0.4)
    np.testing.assert_allclose(counts, counts.round(), atol=1e-4)
    assert_mean(counts, 1.5 * TIMES)
    assert_mean(counts < 0.5, np.exp(-1.5 * TIMES))


@pytest.mark.parametrize(
    ("jump", "law"),
    [
        (sp.distributions.Uniform(-0.9, -0.1), stats.uniform(-0.9, 0.8)),
        (sp.distributions.LogNormal(0.6, 0.4, shift=-1), stats.lognorm(0.4, -1, 0.6)),
        (
            sp.distributions.Empirical([-0.8, 0.2]),
            stats.rv_discrete(values=([-0.8, 0.2], [0.5] * 2)),
        ),
    ],
)
def test_each_random_jump_is_drawn_anew(jump, law):
    values = logs(sp.Poisson(rate=2.0, jump=jump, intensity=0.5))
    mean = 2 * TIMES * law.expect(lambda size: np.log1p(size / 2))
    assert_mean(values, mean)
    assert_mean((values - mean) ** 2, 2 * TIMES * law.expect(lambda size: np.log1p(size / 2) ** 2))


def test_terms_add_without_changing_each_others_draws():
    first, jumps = sp.Brownian(0.3), sp.Poisson(0.7, 0.5)
    np.testing.assert_allclose(logs(jumps + first), logs(first) + logs(jumps), atol=1e-5)
    twice = logs(first + first)
    assert_mean((twice + 0.09 * TIMES) ** 2, 0.18 * TIMES)


def test_intensity_may_depend_on_time():
    values = logs(sp.Brownian(lambda now: 0.2 * now.time**0.5))
    assert_mean(np.exp(values), 1)
    assert_mean((values[:, 1] + 0.01) ** 2, 0.02)


def test_gamma_recruitment_multiplies_the_recruits_of_a_step():
    model = linear(sp.GammaRecruitment(1.6), fertility=0, juvenile_mortality=0, adult_mortality=0)
    run = sp.simulate(model, sp.Start(juveniles=4), [0.5, 2.0], paths=50_000, dt=0.5)
    shape = 0.5 / 1.6**2
    assert stats.kstest(run.adults[:, 0], stats.gamma(shape, scale=1 / shape).cdf).pvalue > 1e-3
    assert stats.kstest(run.adults[:, 1], stats.gamma(4 * shape, scale=1 / shape).cdf).pvalue > 1e-3
    np.testing.assert_allclose(run.juveniles[:, 0], 3, rtol=1e-6)


def test_gamma_recruitment_without_delay_keeps_the_mean():
    model = linear(sp.GammaRecruitment(0.5), maturation=0)
    assert_mean(sp.simulate(model, ONE, TIMES, paths=50_000).adults, np.exp(0.2 * TIMES))


@pytest.mark.parametrize("rows", [[0.0, 0.4, -0.2], [[5.0, 5.4, 4.8], [0.0, -1.0, 2.0]]])
def test_a_given_path_is_followed_between_its_points(rows):
    noise = sp.NoisePath([0, 0.8, 2.5], rows, intensity=2.0, variance=0.1)
    rise = [np.interp(TIMES, [0, 0.8, 2.5], row) - row[0] for row in np.atleast_2d(rows)]
    expected = np.broadcast_to(2 * np.array(rise) - 0.2 * TIMES, (2, 3))
    np.testing.assert_allclose(logs(noise, paths=2), expected, atol=1e-5)


def test_parameters_drawn_per_path_have_their_laws_and_are_independent():
    model = linear(
        maturation=0,
        fertility=sp.PerPath(sp.distributions.Exponential(0.2, shift=0.1)),
        adult_mortality=sp.PerPath([0.1, 0.2, 0.3]),
    )
    start = sp.Start(adults=sp.PerPath(sp.distributions.Normal(100, 10)))
    run = sp.simulate(model, start, [0, 1], paths=30_000)
    fertility, adults = run.births[:, 0] / run.adults[:, 0], run.adults[:, 0]
    assert stats.kstest(fertility, stats.expon(0.1, 0.2).cdf).pvalue > 1e-3
    assert stats.kstest(adults, stats.norm(100, 10).cdf).pvalue > 1e-3
    assert_mean((adults - 100) * (fertility - 0.3), 0)
    mortality = fertility - np.log(run.adults[:, 1] / adults)
    np.testing.assert_allclose(mortality, np.tile([0.1, 0.2, 0.3], 10_000), atol=1e-5)
