"""The analyses by simulation, on life cycles with drivers and events."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stochpop as sp
from tests.life_cycles import alike


def rivals(**forcing):
    """Two species on one resource, of which the residents settle at 500."""

    def crowding(now):
        return 1e-3 * (now.residents + now.invaders)

    stages = {
        "residents": sp.Stage(crowding, births={"residents": 0.5}),
        "seeds": sp.Stage(0.1, duration=2.0, becomes="invaders"),
        "invaders": sp.Stage(crowding, births={"seeds": 0.9}),
    }
    return sp.LifeCycle(stages, **forcing)


def test_a_species_invades_at_the_rate_that_the_residents_leave_it():
    found = sp.growth_rate(
        rivals(),
        of=["seeds", "invaders"],
        start=sp.Start(stages={"residents": 50}),
        horizon=300,
        paths=2,
        dt=0.1,
    )
    assert found.value == pytest.approx(
        sp.growth_rate(sp.StageModel(0.9, 0.1, 0.5, 2)).value, abs=2e-4
    )
    with pytest.raises(sp.InputError, match="list all the stages"):
        sp.growth_rate(rivals(), of="invaders")


def test_the_growth_rate_keeps_the_weather_and_the_harvest():
    drivers = {"cold": sp.drivers.Redrawn(sp.distributions.Uniform(0, 0.4))}
    events = [sp.Harvest([0.5], share=0.3, every=2), sp.Ceiling(10)]
    model, _ = alike(
        "life cycle", 0.5, lambda now: now.cold + now.total, drivers=drivers, events=events
    )
    found = sp.growth_rate(model, horizon=200, paths=256, dt=0.1)
    assert abs(found.value - (0.3 + np.log(0.7) / 2)) < 4 * found.error + 3e-4


@pytest.mark.parametrize(
    ("forcing", "message"),
    [
        ({"events": [sp.Harvest([1], number=3, every=1)]}, "give a share"),
        ({"events": [sp.Harvest([1], share=0.3)]}, "every="),
        ({"events": [sp.Release([1], number=3, into="seeds")]}, "closed population"),
    ],
)
def test_what_has_no_growth_rate_is_refused(forcing, message):
    with pytest.raises(sp.InputError, match=message):
        sp.growth_rate(rivals(**forcing))


@pytest.mark.parametrize("method", ["direct", pytest.param("rare", marks=pytest.mark.heavy)])
def test_the_risk_of_one_species_among_others_is_that_of_its_own_noise(method):
    stages = {
        "young": sp.Stage(duration=1.5, becomes="grown"),
        "grown": sp.Stage(),
        "others": sp.Stage(births={"others": 0.1}),
    }
    noise = sp.Brownian(0.3, on=["young", "grown"]) + sp.Poisson(1, -0.5, on="others")
    model, start = sp.LifeCycle(stages, noise=noise), sp.Start(stages={"young": 100, "others": 9})
    threshold = {"direct": 40, "rare": 1}[method]
    found = sp.extinction(
        model,
        start,
        [8],
        threshold=threshold,
        of=["young", "grown"],
        method=method,
        paths=8000,
        dt=0.5,
    )
    depth = np.log(100 / threshold)
    exact = stats.invgauss(0.09 / (0.045 * depth), scale=depth**2 / 0.09).cdf(8)
    assert abs(found.probability[0] - exact) < found.upper[0] - found.lower[0] < exact
    assert found.of == "young + grown"


@pytest.mark.heavy
def test_splitting_follows_a_random_driver_into_the_tail():
    # Forty years' hazards add up to a normal variable, and the population only ever falls.
    drivers = {"cold": sp.drivers.Redrawn(sp.distributions.Normal(0.7, 0.1))}
    model = sp.StageModel(0, 0, lambda now: now.cold, 0, drivers=drivers)
    threshold = 1e9 * np.exp(-(28 + 4.5 * 0.1 * 40**0.5))
    found = sp.extinction(
        model, sp.Start(adults=1e9), [40], threshold=threshold, method="rare", paths=20_000
    )
    assert abs(found.probability[0] - stats.norm.sf(4.5)) < found.upper[0] - found.lower[0] < 1e-5


def test_the_long_run_of_a_stage_under_coloured_noise():
    drivers = {"rain": sp.drivers.OrnsteinUhlenbeck(0.5, 3)}
    stages = {
        "seeds": sp.Stage(duration=2, becomes="plants", arrivals=lambda now: jnp.exp(now.rain)),
        "plants": sp.Stage(0.5),
    }
    found = sp.long_run(
        sp.LifeCycle(stages, drivers=drivers),
        sp.Start(stages={"plants": 2}),
        200,
        of="plants",
        paths=256,
    )
    assert abs(found.mean.value - 2 * np.exp(0.125)) < 4 * found.mean.error


@pytest.mark.heavy
def test_a_sweep_over_a_duration_and_a_harvest_gives_the_single_runs():
    model = rivals(noise=sp.Brownian(0.1), events=[sp.Harvest([3.1], share=0.2, of="invaders")])
    start, grid = (
        sp.Start(stages={"seeds": 50}),
        {"seeds.duration": [1.0, 2.3], "share": [0.1, 0.5]},
    )
    swept = sp.sweep(sp.summarise, model, start, [8], paths=16, grid=grid)
    last = sp.with_parameters(model, {name: values[-1] for name, values in grid.items()})
    alone = sp.summarise(last, start, [8], paths=16).to_xarray()
    for name in ("invaders_mean", "harvested_median"):
        np.testing.assert_allclose(swept[name][-1, -1], alone[name], rtol=1e-5)


def test_stages_drivers_and_yields_are_labelled_and_saved(tmp_path):
    drivers = {"rain": sp.drivers.OrnsteinUhlenbeck(1, 3)}
    model = rivals(drivers=drivers, events=[sp.Harvest([1], share=0.2, of="seeds")])
    problem = (model, sp.Start(stages={"seeds": 50}), [2])
    run, saved = sp.simulate(*problem, paths=3), sp.simulate(*problem, paths=3, save_to=tmp_path)
    assert list(saved.stages) == ["residents", "seeds", "invaders"]
    assert saved.to_xarray().equals(run.to_xarray())
    assert {"seeds", "yield_seeds", "driver_rain"} < set(run.summary()["quantity"])


def test_a_repeated_harvest_counts_whenever_it_begins():
    model = sp.StageModel(0.3, 0, 0.1, 0, events=[sp.Harvest([2020.5], share=0.5, every=1)])
    assert sp.growth_rate(model, paths=2).value == pytest.approx(0.2 + np.log(0.5), rel=2e-3)
    with pytest.raises(sp.InputError, match=r"begins only at time 2020\.5"):
        sp.growth_rate(model, start=sp.Start(adults=1))
    with pytest.warns(sp.StochpopWarning, match="never acts in this run from 0 to 50"):
        sp.simulate(model, sp.Start(adults=1), [50])


def test_a_ceiling_that_follows_the_population_is_not_dropped_when_rare():
    model = sp.StageModel(0.3, 0, 0.1, 0, events=[sp.Ceiling(lambda now: now.total / 2)])
    with pytest.raises(sp.InputError, match="ceiling depends on total"):
        sp.growth_rate(model)


@pytest.mark.heavy
def test_clocks_that_differed_are_not_taken_for_one():
    def eggs(development, **forcing):
        stages = {"eggs": sp.Stage(development=development, becomes="adults"), "adults": sp.Stage()}
        return sp.LifeCycle(stages, **forcing)

    warmth = {"warmth": sp.drivers.OrnsteinUhlenbeck(0.3, 1)}
    laid = [sp.Release([2], number=1000, into="eggs")]
    models = (
        eggs(lambda now: 0.05 * jnp.exp(now.warmth), drivers=warmth),
        eggs(0.05, events=laid),
        eggs(0.051),
    )
    start = sp.Start(stages={"eggs": 0})
    for time, model in enumerate(models, 1):
        run = sp.simulate(model, start, [time], paths=6, seed=9, keep_end=True)
        start = run.end
    np.testing.assert_allclose(run.stages["eggs"], 1000, rtol=1e-5)
