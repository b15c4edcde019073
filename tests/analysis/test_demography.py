import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, optimize, special

import stochpop as sp
from tests.cases import LINEAR, euler_lotka, linear, nicholson, real_data

CLASSES = sp.ClassModel(fertility=[0, 2, 1], mortality=[0.4, 0.2, 0.3], progression=[0.5, 0.3])
MATRIX = np.array([[-0.9, 2, 1], [0.5, -0.5, 0], [0, 0.3, -0.3]])


def two_stage_slopes(fertility, juvenile_mortality, adult_mortality, maturation):
    rate, _ = euler_lotka(fertility, juvenile_mortality, adult_mortality, maturation)
    gap = rate + adult_mortality
    slopes = [gap / fertility, -gap * maturation, -1, -gap * (rate + juvenile_mortality)]
    return dict(zip(LINEAR, np.array(slopes) / (1 + gap * maturation), strict=True))


def test_egypt_in_1997():
    table = np.genfromtxt(real_data("egypt_1997.csv"), delimiter=",", names=True)
    found = sp.demography(
        sp.life_table(table["age"], nLx=table["nLx"], maternity=table["maternity"])
    )
    assert found.net_reproduction == pytest.approx(1.527414, abs=5e-7)
    assert found.intrinsic_rate == pytest.approx(0.014244, abs=2e-5)
    assert "of life is lived past max_age" in repr(found)


@settings(max_examples=30)
@given(st.floats(0.01, 50), st.floats(0, 1), st.floats(0.01, 2), st.sampled_from([0, 0.1, 3, 15]))
def test_two_stages_have_their_closed_forms(fertility, young, old, maturation):
    found = sp.demography(sp.StageModel(fertility, young, old, maturation))
    survival = math.exp(-young * maturation)
    rate = fertility - old
    if maturation:
        inner = fertility * maturation * survival * math.exp(old * maturation)
        rate = special.lambertw(inner).real / maturation - old
    lived = maturation * special.exprel(-young * maturation) + survival / old
    assert type(found.intrinsic_rate) is type(found.life_expectancy) is float
    assert found.intrinsic_rate == pytest.approx(rate, rel=1e-10, abs=1e-13)
    assert found.net_reproduction == pytest.approx(fertility * survival / old, rel=1e-11)
    assert found.life_expectancy == pytest.approx(lived, rel=1e-11)


def test_stable_ages_and_reproductive_values_of_two_stages():
    found, (rate, start) = sp.demography(linear()), euler_lotka(**LINEAR)
    ages = np.array([0, 0.7, 2, 30])
    np.testing.assert_allclose(found.start(1000).density(ages), start.density(ages), rtol=1e-9)
    values = np.exp((rate + 0.1) * np.minimum(ages, 2))
    np.testing.assert_allclose(found.reproductive_value(ages), values, rtol=1e-9)
    assert found.generation_time == pytest.approx(math.log(1.5 * math.exp(-0.2)) / rate)
    assert found.mean_parent_age == pytest.approx(2 + 1 / (rate + 0.4))


def test_generation_time_at_replacement_is_the_mean_age_of_parents():
    found = sp.demography(linear(fertility=0.4, juvenile_mortality=0))
    assert found.generation_time == pytest.approx(2 + 1 / 0.4)
    with pytest.raises(sp.InputError, match="use sensitivities"):
        _ = found.elasticities


@pytest.mark.parametrize("maturation", [2.0, 0.0])
def test_sensitivities_of_two_stages(maturation):
    values = LINEAR | {"maturation": maturation}
    found, slopes = sp.demography(linear(sp.Brownian(0.1), **values)), two_stage_slopes(**values)
    assert found.sensitivities == pytest.approx(slopes, rel=1e-8)
    scaled = {name: values[name] * slopes[name] / found.intrinsic_rate for name in values}
    assert found.elasticities == pytest.approx(scaled, rel=1e-8)


def test_jumps_at_one_age_each_get_their_own_sensitivity():
    laws = sp.laws.Piecewise(2, [0, 0.6]), sp.laws.Piecewise(2, [0.1, 0.4])
    found, stages = sp.demography(sp.AgeModel(*laws, max_age=8)), two_stage_slopes(**LINEAR)
    slopes = found.sensitivities
    assert slopes["mortality.breaks"] == pytest.approx(0.3 / found.mean_parent_age, rel=1e-7)
    assert slopes["fertility.breaks"] + slopes["mortality.breaks"] == pytest.approx(
        stages["maturation"]
    )
    assert slopes["mortality.values"] == pytest.approx([stages[name] for name in list(LINEAR)[1:3]])


