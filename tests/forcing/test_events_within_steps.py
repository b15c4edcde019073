"""Events give the same answers wherever they fall in a step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stochpop as sp
from stochpop.inference.viability import first_passage
from tests.cases import assert_mean
from tests.life_cycles import KINDS, alike

THOUSAND = sp.Start(adults=1000)


def unstructured(mortality=0.0, births=0.0, **others):
    return sp.StageModel(births, 0, mortality, 0, **others)


def assert_risk(risk, exact, paths):
    assert abs(risk - exact) < 4 * np.sqrt(exact * (1 - exact) / paths)


def test_the_risk_sees_every_piece_of_a_step():
    events = [sp.Harvest([1.05], share=0.99), sp.Release([1.2], number=990, into="adults")]
    dip = sp.extinction(unstructured(events=events), THOUSAND, [1, 1.05, 2], threshold=20, dt=0.25)
    np.testing.assert_array_equal(dip.probability, [0, 1, 1])
    assert dip.expected_minimum.value == pytest.approx(10, rel=1e-4)

    model, threshold = unstructured(1, events=[sp.Harvest([1.01], share=0.01)]), 990 * np.exp(-1.15)
    late = sp.extinction(model, THOUSAND, [1.149, 1.151, 1.2], threshold=threshold, dt=0.25)
    np.testing.assert_array_equal(late.probability, [0, 1, 1])
    assert late.expected_minimum.value == pytest.approx(990 * np.exp(-1.2), rel=1e-4)


@pytest.mark.parametrize("method", ["direct", pytest.param("rare", marks=pytest.mark.heavy)])
def test_brownian_noise_is_followed_after_an_event(method):
    model = unstructured(noise=sp.Brownian(0.5), events=[sp.Harvest([0.01], share=0.5)])
    risk = sp.extinction(model, THOUSAND, [0.2], threshold=400, paths=8000, dt=0.25, method=method)
    after = np.log(500 / 400) + stats.norm(-0.125 * 0.01, 0.05).ppf((np.arange(999) + 0.5) / 999)
    exact = np.mean([first_passage(0.19, it, -0.125, 0.25) for it in after])
    assert_risk(risk.probability[-1], exact, 8000)


@pytest.mark.heavy
def test_a_jump_falls_on_its_own_side_of_an_event():
    """Any jump is fatal before the release and after the harvest, and none is between them."""
    noise = sp.Poisson(1, sp.distributions.Uniform(-0.6, -0.5))
    events = [
        sp.Release([0.05], number=1e9, into="adults"),
        sp.Harvest([0.15], number=lambda now: now.total - 1e3),
    ]
    model, times = unstructured(noise=noise, events=events), [0.05, 0.15, 0.22]
    risk = sp.extinction(model, THOUSAND, times, threshold=700, paths=8000, dt=0.25)
    for found, exposed in zip(risk.probability, [0.05, 0.05, 0.12], strict=True):
        assert_risk(found, -np.expm1(-exposed), 8000)


def test_a_rule_is_read_at_the_very_time_of_its_event():
    harvest = sp.Harvest([1], number=lambda now: jnp.floor(now.time), every=1)
    run = sp.simulate(unstructured(events=[harvest]), THOUSAND, np.arange(41.0), dt=0.7)
    np.testing.assert_allclose(np.diff(run.harvested[0]), np.arange(1, 41), rtol=1e-3)


@pytest.mark.parametrize("kinds", [(jnp, jnp), (jnp, np), (np, jnp)])
def test_an_output_sees_an_event_whose_time_is_rounded_otherwise(kinds):
    events, outputs = (it.array([0.3, 0.6, 0.7]) for it in kinds)
    model = unstructured(events=[sp.Harvest(events, share=0.5)])
    np.testing.assert_allclose(
        sp.simulate(model, THOUSAND, outputs, dt=0.1).total[0], [500, 250, 125]
    )


@pytest.mark.parametrize("every", [None, pytest.param(0.3, marks=pytest.mark.heavy)])
def test_a_ceiling_reflects_brownian_noise(every):
    """The logarithm has drift 0.2, and so lies an exponential distance below the ceiling."""
    events = [sp.Ceiling(1000), *[sp.Harvest([0.1], share=0, every=every)] * bool(every)]
    model = unstructured(0.1, 0.345, noise=sp.Brownian(0.3), events=events)
    rate = 2 * 0.2 / 0.3**2
    for sizes in np.transpose(sp.simulate(model, THOUSAND, [20, 20.2], paths=8000, dt=0.25).total):
        assert_mean(sizes, 1000 * rate / (rate + 1))


@pytest.mark.heavy
@pytest.mark.parametrize("kind", [it for it in KINDS if it != "stages"])
def test_a_ceiling_reflects_jumps_too(kind):
    """With no upward jumps, the chance of lying within x of the ceiling has a known transform."""
    noise = sp.Brownian(0.3) + sp.Poisson(0.2, -0.3)
    model, start = alike(kind, 0.445, 0.1, noise=noise, events=[sp.Ceiling(100)])
    sizes = np.asarray(sp.simulate(model, start, [25], paths=8000, dt=0.25).total[:, 0])
    # Pollaczek and Khinchine: E N / K is the drift of the logarithm over the growth of the mean.
    assert_mean(sizes, 100 * (0.3 + 0.2 * np.log(0.7)) / (0.345 - 0.2 * 0.3))


@pytest.mark.heavy
def test_a_reflected_path_has_a_gradient():
    def mean(sigma):
        model = unstructured(0.1, 0.345, noise=sp.Brownian(sigma), events=[sp.Ceiling(1000)])
        return sp.simulate(model, THOUSAND, [20], paths=8000, dt=0.25).total.mean()

    # The mean is 1000 (1 - sigma^2 / 0.49).
    assert jax.grad(mean)(0.3) == pytest.approx(-2000 * 0.3 / 0.49, rel=0.05)


@pytest.mark.heavy
def test_a_harvest_finds_no_more_than_the_ceiling():
    events = [sp.Harvest([1, 3.1], share=0.5), sp.Ceiling(1000)]
    run = sp.simulate(unstructured(0, 0.5, events=events), THOUSAND, [1, 3.1], dt=0.25)
    np.testing.assert_allclose(run.harvested[0], [500, 1000], rtol=1e-5)


@pytest.mark.parametrize("time", [1.0, pytest.param(1.03, marks=pytest.mark.heavy)])
def test_a_release_by_age_is_wholly_in_its_own_stage(time):
    numbers = {7.3: 1000, 2.0: 100, 1.99: 10}
    events = [
        sp.Release([time + at], number=it[1], age=it[0]) for at, it in enumerate(numbers.items())
    ]
    model = sp.AgeModel(0, 0, 10, maturation=2, events=events)
    run = sp.simulate(model, sp.Start(juveniles=0, adults=0), time + np.arange(3), dt=0.1)
    np.testing.assert_allclose(run.adults[0], [1000, 1100, 1100], rtol=1e-5)
    np.testing.assert_allclose(run.juveniles[0], [0, 0, 10], rtol=1e-4, atol=1e-4)
    assert run.juveniles[0, 0] == 0


@pytest.mark.parametrize("when", [1.0, pytest.param(1.1, marks=pytest.mark.heavy)])
def test_the_long_run_counts_the_time_on_both_sides_of_an_event(when):
    harvest = sp.Harvest([when], number=lambda now: now.total - 500, every=1)
    model = sp.StageModel(1, 0, 0, 0, events=[harvest])
    found = sp.long_run(model, sp.Start(adults=500), 200, dt=0.125)
    assert found.mean.value == pytest.approx(500 * (np.e - 1), rel=3e-3)
    assert found.quantile(0.44).value == pytest.approx(500 * np.exp(0.44), rel=0.07)


@pytest.mark.heavy
def test_an_event_leaves_the_outputs_of_other_steps_on_one_path():
    events = [sp.Harvest([5.1], share=0)]
    model = sp.StageModel(0, 0, 0, 0, noise=sp.Brownian(1), events=events)
    run = sp.simulate(model, sp.Start(adults=1), [0.1, 0.15, 6], paths=4000)
    assert np.diff(np.log(run.total))[:, 0].var() == pytest.approx(0.05, rel=4 * (2 / 4000) ** 0.5)


def test_times_in_float32_between_nodes_meet_their_outputs():
    model = sp.StageModel(0, 0, 0, 0, events=[sp.Harvest(np.float32([0.15, 0.55]), share=0.5)])
    run = sp.simulate(model, sp.Start(adults=1000), [0.15, 0.55, 0.6], dt=0.1)
    np.testing.assert_allclose(run.total[0], [500, 250, 250], rtol=1e-6)
