import dataclasses
import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import linalg

import stochpop as sp
from tests.analysis.life_cycles import (
    Stage,
    extrapolated,
    grazers,
    predators,
    tangled,
    two_stages,
    upwind,
)

FIGURES = [
    "intrinsic_rate",
    "net_reproduction",
    "generation_time",
    "mean_parent_age",
    "life_expectancy",
]
WARMTH = sp.drivers.Series([0, 10], [1, 3])


def figures(found):
    return [getattr(found, name) for name in FIGURES]


@settings(max_examples=10)
@example(0.4, 0, 0.4, 2)
@example(1, 4, 0.1, 15)  # r is above minus the adults' mortality by less than rounding
@given(st.floats(0.01, 50), st.floats(0, 1), st.floats(0.01, 2), st.sampled_from([0.1, 3, 15]))
def test_two_stages_agree_with_a_stage_model(fertility, young, old, maturation):
    found = sp.demography(two_stages(fertility, young, old, maturation))
    ages = sp.demography(sp.StageModel(fertility, young, old, maturation))
    assert figures(found) == pytest.approx(figures(ages), rel=1e-7, abs=1e-13)
    assert found.reproductive_value["adults"] == pytest.approx(ages.reproductive_value(maturation))
    names = "adults.births.juveniles", "juveniles.mortality", "adults.mortality"
    slopes = [found.sensitivities[name] for name in (*names, "juveniles.duration")]
    assert slopes == pytest.approx(list(ages.sensitivities.values()), rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("resting", [0.2, 0.0])
def test_a_tangled_life_cycle_agrees_with_upwind_differences(resting):
    model = tangled(resting)
    found, names = sp.demography(model), list(model.stages)

    def by_cells(cells):
        change, owner = upwind(model, cells)
        whole, living = (np.array([change(it, b) for it in np.eye(len(owner))]).T for b in (1, 0))
        rates, left, right = linalg.eig(whole, left=True)
        top, births, stays = rates.real.argmax(), whole - living, np.linalg.inv(-living)
        left, right = np.abs(left[:, top]), np.abs(right[:, top])
        newborns = births @ right / (births @ right).sum()
        return [
            rates[top].real,
            np.abs(np.linalg.eigvals(births @ stays)).max(),
            left @ right / (left @ births @ right),
            (stays @ newborns).sum(),
            *(right[owner == name].sum() / right.sum() for name in names),
            *(left[owner == name][0] / (left @ newborns) for name in names),
            right[owner == "resting"][: cells // 2].sum() / right.sum(),
        ]

    ours = [found.intrinsic_rate, found.net_reproduction, found.mean_parent_age]
    ours += [found.life_expectancy, *(found.stable_distribution[name] for name in names)]
    ours += [found.reproductive_value[name] for name in names]
    ours.append(np.split(found.start(1).stages["resting"], 2)[0].sum())
    np.testing.assert_allclose(ours, extrapolated(by_cells), rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("resting", [0.2, 0.0])
def test_every_number_has_the_sensitivity_that_a_difference_gives(resting):
    model = tangled(resting)
    found, values = sp.demography(model), sp.parameters(model)
    assert found.sensitivities.keys() == values.keys()
    for name in [name for name in values if resting or name.startswith("resting")]:
        moved = (sp.with_parameters(model, {name: values[name] + h}) for h in (1e-4, 2e-4))
        near, far = (sp.demography(it).intrinsic_rate - found.intrinsic_rate for it in moved)
        assert found.sensitivities[name] == pytest.approx((2 * near - far / 2) / 1e-4, 1e-5, 1e-9)
    # A change in the unit of time multiplies the rates and divides the durations.
    powers = {k: -1 if "duration" in k else "becomes" not in k for k in values}
    assert sum(found.elasticities[k] * power for k, power in powers.items()) == pytest.approx(1)


@pytest.mark.heavy
def test_a_stable_start_grows_at_the_intrinsic_rate_from_the_first_step():
    found, times = sp.demography(tangled()), np.array([0, 0.5, 2, 10])
    run = sp.simulate(tangled(), found.start(100), times, paths=1, dt=0.02, check=False)
    for name, share in found.stable_distribution.items():
        expected = 100 * share * np.exp(found.intrinsic_rate * times)
        np.testing.assert_allclose(run.stages[name][0], expected, rtol=1e-3)


def warmed(now, sigma, by):
    return sigma * now.warmth + by[1]


def test_named_numbers_keep_their_names_beside_noise_and_drivers():
    fertility = sp.Rate(warmed, sigma=0.2, by=[0, 0.2])
    forcing = {"noise": sp.Brownian(0.1), "drivers": {"warmth": WARMTH}}
    model = two_stages(fertility, 0.1, 0.4, 2, **forcing)
    found, plain = sp.demography(model, time=5), sp.demography(sp.StageModel(0.6, 0.1, 0.4, 2))
    slopes, slope = (
        pickle.loads(pickle.dumps(found)).sensitivities,
        plain.sensitivities["fertility"],
    )
    assert len(slopes) == 5
    assert slopes.keys() < sp.parameters(model).keys()
    assert slopes["adults.births.juveniles.sigma"] == pytest.approx(2 * slope)
    assert slopes["adults.births.juveniles.by"] == pytest.approx([0, slope])


def test_one_species_is_followed_among_the_others_as_they_are_held():
    harvested = predators(events=sp.Harvest([1], share=0.5, of="prey"))
    found = sp.demography(harvested, of="hunters", stages={"kids": 1000})
    assert figures(found) == pytest.approx(figures(sp.demography(two_stages(0.4, 0.05, 0.2, 3.5))))
    assert list(found.stable_distribution) == list(found.start(1).stages) == ["cubs", "hunters"]
    fed = sp.demography(grazers(), of=["larvae", "adults"], stages={"food": 1})
    assert fed.net_reproduction == pytest.approx(2.5 * 2.5 ** (-1 / 1.5))
    starved = sp.demography(grazers(), of="adults")
    assert (starved.net_reproduction, starved.life_expectancy) == (0, 1 / math.log(2.5))


def patches(sink):
    source = Stage(0.2, births={"source": 1.0}, moves={"sink": 0.3})
    return sp.LifeCycle({"source": source, "sink": Stage(0.5, births={"sink": sink})})


def test_a_source_and_its_sink():
    found = sp.demography(patches(0.4), of="source")
    assert found.intrinsic_rate == pytest.approx(0.5)
    assert found.stable_distribution == pytest.approx({"source": 2 / 3, "sink": 1 / 3})
    below = sp.demography(patches(1.3), of="sink")
    assert below.reproductive_value == pytest.approx({"source": 0.3 / (0.8 - 0.5), "sink": 1})


def test_immortals_in_a_loop_and_survivors_who_pile_up():
    first = Stage(duration=1, becomes="second", births={"first": 0.3})
    loop = sp.demography(sp.LifeCycle({"first": first, "second": Stage(moves={"first": 0.7})}))
    assert loop.net_reproduction == loop.life_expectancy == math.inf
    rate = loop.intrinsic_rate
    assert 0.3 * -math.expm1(-rate) / rate + math.exp(-rate) * 0.7 / (0.7 + rate) == pytest.approx(
        1
    )
    young = Stage(1.0, births={"young": 0.1}, moves={"old": 1.0})
    piled = sp.demography(sp.LifeCycle({"young": young, "old": Stage(0.01, births={"young": 0})}))
    assert piled.sensitivities["old.births.young"] == math.inf
    assert piled.sensitivities["young.moves.old"] == pytest.approx(-1)
    assert "outlast" in repr(piled)
    with pytest.raises(sp.InputError, match="pile up"):
        piled.start(1)


KINDS = {
    "stages": lambda birth, **rest: sp.StageModel(birth, 0.1, 0.4, 2, **rest),
    "classes": lambda birth, **rest: sp.ClassModel([0, birth], [0.1, 0.4], [0.5], **rest),
    "cycle": lambda birth, **rest: two_stages(birth, 0.1, 0.4, 2, **rest),
    "ages": lambda birth, **rest: sp.AgeModel(
        lambda age, now: jnp.where(age < 2, 0, birth(now)), 0.2, 4, **rest
    ),
}


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_drivers_are_held_and_events_refused_on_every_kind_of_model(kind):
    def driven(driver, **rest):
        return kind(lambda now: 0.3 * now.open, drivers={"open": driver}, **rest)

    plain, random = sp.demography(kind(lambda now: 0.6)), sp.drivers.OrnsteinUhlenbeck(1, 1)
    for found in (
        sp.demography(driven(WARMTH), time=5),
        sp.demography(driven(random, events=sp.Ceiling(50)), drivers={"open": 2}, total=49),
    ):
        assert figures(found) == pytest.approx(figures(plain))
    assert found.sensitivities == pytest.approx(plain.sensitivities)
    for model, given_, message in [
        (driven(WARMTH), {}, "driver open.*or time=.*sp.growth_rate"),
        (driven(WARMTH), {"time": 11}, "recorded from time 0 to 10"),
        (driven(random), {"time": 0}, r"drivers=\{'open': value\}"),
        (driven(random), {"drivers": {"opn": 1}}, "open"),
        (driven(WARMTH, events=sp.Ceiling(50)), {"time": 0, "total": 51}, "ceiling"),
        (driven(WARMTH, events=sp.Harvest([1], share=0.1)), {"time": 0}, "harvest.*sp.long_run"),
    ]:
        with pytest.raises(sp.InputError, match=message):
            sp.demography(model, **given_)


def test_a_sweep_of_a_life_cycle():
    grid = {"juveniles.duration": [1.0, 2.0]}
    found = sp.sweep(sp.demography, two_stages(0.6, 0.1, 0.4, 2), grid=grid)
    np.testing.assert_allclose(found["net_reproduction"], 1.5 * np.exp([-0.1, -0.2]))


OVERFULL = dataclasses.replace(tangled().stages["feeding"], becomes={"laying": lambda now: 1.2})


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: sp.demography(predators()), r"of=\['kids', 'prey'\] or of=\['cubs', 'hunters'\]"),
        (lambda: sp.demography(patches(0.4)), r"of=\['source'\] or of=\['sink'\]"),
        (lambda: sp.demography(patches(1.3), of="source").start(1), "sink outlast"),
        (lambda: sp.demography(predators(), of="hunter"), "hunters"),
        (lambda: sp.demography(predators(), of="prey", total=5), "give stages="),
        (lambda: sp.demography(predators(), of="prey", stages={"prey": -1}), "prey.*-1"),
        (lambda: sp.demography(predators(), of="prey", adults=1), "give total alone"),
        (lambda: sp.demography(grazers(), of="food"), "food.arrivals"),
        (lambda: sp.demography(grazers(), of="adults").start(1), "larvae do not develop"),
        (lambda: sp.demography(two_stages(lambda now: -1, 0, 1, 1)), "births.juveniles = -1"),
        (lambda: sp.demography(two_stages(lambda now: now.time, 0, 1, 1)), "juveniles depends on"),
        (lambda: sp.demography(sp.LifeCycle(tangled().stages | {"feeding": OVERFULL})), "add up"),
    ],
)
def test_what_has_no_meaning_is_refused(ask, message):
    with pytest.raises(sp.InputError, match=message):
        ask()
