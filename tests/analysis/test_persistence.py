import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import stochpop as sp
from tests import cases

AT_ZERO = {"fertility": 8.0, "juvenile_mortality": 0.02, "adult_mortality": 0.175, "maturation": 15}
RATE = cases.euler_lotka(**AT_ZERO)[0]
START = sp.Start(adults=100)


def assert_near(estimate, expected, bias=0.0):
    assert abs(estimate.value - expected) <= 4 * estimate.error + bias


def test_the_formula_and_the_simulation_agree_far_beyond_underflow():
    sizes = sp.distributions.Uniform(-0.9, 0.0)
    noise = sp.Brownian(lambda now: 0.9 + now.total) + sp.Poisson(0.1, sizes)
    expected = RATE - 0.9**2 / 2 + 0.1 * (-0.1 * np.log(0.1) - 0.9) / 0.9
    exact = sp.growth_rate(cases.nicholson(noise))
    assert (exact.method, exact.error) == ("exact", 0)
    assert float(exact) == pytest.approx(expected, abs=1e-8)

    simulated = sp.growth_rate(cases.nicholson(noise), method="simulated", horizon=3000, paths=256)
    assert simulated.method == "simulated"
    assert 3000 * expected < np.log(1e-308)
    assert_near(simulated, expected)
    assert simulated.error < 2e-3


def test_a_delay_between_steps_keeps_its_shares_when_rescaled():
    simulated = sp.growth_rate(cases.nicholson(maturation=15.1), method="simulated", paths=2)
    expected = cases.euler_lotka(**AT_ZERO | {"maturation": 15.1})[0]
    assert simulated.value == pytest.approx(expected, abs=3e-5)


def test_noise_on_one_stage_is_simulated_and_says_why():
    # Juveniles are buffered from the adults' bad luck, so the formula is too gloomy.
    model = cases.nicholson(sp.Brownian(0.4, on="adults"))
    found = sp.growth_rate(model, paths=256)
    assert "adults only" in repr(found)
    assert RATE - 0.08 + 10 * found.error < found.value < RATE
    with pytest.raises(sp.InputError, match="does not hold"):
        sp.growth_rate(model, method="exact")


def test_seasons_average_out_and_the_critical_value_is_simulated():
    def fertility(now):
        return 0.3 * (1 + jnp.cos(now.time / 3)) * jnp.exp(-now.adults)

    model = sp.StageModel(fertility, 0, 0.22, 0, noise=sp.Brownian(0.2))
    assert_near(sp.growth_rate(model, paths=256), 0.06)
    found = sp.critical_value(model, "sigma", paths=256)
    assert (found.method, found.reason) == ("simulated", "a rate depends on time")
    assert_near(found, 0.4)
    assert found.error < 0.005


def test_exact_critical_values():
    model = cases.nicholson(sp.Brownian(0.2) + sp.Poisson(0.0, -0.5))
    assert sp.critical_value(model, "sigma").value == pytest.approx(np.sqrt(2 * RATE))
    assert sp.critical_value(model, "rate").value == pytest.approx((RATE - 0.02) / np.log(2))
    mortality = 8 * np.exp(-0.04 * 15) - 0.02
    assert sp.critical_value(model, "adult_mortality").value == pytest.approx(mortality)
    with pytest.raises(sp.InputError, match="no zero was found"):
        sp.critical_value(model, "crowding")


def test_a_population_that_cannot_breed_when_rare_dies_at_its_slowest_rate():
    found = sp.growth_rate(sp.StageModel(lambda now: now.adults, 0, 0.2, 0), paths=2)
    assert (found.method, found.value) == ("simulated", pytest.approx(-0.2, abs=1e-5))


def logistic(sigma):
    return sp.StageModel(0.5, 0, lambda now: 0.005 * now.adults, 0, noise=sp.Brownian(sigma))


def test_the_logistic_settles_to_its_gamma_law():
    law = stats.gamma(2 * 0.5 / 0.4**2 - 1, scale=0.4**2 / (2 * 0.005))
    found = sp.long_run(logistic(0.4), START, 200, paths=1024, dt=0.05)
    assert found.settled
    assert found.period is None
    assert_near(found.mean, law.mean())
    assert_near(found.share_above(120), law.sf(120))
    for level in (0.05, 0.5, 0.95):
        assert_near(found.quantile(level), law.ppf(level))
    table = found.distribution(12)
    expected = law.cdf(table["high"]) - law.cdf(table["low"])
    np.testing.assert_array_less(abs(table["share"] - expected), 4.5 * table["share_error"])
    assert found.share_above(1e6).value == 0 < found.share_above(1e6).upper


def test_a_dwindling_population_has_not_settled():
    with pytest.warns(sp.StochpopWarning, match="has not settled"):
        found = sp.long_run(
            sp.with_parameters(logistic(0.4), {"fertility": 0.07}), START, 200, paths=1024, dt=0.05
        )
    assert not found.settled


def test_the_period_is_that_of_the_cycle_without_noise():
    times = np.arange(600, 1200, 0.25)
    adults = sp.simulate(cases.nicholson(), cases.NICHOLSON_START, times).adults[0]

    def mismatch(lag):
        return np.mean((np.interp(times[:1600] + lag, times, adults) - adults[:1600]) ** 2)

    period = optimize.minimize_scalar(mismatch, bounds=(35, 45)).x
    for sigma, tolerance in ((0.0, 0.05), (0.05, 0.5)):
        model = cases.nicholson(sp.Brownian(sigma))
        found = sp.long_run(model, cases.NICHOLSON_START, 1200, of="adults", paths=256)
        assert_near(found.period, period, tolerance)


def test_a_burn_in_that_leaves_nothing_is_refused():
    with pytest.raises(sp.InputError, match="burn_in = 300"):
        sp.long_run(logistic(0.4), START, 200, burn_in=300)


@pytest.mark.parametrize(
    "model",
    [
        sp.AgeModel(lambda age, now: (age > 2) / (1 + now.total), 0.2, max_age=6),
        sp.ClassModel(
            [0, lambda now: jnp.exp(-now.memory)], 0.2, [0.5], memory=sp.kernels.Gamma(2.0, 2)
        ),
    ],
)
def test_ages_and_classes_grow_at_their_exact_rate(model):
    model = dataclasses.replace(model, noise=sp.Brownian(0.2))
    simulated = sp.growth_rate(model, method="simulated", paths=256)
    assert_near(simulated, sp.growth_rate(model).value, bias=2e-4)
