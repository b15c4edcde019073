"""The noise-free scheme against reference solutions and closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import stochpop as sp
from tests import cases
from tests.cases import CANNIBALISM_START, NICHOLSON_START, cannibalism, linear, nicholson

REFERENCES = {
    "nicholson": (nicholson(), NICHOLSON_START),
    "cannibalism": (cannibalism(), CANNIBALISM_START),
}


def error_from_reference(name, **settings):
    exact = cases.reference(name)
    run = sp.simulate(*REFERENCES[name], exact["time"], **settings)
    return max(np.abs(getattr(run, k)[0] / exact[k] - 1).max() for k in ("juveniles", "adults"))


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_is_met_with_outputs_and_maturation_between_steps(name):
    assert error_from_reference(name, dt=0.0493) < 1e-3


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_is_met_at_second_order(name):
    assert error_from_reference(name, dt=0.05) < 1e-3
    # At the shorter step, float32's rounding is as large as a third of the scheme's error.
    errors = [error_from_reference(name, dt=dt, dtype="float64") for dt in (0.2, 0.05)]
    assert cases.order([0.2, 0.05], errors) == pytest.approx(2, abs=0.1)


def test_rates_of_time_and_both_stages_against_an_adaptive_solver():
    # Within the first delay the system is ordinary, with the founders' survival as a third state.
    def fertility(now):
        return (2 + jnp.sin(now.time)) / (1 + now.total / 300)

    def juvenile_mortality(now):
        return 0.05 * now.time + 1e-3 * now.juveniles

    def slopes(time, state):
        juveniles, adults, survival = state
        births = (2 + np.sin(time)) / (1 + (juveniles + adults) / 300) * adults
        dying, recruits = 0.05 * time + 1e-3 * juveniles, 50 * survival
        return births - recruits - dying * juveniles, recruits - 0.3 * adults, -dying * survival

    times = [1.37, 2.0, 4.9]
    exact = integrate.solve_ivp(slopes, (1, 5), [200, 100, 1], t_eval=times, rtol=1e-10).y
    model = sp.StageModel(fertility, juvenile_mortality, 0.3, maturation=4)
    run = sp.simulate(model, sp.Start(200, 100, time=1), times, dt=0.02, dtype="float64")
    np.testing.assert_allclose([run.juveniles[0], run.adults[0]], exact[:2], rtol=5e-5)


def test_no_delay_follows_the_logistic_curve():
    model = sp.recruitment_delayed(1.0, 0, lambda adults: adults / 50, maturation=0)
    times = np.array([0, 1.234, 5, 20])
    run = sp.simulate(model, sp.Start(juveniles=1, adults=1), times, dt=0.02)
    np.testing.assert_allclose(run.adults[0], 50 / (1 + 24 * np.exp(-times)), rtol=1e-4)
    assert not run.juveniles.any()


@pytest.mark.parametrize("maturation", [0.03, 2.013, 40.0])
def test_stable_shape_grows_at_the_intrinsic_rate_whatever_the_delay(maturation):
    rate, start = cases.euler_lotka(**cases.LINEAR | {"maturation": maturation})
    times = np.array([0, 1.01, 2.02, 10])
    run = sp.simulate(linear(maturation=maturation), start, times, dt=0.05)
    np.testing.assert_allclose(run.total[0], 1000 * np.exp(rate * times), rtol=2e-4)


def test_a_history_at_equilibrium_stays_there():
    level = np.log(8 * np.exp(-0.02 * 4) / 0.175) / 1e-3
    history = sp.History([-1, 1, 3], [level] * 3)
    run = sp.simulate(nicholson(maturation=4), history, [3, 5, 20], dt=0.1)
    np.testing.assert_allclose(run.adults, level, rtol=1e-4)
    np.testing.assert_allclose(run.juveniles, 0.175 * level * np.expm1(0.08) / 0.02, rtol=1e-4)


def test_a_history_feeds_recruitment_with_its_own_births():
    past, counts = [0, 1, 2.5], [10, 40, 20]
    model = linear(juvenile_mortality=lambda now: 0.1 * now.time, adult_mortality=0)

    def recruits(time):
        survival = np.exp(-0.05 * (time**2 - (time - 2) ** 2))
        return 0.6 * np.interp(time - 2, past, counts) * survival

    run = sp.simulate(model, sp.History(past, counts), [4.0], dt=0.02)
    assert run.adults[0, 0] == pytest.approx(20 + integrate.quad(recruits, 2.5, 4)[0], rel=5e-5)


@pytest.mark.parametrize("exp", [np.exp, jnp.exp, math.exp])
def test_a_density_may_be_written_for_numpy_jax_or_single_numbers(exp):
    run = sp.simulate(linear(), sp.Start(density=lambda age: 100 * exp(-age)), [0])
    assert run.juveniles[0, 0] == pytest.approx(100 * (1 - np.exp(-2)), rel=1e-5)
    assert run.adults[0, 0] == pytest.approx(100 * np.exp(-2), rel=1e-5)


@pytest.mark.parametrize(
    ("density", "total"),
    [
        (lambda age: np.where(age < 0.1, 1000, 0), 100),
        (lambda age: 100 * (0.3 < age < 37.7), 3740),
        (lambda age: 100 / (1 + math.exp(age - 20)), 2000),
        (lambda age: 8 * np.exp(0.02 * age) * np.exp(-0.1 * age), 100),
    ],
)
def test_densities_that_jump_or_overflow_at_great_ages_are_counted_right(density, total):
    run = sp.simulate(linear(), sp.Start(density=density), [0])
    assert run.total[0, 0] == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_a_density_that_overflows_at_great_ages_has_its_gradient(transform):
    def total(middle):
        start = sp.Start(density=lambda age: 100 / (1 + jnp.exp(age - middle)))
        return sp.simulate(linear(maturation=0), start, [0]).total.sum()

    assert float(transform(jax.grad(total))(20.0)) == pytest.approx(100, rel=1e-4)


@pytest.mark.parametrize("share", [0.9, 1.1])
def test_nicholson_cycles_only_beyond_the_hopf_boundary(share):
    k = np.log(8 / 0.175) - 1
    maturation = share * np.arccos(-1 / k) / np.sqrt(k**2 - 1) / 0.175
    model = nicholson(juvenile_mortality=0, maturation=maturation)
    adults = sp.simulate(model, NICHOLSON_START, np.arange(900, 1000)).adults[0]
    assert (np.ptp(adults) > 1000) if share > 1 else np.allclose(adults, 1e3 * (k + 1), rtol=1e-3)


def test_float32_keeps_its_digits_through_a_fall_of_18_orders():
    rates = cases.LINEAR | {"fertility": 0.01, "juvenile_mortality": 0.5}
    rate, start = cases.euler_lotka(**rates)
    times = np.array([50.0, 110.0])
    run = sp.simulate(sp.StageModel(**rates), start, times, dt=0.05)
    share = np.exp(rate * times)
    first = sp.simulate(sp.StageModel(**rates), start, [0], dt=0.05)
    assert share[-1] < 1e-18
    np.testing.assert_allclose(run.juveniles[0], first.juveniles[0] * share, rtol=1e-3)
    np.testing.assert_allclose(run.adults[0], first.adults[0] * share, rtol=1e-3)


def test_float32_keeps_its_digits_when_juvenile_mortality_integrates_to_500():
    model = linear(juvenile_mortality=lambda now: 250 + 0 * now.adults, adult_mortality=0.01)
    times = np.array([1.0, 2.001, 7.0])
    run = sp.simulate(model, sp.Start(adults=100), times, dt=0.002)
    adults = 100 * np.exp(-0.01 * times)
    np.testing.assert_allclose(run.adults[0], adults, rtol=1e-3)
    np.testing.assert_allclose(run.juveniles[0], 0.6 * adults / 249.99, rtol=1e-3)


rates = st.floats(0, 50)


@pytest.mark.filterwarnings("ignore::stochpop.StochpopWarning")
@given(rates, rates, rates, st.floats(1.01, 1.24), st.floats(0, 3), st.integers(0, 2**40))
def test_no_population_is_ever_negative(fecundity, mortality, predation, maturation, sigma, seed):
    noise = sp.Brownian(sigma, on="juveniles") + sp.Poisson(0.5, -0.99)
    model = cannibalism(
        noise,
        fecundity=fecundity,
        adult_mortality=mortality,
        predation=predation,
        benefit=0,
        maturation=maturation,
    )
    run = sp.simulate(model, CANNIBALISM_START, np.arange(0, 10, 0.37), paths=32, seed=seed)
    assert (run.juveniles >= 0).all()
    assert (run.adults >= 0).all()
