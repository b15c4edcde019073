"""Failures and doubtful results are reported."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochpop as sp
from tests.cases import linear, only_noise

pytestmark = pytest.mark.checks_steps

ONE = sp.Start(adults=1)
EXPLODING = linear(fertility=1.4, maturation=0)  # passes the largest float32 at time 88.7


def test_overflow_is_reported_with_its_time_and_its_remedy_works():
    with pytest.raises(sp.SimulationError, match=r"overflowed float32 at time 88\.75 .*float64"):
        sp.simulate(EXPLODING, ONE, [100])
    run = sp.simulate(EXPLODING, ONE, [100], dtype="float64")
    assert run.adults[0, 0] == pytest.approx(np.exp(100), rel=1e-10)


def test_overflow_with_a_delay_is_reported():
    with pytest.raises(sp.SimulationError, match="overflowed float32"):
        sp.simulate(linear(fertility=30), ONE, [200])


def test_without_the_check_failed_paths_are_listed():
    model = linear(fertility=sp.PerPath([1.4, 0.5]), maturation=0)
    run = sp.simulate(model, ONE, [50, 100], paths=2, check=False)
    assert run.failure_time.tolist() == [88.75, np.inf]
    assert np.isfinite(run.adults).tolist() == [[True, False], [True, True]]


@pytest.mark.parametrize(
    "model",
    [
        linear(fertility=lambda now: 6.9 - now.time),
        linear(adult_mortality=lambda now: 0.1 * jnp.sqrt(6.8 - now.time)),
        linear(sp.Poisson(30, lambda now: jnp.where(now.time > 6.8, -1.0, 0.0))),
    ],
    ids=["negative fertility", "NaN rate", "fatal jump"],
)
def test_an_invalid_rate_is_reported_with_its_time(model):
    with pytest.raises(sp.SimulationError, match="path 0 is not a number at time 7 "):
        sp.simulate(model, ONE, [20])


def test_a_rate_need_not_be_defined_after_the_last_time():
    model = linear(fertility=lambda now: jnp.sqrt(4.25 - now.time))
    assert sp.simulate(model, ONE, [4.25]).births[0, 0] == 0


def test_under_jit_failures_and_bad_parameters_still_raise():
    @jax.jit
    def final(fertility):
        return sp.simulate(linear(fertility=fertility, maturation=0), ONE, [100]).adults

    assert np.isfinite(final(0.5))
    for fertility, message in (
        (1.4, r"overflowed float32 at time 88\.75"),
        (-1.0, "fertility = -1"),
    ):
        with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message):
            final(fertility).block_until_ready()


def test_underflow_warns():
    with pytest.warns(sp.StochpopWarning, match="fell below .*float64"):
        sp.simulate(linear(fertility=0, adult_mortality=5, maturation=0), ONE, [25.25])


def test_an_empty_population_is_no_underflow():
    assert not sp.simulate(only_noise(sp.Brownian(1)), sp.Start(adults=0), [300]).total.any()


def test_under_jit_a_very_long_step_is_still_told():
    total = jax.jit(lambda it: sp.simulate(linear(juvenile_mortality=it), ONE, [5]).total)
    with pytest.warns(sp.StochpopWarning, match="dt = 0.25 is too long.* dt = 0.01 "):
        total(20.0).block_until_ready()


def test_a_clock_too_coarse_for_the_step_warns():
    model = linear(fertility=lambda now: jnp.cos(now.time) ** 2, maturation=0)
    with pytest.warns(sp.StochpopWarning, match="rounds now.time to 0.25"):
        sp.simulate(model, sp.Start(adults=1, time=2_461_000), [2_461_001])


def in_season(now):
    return (now.time % 1 >= 0.8) & (now.time % 1 < 0.95)


@pytest.mark.parametrize(
    ("model", "start", "name"),
    [
        (sp.StageModel(0, 0, lambda now: 1.0 * in_season(now), 0), ONE, "adult_mortality"),
        (sp.StageModel(lambda now: 1.0 * in_season(now), 0, 0, 100), ONE, "fertility"),
        (
            sp.AgeModel(0, lambda age, now: in_season(now) * (age > 1), 3),
            sp.Start(density=lambda age: 1.0 * (1 < age < 2)),
            "mortality",
        ),
    ],
)
@pytest.mark.heavy
def test_a_season_that_the_steps_miss_is_reported_and_its_remedy_works(model, start, name):
    with pytest.warns(sp.StochpopWarning, match=f"^{name} changes too quickly .* dt = 0.25"):
        sp.simulate(model, start, [10])
    total = sp.simulate(model, start, [10], dt=1 / 640).total[0, 0]
    assert total == pytest.approx(2.5 if name == "fertility" else np.exp(-1.5), rel=0.015)


@pytest.mark.parametrize("times", [[2025, 2055], [2025]])
def test_calendar_years_with_a_start_at_zero_are_questioned(times):
    with pytest.warns(sp.StochpopWarning, match="give the start time=2025"):
        sp.simulate(only_noise(None), ONE, times)
