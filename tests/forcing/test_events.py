"""Harvests, releases and ceilings act at their own times, on every kind of model."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stochpop as sp
from tests.cases import assert_mean, only_noise
from tests.life_cycles import KINDS, alike

HUNDRED = sp.Start(adults=100)


@pytest.mark.parametrize("kind", KINDS)
def test_events_between_nodes_act_at_their_times(kind):
    into = {"classes": "class_1", "life cycle": "young"}.get(kind, "adults")
    events = [
        sp.Harvest([0, 1.1], share=0.25),
        sp.Release([1.2], number=30, into=into),
        sp.Harvest([2], number=lambda now: now.total - 20),
    ]
    birth = 0 if kind == "stages" else 0.1
    model, start = alike(kind, birth, birth + 0.3, events=events)
    run = sp.simulate(model, start, [0, 1.05, 1.1, 1.2, 1.9, 2, 3])
    left = 75 * np.exp(-0.3 * np.array([0, 1.05, 1.1]))
    released = 0.75 * left[2] * np.exp(-0.03) + 30
    sizes = [*left[:2], 0.75 * left[2], released, released * np.exp(-0.21), 20, 20 * np.exp(-0.3)]
    np.testing.assert_allclose(run.total[0], sizes, rtol=1e-3)
    taken = np.cumsum([25, 0, left[2] / 4, 0, 0, released * np.exp(-0.24) - 20, 0])
    np.testing.assert_allclose(run.harvested[0], taken, rtol=1e-3)
    np.testing.assert_allclose(sum(run.yields.values()), run.harvested, rtol=1e-6)
    assert not run.shortfalls.any()


@pytest.mark.heavy
def test_an_event_within_a_step_leaves_the_noise_as_it_was_and_meets_the_true_stock():
    noise = sp.Brownian(0.8) + sp.Poisson(2, -0.3)
    events = [sp.Harvest([0.3, 0.4], share=0.5)]
    model = sp.StageModel(0, 0, 0, 0, noise=noise, events=events)
    run = sp.simulate(model, HUNDRED, [0.3, 0.4, 1], paths=20_000, dt=1)
    plain = sp.simulate(only_noise(noise), HUNDRED, [1], paths=20_000, dt=1)
    np.testing.assert_allclose(run.total[:, -1:], plain.total / 4, rtol=1e-4)
    np.testing.assert_allclose(run.harvested[:, 1], run.total[:, :2].sum(1), rtol=1e-4)
    logs = np.diff(np.log(run.total / [50, 25, 25]), prepend=0)
    spans = np.array([0.3, 0.1, 0.6])
    mean, variance = -0.32 + 2 * np.log(0.7), 0.64 + 2 * np.log(0.7) ** 2
    assert_mean((logs - mean * spans) ** 2, variance * spans)


def test_a_harvest_larger_than_the_stock_takes_the_stock_and_is_counted():
    model = sp.StageModel(0, 0, 0, 0, events=[sp.Harvest([1], number=40, every=1, until=4)])
    run = sp.simulate(model, HUNDRED, np.arange(7))
    np.testing.assert_allclose(run.total[0], [100, 60, 20, 0, 0, 0, 0], rtol=1e-6)
    np.testing.assert_allclose(run.harvested[0], [0, 40, 80, 100, 100, 100, 100], rtol=1e-6)
    assert run.shortfalls[0].tolist() == [0, 0, 0, 1, 2, 2, 2]
    assert sp.summarise(model, HUNDRED, [6], paths=2).summary("shortfalls")["mean"][0] == 2


def test_a_harvest_of_the_young_is_missed_one_delay_later():
    events = [
        sp.Harvest([1], share=0.5, of="juveniles"),
        sp.Release([1.3], number=7, into="juveniles"),
    ]
    for model in (
        sp.StageModel(0, 0, 0, 4, events=events),
        sp.AgeModel(0, 0, 9, maturation=4, events=events),
    ):
        run = sp.simulate(model, sp.Start(juveniles=80), [1, 5, 5.6], dt=0.1)
        np.testing.assert_allclose(run.adults[0], [20, 50, 57], rtol=1e-5)
        assert list(run.yields) == ["juveniles"]


def test_those_released_into_an_age_model_have_their_age():
    def total(age):
        events = [sp.Release([1], number=10, age=age)]
        model = sp.AgeModel(0, lambda age, now: 0.2 * age, 9, events=events)
        return sp.simulate(model, sp.Start(newborns=0), [4], dt=0.1).total[0, 0]

    for age in (0, 2.03):
        assert total(age) == pytest.approx(10 * np.exp(-0.1 * ((age + 3) ** 2 - age**2)), rel=2e-3)


@pytest.mark.parametrize("kind", ["no delay", "life cycle"])
def test_a_ceiling_holds_at_all_times(kind):
    model, start = alike(kind, 0.5, lambda now: 0.8 * (now.time > 3), events=[sp.Ceiling(200)])
    run = sp.simulate(model, start, [1, 2.01, 3, 4], dt=0.05)
    np.testing.assert_allclose(
        run.total[0], [100 * np.exp(0.5), 200, 200, 200 * np.exp(-0.3)], 2e-4
    )
    assert run.harvested is None


@pytest.mark.heavy
def test_the_risk_sees_what_an_event_does_and_what_it_hides():
    def risk(event, times):
        model = sp.StageModel(0.125, 0, 0, 0, noise=sp.Brownian(0.5), events=[event])
        return sp.extinction(model, HUNDRED, times, threshold=50, paths=40_000, dt=1)

    # The logarithm is a Brownian motion without drift, so its least value is known by reflection.
    def touched(time):
        return 2 * stats.norm.cdf(-np.log(2) / (0.5 * np.sqrt(time)))

    rescued = risk(sp.Release([1.6], number=1e9, into="adults"), [3])
    assert abs(rescued.probability[0] - touched(1.6)) < 4 * np.sqrt(0.25 / 40_000)
    culled = risk(sp.Harvest([1.6], share=1), [1.5, 1.6])
    assert abs(culled.probability[0] - touched(1.5)) < 4 * np.sqrt(0.25 / 40_000)
    assert culled.probability[1] == 1


def test_a_rule_that_is_not_valid_is_named():
    model = sp.StageModel(
        0, 0, 0, 0, events=[sp.Harvest([1], number=lambda now: jnp.log(0.5 * now.time))]
    )
    with pytest.raises(sp.SimulationError, match="the amount of the harvest is negative"):
        sp.simulate(model, HUNDRED, [2])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sp.Harvest([1]), "neither share nor number"),
        (lambda: sp.Harvest([1], share=40), "share = 40"),
        (lambda: sp.Harvest([2, 1], share=0.1), "sort times"),
        (lambda: sp.Harvest([1, 5], share=0.1, every=2), "first period only"),
        (lambda: sp.Harvest([1], share=0.1, until=3), "add every"),
        (
            lambda: sp.StageModel(0, 0, 0, 1, events=[sp.Harvest([1], share=0.1, of="adult")]),
            "'adults'",
        ),
        (lambda: sp.StageModel(0, 0, 0, 1, events=[sp.Release([1], number=1, age=2)]), "into="),
        (lambda: sp.StageModel(0, 0, 0, 1, events=["harvest"]), r"events\[0\]"),
    ],
)
def test_bad_events_are_refused(build, message):
    with pytest.raises(sp.InputError, match=message):
        build()