@pytest.mark.parametrize(
    "window",
    [
        lambda age, now, middle, half: 1.0 * (age > middle - half) * (age < middle + half),
        lambda age, now, middle, half: jnp.where(jnp.abs(age - middle) < half, 1.0, 0.0),
    ],
    ids=["jumps that are read", "jumps that are searched for"],
)
@pytest.mark.parametrize(("middle", "half"), [(4.0, 1.0), (math.pi, 1.234567)])
def test_a_breeding_window_under_an_infinite_infant_mortality(window, middle, half):
    model = sp.AgeModel(sp.Rate(window, middle=middle, half=half), sp.laws.Weibull(0.5, 30), 16)

    def births(rate, weight=lambda age: 1):
        def discounted(age):
            return weight(age) * math.exp(-rate * age - math.sqrt(age / 30))

        return integrate.quad(discounted, middle - half, middle + half, epsabs=1e-13)[0]

    found, rate = sp.demography(model), optimize.brentq(lambda r: births(r) - 1, -1, 1, xtol=1e-15)
    assert found.intrinsic_rate == pytest.approx(rate, rel=1e-9)
    ends = np.array([middle - half, middle + half])
    first, last = np.exp(-rate * ends - np.sqrt(ends / 30)) / births(rate, lambda age: age)
    assert found.sensitivities["middle"] == pytest.approx(last - first, rel=1e-6)
    assert found.sensitivities["half"] == pytest.approx(last + first, rel=1e-6)


def test_a_survivorship_that_runs_out():
    found = sp.demography(sp.AgeModel(0.5, sp.laws.Survivorship(lambda age: 1 - age / 10), 10))
    assert (found.life_expectancy, found.net_reproduction) == pytest.approx((5, 2.5), rel=1e-10)


def test_classes_agree_with_the_eigenvectors_of_their_matrix():
    found, (rates, left, right) = sp.demography(CLASSES), linalg.eig(MATRIX, left=True)
    top = rates.real.argmax()
    left, right = left[:, top].real, right[:, top].real
    assert found.intrinsic_rate == pytest.approx(rates[top].real, rel=1e-12)
    np.testing.assert_allclose(found.start(50).classes, 50 * right / right.sum())
    np.testing.assert_allclose(found.reproductive_value, left / left[0])
    stays = np.linalg.solve(np.outer([1, 0, 0], [0, 2, 1]) - MATRIX, [1, 0, 0])
    assert found.life_expectancy == pytest.approx(stays.sum())
    assert found.net_reproduction == pytest.approx(stays @ [0, 2, 1])
    slopes = np.outer(left, right) / (left @ right)
    assert found.sensitivities["fertility.2"] == pytest.approx(slopes[0, 2])
    assert found.sensitivities["progression.0"] == pytest.approx(slopes[1, 0] - slopes[0, 0])


@pytest.mark.heavy
def test_a_stable_start_grows_at_the_intrinsic_rate_from_the_first_step():
    model = sp.AgeModel(sp.laws.Piecewise(1.23, [0, 0.8]), sp.laws.Piecewise(0.77, [0.5, 0.2]), 4)
    found, times = sp.demography(model), np.array([0, 1, 5])
    run = sp.simulate(model, found.start(100), times, paths=1, dt=0.02)
    np.testing.assert_allclose(run.total[0], 100 * np.exp(found.intrinsic_rate * times), rtol=5e-4)


def test_rates_are_held_at_the_size_and_time_given():
    crowded = sp.demography(nicholson(), adults=2000)
    assert crowded.net_reproduction == pytest.approx(8 * math.exp(-2 - 0.3) / 0.175)
    seasonal = linear(fertility=lambda now: 0.2 * now.time + 0.01 * now.total)
    assert sp.demography(seasonal, time=2, total=20).intrinsic_rate == pytest.approx(
        euler_lotka(**LINEAR)[0]
    )


def test_immortals_have_a_growth_rate_but_no_finite_life():
    found = sp.demography(linear(adult_mortality=0))
    assert found.intrinsic_rate == pytest.approx(euler_lotka(0.6, 0.1, 0, 2)[0])
    assert found.net_reproduction == found.life_expectancy == math.inf
    assert "some never die" in repr(found)


def halving(age):
    return jnp.exp(-age) * jnp.where(age < 1, 1, 0.5)


AGED = sp.AgeModel(1.0, 0.5, 5)
OUTLASTED = sp.ClassModel(fertility=[0.1, 0, 0], mortality=[1, 1, 0.01], progression=[1, 1])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: sp.demography(linear(fertility=lambda now: now.time)), "give time="),
        (lambda: sp.demography(linear(fertility=sp.PerPath([1, 2]))), "differs between paths"),
        (lambda: sp.demography(dataclasses.replace(AGED, migration=1.0)), "has migration"),
        (lambda: sp.demography(linear(fertility=0)).intrinsic_rate, "nobody is born"),
        (lambda: sp.demography(linear(adult_mortality=0)).generation_time, "never die"),
        (lambda: sp.demography(OUTLASTED).start(10), "pile up"),
        (lambda: sp.demography(nicholson(), total=10), "give juveniles= and adults="),
        (lambda: sp.demography(AGED, adults=10), "give total alone"),
        (lambda: sp.demography(sp.AgeModel(lambda age, now: 1 - age, 1, 5)), "fertility = -"),
        (lambda: sp.demography(sp.AgeModel(1, sp.laws.Survivorship(halving), 5)), "continuous"),
        (lambda: jax.grad(lambda x: sp.demography(linear(fertility=x)))(1.0), "sensitivities"),
    ],
)
def test_what_has_no_meaning_is_refused(ask, message):
    with pytest.raises(sp.InputError, match=message):
        ask()
