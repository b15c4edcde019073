"""Likelihoods and fits of life cycles, with drivers and events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import stochpop as sp
from tests import cases

TIMES = np.arange(1.0, 16)
ERROR = 0.15


def kalman(transition, noise, covariance, residuals):
    """The first entry of a linear state is seen, once for each column of `residuals`.

    Returns the log-likelihood, and the mean of that entry after each row.
    """
    mean, total, means = np.zeros(len(transition)), 0.0, []
    for row in residuals:
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + noise
        for seen in row[~np.isnan(row)]:
            spread, surprise = covariance[0, 0] + ERROR**2, seen - mean[0]
            total -= surprise**2 / (2 * spread) + np.log(2 * np.pi * spread) / 2
            gain = covariance[0] / spread
            mean, covariance = mean + gain * surprise, covariance - np.outer(gain, covariance[0])
        means.append(mean[0])
    return total, np.array(means)


def assert_agrees(found, expected):
    assert 0 < found.error < 0.1
    assert abs(found - expected) < 4 * found.error


def test_a_harvested_life_cycle_under_shared_noise_matches_kalman():
    """Its sizes are those without noise, times one geometric Brownian motion."""
    stages = {
        "larvae": sp.Stage(0.1, moves={"young": 0.3}),
        "young": sp.Stage(0.1, moves={"mature": 0.2}),
        "mature": sp.Stage(0.2, births={"larvae": 0.6}),
    }
    harvest, sigma = sp.Harvest([4], share=0.5, of="mature", every=4), 0.2
    model = sp.LifeCycle(stages, noise=sp.Brownian(sigma), events=harvest)
    step = linalg.expm([[-0.4, 0, 0.6], [0.3, -0.3, 0], [0, 0.2, -0.2]])
    sizes = [np.array([50.0, 0, 100])]
    for time in TIMES:
        sizes.append(step @ sizes[-1] * [1, 1, 1 if time % 4 else 0.5])
    medians = np.array(sizes[1:]) @ [[1, 0], [0, 1], [0, 1]]
    medians *= np.exp(-(sigma**2) / 2 * TIMES[:, None])
    random = np.random.default_rng(0)
    residuals = random.normal(0, sigma, (15, 1)).cumsum(0) + random.normal(0, ERROR, (15, 2))
    residuals[::3, 0] = np.nan
    larvae, flies = (values := medians * np.exp(residuals)).T
    found = sp.log_likelihood(
        model,
        sp.Start(stages={"larvae": 50, "mature": 100}),
        sp.Counts(TIMES, stages={"larvae": larvae, "young + mature": flies}),
        observation={"larvae": sp.LogNormal(ERROR), ("mature", "young"): sp.LogNormal(ERROR)},
        particles=1000,
        filters=32,
        dt=0.125,
    )
    exact = kalman(np.eye(1), sigma**2, np.zeros((1, 1)), residuals)[0]
    assert_agrees(found, exact - np.nansum(np.log(values)))


WEATHER = np.array([0.15, 3.0])  # the standard deviation and the correlation time


def weathered(parameters):
    """Its growth rate is the weather less 1, and is held for steps of 1."""
    stages = {"seeds": sp.Stage(lambda now: 1 - now.weather)}
    model = sp.LifeCycle(stages, drivers={"weather": sp.drivers.OrnsteinUhlenbeck(*parameters)})
    return model, sp.Start(stages={"seeds": 1e8})


def weathered_counts():
    random, (sigma, kept) = np.random.default_rng(1), (WEATHER[0], np.exp(-1 / WEATHER[1]))
    weather = [random.normal(0, sigma)]
    for _ in TIMES[1:]:
        weather.append(kept * weather[-1] + random.normal(0, sigma * np.sqrt(1 - kept**2)))
    logs = np.cumsum(weather) - TIMES + random.normal(0, ERROR, len(TIMES))
    return sp.Counts(TIMES, stages={"seeds": 1e8 * np.exp(logs)})


SEEDS = weathered_counts()
SEEN = {"observation": sp.LogNormal(ERROR), "dt": 1.0}


def weathered_exactly(parameters):
    (sigma, memory), logs = parameters, np.log(SEEDS.stages["seeds"])
    kept, trend = np.exp(-1 / memory), np.log(1e8) - TIMES
    variances = np.diag([0, sigma**2])
    transition = np.array([[1, 1], [0, kept]])
    total, means = kalman(transition, (1 - kept**2) * variances, variances, (logs - trend)[:, None])
    return total - logs.sum(), means + trend


def test_coloured_noise_in_the_growth_rate_matches_kalman():
    found = sp.log_likelihood(*weathered(WEATHER), SEEDS, particles=1000, filters=32, **SEEN)
    assert_agrees(found, weathered_exactly(WEATHER)[0])


def test_good_and_bad_years_match_kalman():
    years = sp.drivers.Redrawn(sp.distributions.Normal(0, 0.2))
    model, start = weathered(WEATHER)
    model = sp.LifeCycle(model.stages, drivers={"weather": years})
    found = sp.log_likelihood(model, start, SEEDS, particles=1000, filters=32, **SEEN)
    assert_agrees(found, weathered_exactly([0.2, 1e-3])[0])


def test_the_end_of_several_paths_is_a_mixture():
    model = sp.LifeCycle({"seeds": sp.Stage(0.5)})
    start = sp.Start(stages={"seeds": sp.PerPath([100, 130])})
    end = sp.simulate(model, start, [1], paths=2, dt=1.0, keep_end=True).end
    found = sp.log_likelihood(model, end, sp.Counts([2], total=[45]), particles=10, **SEEN)
    each = stats.lognorm.pdf(45, ERROR, scale=np.array([100, 130]) / np.e)
    assert found == pytest.approx(np.log(each.mean()), abs=1e-4)


@pytest.mark.heavy
def test_the_gradient_in_a_driver_matches_kalman():
    @jax.jit
    @jax.grad
    def gradient(parameters, seed):
        options = {"seed": seed, "particles": 4000, "filters": 1}
        return sp.log_likelihood(*weathered(parameters), SEEDS, **options, **SEEN)

    at = WEATHER * [1.5, 0.5]
    exact = optimize.approx_fprime(at, lambda it: weathered_exactly(it)[0], 1e-7)
    cases.assert_mean([gradient(at, seed) for seed in range(100)], exact)


@pytest.mark.heavy
def test_a_fit_of_a_random_driver_finds_the_exact_maximum():
    fit = sp.fit(*weathered([0.3, 3.0]), SEEDS, free=["weather.sigma"], starts=1, **SEEN)
    best = optimize.minimize_scalar(lambda it: -weathered_exactly([it, 3])[0], bounds=(0.01, 1))
    found, means = weathered_exactly([fit.estimates["weather.sigma"], 3])
    assert found > -best.fun - 0.05  # within a third of a standard error
    assert_agrees(fit.log_likelihood, found)
    # The mean of a size is above its median by half of a variance that is below ERROR².
    np.testing.assert_allclose(np.log(fit.filtered["seeds"]), means, atol=ERROR**2)


def test_a_random_driver_has_no_trajectory():
    with pytest.raises(sp.InputError, match=r"driver weather is random.*method='particle'"):
        sp.fit(*weathered(WEATHER), SEEDS, free=["sigma"], method="trajectory", **SEEN)


CLOCK = "days since 2020-04-03"
WARMTH = sp.drivers.Series([0, 10, 25, 40], [6, 12, 9, 14], clock=CLOCK)
PEST = sp.LifeCycle(
    {
        "eggs": sp.Stage(0.03, duration=3.3, becomes="larvae"),
        "larvae": sp.Stage(
            lambda now: 0.02 + 1e-5 * now.larvae,
            development=sp.Rate(lambda now, need: now.warmth / need, need=70.0),
            becomes="pupae",
        ),
        "pupae": sp.Stage(0.02, duration=4.6, becomes="adults"),
        "adults": sp.Stage(0.1, births={"eggs": 1.5}),
    },
    drivers={"warmth": WARMTH},
    events=sp.Harvest([20], share=0.4, of="adults"),
)
FOUNDERS = sp.Start(stages={"adults": 200})
DAYS = np.arange(2.0, 41, 2)
TRUTH = {
    "eggs.duration": 3.3,
    "pupae.duration": 4.6,
    "need": 70.0,
    "share": 0.4,
    "warmth.values[1]": 12.0,
    "start.adults": 200.0,
}


def pest(values):
    tree = sp.with_parameters({"model": PEST, "start": FOUNDERS}, values)
    return tree["model"], tree["start"]


@pytest.fixture(scope="module")
def pest_counts():
    run = sp.simulate(PEST, FOUNDERS, DAYS, dt=0.05, check=False)
    sizes = {name: run.stages[name][0] for name in ("eggs", "pupae", "adults")}
    sizes["larvae + pupae"] = sizes["pupae"] + run.stages["larvae"][0]
    seen = {name: sp.PoissonCounts().sample(size, 0) for name, size in sizes.items()}
    del seen["pupae"]
    return sp.Counts(DAYS, stages=seen, clock=WARMTH)


@pytest.mark.heavy
def test_gradients_match_differences(pest_counts):
    def value(point):
        problem = pest(dict(zip(TRUTH, point, strict=True)))
        options = {"observation": sp.PoissonCounts(), "dtype": "float64"}
        return sp.log_likelihood(*problem, pest_counts, **options)

    at = 1.03 * np.array(list(TRUTH.values()))
    with jax.enable_x64():
        found = jax.grad(value)(jnp.asarray(at))
    differences = [(value(at + it) - value(at - it)) / (2 * it.sum()) for it in np.diag(1e-6 * at)]
    np.testing.assert_allclose(found, differences, rtol=1e-3)


@pytest.mark.heavy
def test_a_fit_recovers_durations_development_a_harvest_and_a_start(pest_counts, tmp_path):
    free = [name for name in TRUTH if "warmth" not in name]
    guess = pest({name: TRUTH[name] * 1.2 for name in free})
    laws = dict.fromkeys(["eggs", "adults", ("larvae", "pupae")], sp.PoissonCounts())
    fit = sp.fit(*guess, pest_counts, free=free, observation=laws, starts=1, iterations=5)
    assert fit.converged
    for name, (low, high) in fit.intervals.items():
        error = (high - low) / 2 / 1.96
        assert abs(fit.estimates[name] - TRUTH[name]) < 4 * error < 0.5 * TRUTH[name]
    table = fit.filtered
    np.testing.assert_allclose(table["larvae + pupae"], table["larvae"] + table["pupae"])
    np.testing.assert_allclose(table[list(PEST.stages)].sum(axis=1), table["total"])
    again = sp.log_likelihood(fit.model, fit.start, pest_counts, observation=laws, dt=fit.dt)
    assert again == pytest.approx(fit.log_likelihood, abs=0.05)
    fit.save(tmp_path / "fit.json")
    loaded = sp.load_fit(tmp_path, model=PEST)
    assert (repr(loaded), loaded.dt, loaded.data.clock) == (repr(fit), fit.dt, CLOCK)
    np.testing.assert_equal(loaded.data.stages, pest_counts.stages)


@pytest.mark.parametrize("clock", ["days since 2020-04-04", "weeks since 2020-04-03"])
@pytest.mark.parametrize("driver", [WARMTH, sp.drivers.Resampled(WARMTH, 10)])
def test_counts_on_another_clock_are_refused(clock, driver):
    model = sp.StageModel(1, 0.1, lambda now: now.warmth, 2, drivers={"warmth": driver})
    problem = (model, sp.Start(adults=5), sp.Counts([1, 2], adults=[5, 5], clock=clock).between(1))
    message = f"driver warmth are {CLOCK}, but those of the counts are {clock}; read"
    with pytest.raises(sp.InputError, match=message):
        sp.log_likelihood(*problem, observation=sp.PoissonCounts())
    with pytest.raises(sp.InputError, match=message):
        sp.fit(*problem, free=["fertility"], observation=sp.PoissonCounts())


@pytest.mark.parametrize(
    ("stage", "laws", "message"),
    [
        ("larva", ["larva"], "'larva', which is not a stage.*'larvae'"),
        ("eggs + warmth", ["eggs + warmth"], "'warmth', which is not a stage"),
        ("eggs + larvae", ["eggs", "larvae"], r"no entry for 'eggs \+ larvae'"),
        ("eggs + larvae", ["eggs + larvae", ("larvae", "eggs")], "two entries"),
    ],
)
def test_counts_must_suit_the_model_and_the_laws(stage, laws, message):
    data, laws = sp.Counts([1], stages={stage: [3]}), dict.fromkeys(laws, sp.PoissonCounts())
    with pytest.raises(sp.InputError, match=message):
        sp.log_likelihood(PEST, FOUNDERS, data, observation=laws)


def test_a_stage_cannot_hide_a_column_of_the_filtered_sizes():
    model, start = sp.LifeCycle({"particles": sp.Stage(0.1)}), sp.Start(stages={"particles": 5})
    with pytest.raises(sp.InputError, match="'particles' is named like a column"):
        sp.fit(model, start, sp.Counts([1], total=[4]), free=["mortality"], **SEEN)
