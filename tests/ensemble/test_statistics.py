"""Statistics of kept paths and of running ones, and the tallies and bins behind them."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stochpop as sp
from stochpop.core.folders import claimed
from stochpop.ensemble.bins import BINS, SAMPLE, Bins
from stochpop.ensemble.estimators import QUANTILES, estimate_exactly
from stochpop.ensemble.parallel.packing import pack, unpack
from stochpop.ensemble.parallel.tallies import Extremes, Histogram, Moments, Rows, Sum
from tests import cases

ONE = sp.Start(adults=1)
TIMES = [0, 1, 4]
PATHS = 70_001
PLACES = jax.jit(Bins.places)


@pytest.fixture
def running(monkeypatch):
    monkeypatch.setattr("stochpop.ensemble.summarise._MOST_KEPT", 0)


def geometric(sigma, start=1.0, **options):
    model, start = cases.only_noise(sp.Brownian(sigma)), sp.Start(adults=start)
    return model, start, TIMES, {"paths": PATHS, "dt": 1} | options


def assert_within_tolerance(found, exact):
    """`exact` is from sorting all paths."""
    for name in found.data_vars:
        quantity, _, statistic = name.partition("_")
        if statistic in ("mean", "variance", "mean_error", "variance_error"):
            np.testing.assert_allclose(found[name], exact[name], rtol=2e-5, err_msg=name)
        elif statistic in QUANTILES:
            bound = found[f"{quantity}_quantile_tolerance"] * found[name]
            assert (abs(found[name] - exact[name]) <= bound * (1 + 1e-9)).all(), name


@pytest.mark.parametrize("name", ["mean", "variance", *QUANTILES])
def test_standard_errors_match_the_spread_of_repeats(name):
    samples = np.random.default_rng(0).lognormal(0, 0.5, (4000, 800))
    found = estimate_exactly({"size": samples}, QUANTILES)
    # The spread of the repeats is itself known to 1 / sqrt(2 × 800), or 2.5%.
    assert found[f"{name}_error"].mean() == pytest.approx(found[name].std(), rel=0.1)


def test_errors_that_too_few_paths_cannot_give_are_left_blank():
    found = estimate_exactly({"size": np.arange(20.0)[:, None]}, QUANTILES)
    assert found["median"] == 9.5
    assert found["median_error"] > 0
    assert np.isnan(found["q975_error"])


def test_running_statistics_follow_the_log_normal_law(running):
    *problem, options = geometric(0.3)
    statistics = sp.summarise(*problem, **options, quantiles=[0.001])
    found, law = statistics.to_xarray().sel(time=4), stats.lognorm(0.6, scale=np.exp(-0.18))
    expected = {"mean": 1, "variance": law.var(), "q001": law.ppf(0.001)}
    for name, value in (expected | {key: law.ppf(it) for key, it in QUANTILES.items()}).items():
        assert abs(found[f"adults_{name}"] - value) < 4 * found[f"adults_{name}_error"]
    assert "70,001 paths at 3 times" in repr(statistics)
    first = sp.plots.fan_chart(statistics, "adults").lines[-1].get_ydata()
    np.testing.assert_array_equal(first, sp.simulate(*problem, **options).adults[0])


@pytest.mark.parametrize(
    ("sigma", "start"),
    [(0.3, 1.0), (1e-5, 1e6), (2.5, 1e20), (0.3, 1e-25), (0.3, 0.0)],
    ids=["plain", "narrow and far from 0", "wide and huge", "tiny", "nobody"],
)
def test_running_statistics_are_those_of_all_paths_to_their_tolerance(sigma, start, running):
    *problem, options = geometric(sigma, start)
    found = sp.summarise(*problem, **options).to_xarray()
    paths = sp.simulate(*problem, **options)
    assert_within_tolerance(found, paths._statistics().to_xarray())
    exact = paths.adults.astype(float)
    np.testing.assert_allclose(found.adults_mean, exact.mean(0), rtol=1e-7)
    np.testing.assert_allclose(found.adults_variance, exact.var(0, ddof=1), rtol=1e-5)
    # The sample's logarithms span 7 deviations, and 512 runs at most three times that.
    assert found.adults_quantile_tolerance.max() <= np.expm1(3 * 7 * 2 * sigma / 512 / np.log(2))


def test_classes_in_float64_and_a_list_in_order(running):
    mortality = sp.PerPath(np.linspace(0, 3, 3000))
    problem = sp.ClassModel([0, 2], mortality, [0.5]), sp.Start(classes=[10, 5]), [2]
    options = {"paths": 3000, "dt": 0.1, "dtype": "float64"}
    found, paths = sp.summarise(*problem, **options), sp.simulate(*problem, **options)
    assert_within_tolerance(found.to_xarray(), paths._statistics().to_xarray())
    # The logarithms span 6. Bins placed by the first paths alone would miss most of that.
    assert found.to_xarray().classes_quantile_tolerance.max() < 3 * 6 / 512 / np.log(2)
    assert found.summary("class_1")["mean"][0] == pytest.approx(paths.classes[..., 1].mean(), 1e-12)


def test_a_failure_far_into_a_running_ensemble_names_its_path(running):
    model = sp.StageModel(sp.PerPath(np.where(np.arange(PATHS) == 60_000, 99, 0.3)), 0, 0, 0)
    with pytest.raises(sp.SimulationError, match=r"path 60000 .* in its batch failed"):
        sp.summarise(model, ONE, TIMES, paths=PATHS, dt=1)


def test_what_cannot_fit_is_refused_before_compiling():
    with cases.compilations() as compiled:
        with pytest.raises(sp.InputError, match=r"6\.04 TB of memory, .* sp\.summarise .* save_to"):
            sp.simulate(cases.linear(), ONE, np.arange(301), paths=10**9)
        with pytest.raises(sp.InputError, match=r"the quantiles of 5,000,000 outputs .* fewer"):
            sp.summarise(cases.linear(), ONE, np.arange(10**6), paths=10**6)
        with pytest.raises(sp.InputError, match=r"chunk_size = 1,000,000,000 would take"):
            sp.summarise(cases.linear(), ONE, np.arange(301), paths=10**9, chunk_size=10**9)
    assert not compiled


@given(st.integers(0, 2**32), st.floats(-100, 100), st.lists(st.integers(1, 59), max_size=5))
def test_moments_merge_to_those_of_the_whole(seed, power, cuts):
    values = np.random.default_rng(seed).lognormal(size=60)
    pieces = np.split(values * 10**power, sorted(set(cuts)))
    merged = functools.reduce(Moments.merged, map(Moments.of, pieces))
    assert merged.mean / 10**power == pytest.approx(values.mean(), rel=1e-12)
    assert merged.deviation / 10**power == pytest.approx(values.std(ddof=1), rel=1e-12)
    kurtosis = stats.kurtosis(values, fisher=False)
    assert merged.relative_variance_error**2 == pytest.approx((kurtosis - 57 / 59) / 60, rel=1e-9)


@given(st.integers(0, 2**32), st.sampled_from([1e-7, 1e-3, 1, 30]), st.sampled_from("fd"))
def test_every_value_lies_within_the_ends_of_its_bin(seed, spread, dtype):
    random = np.random.default_rng(seed)
    logs = random.uniform(-50, 50) + spread * random.normal(size=(1, SAMPLE))
    sample = np.exp(logs.clip(-85, 85)).astype(dtype)
    values = np.r_[sample[0, :60], 0, 1e-37, 3e38, sample.max()].astype(dtype)[None]
    with jax.enable_x64(True):
        bins = Bins.over(Extremes(sample.min(1), sample.max(1)))
        bins = bins.divided(np.bincount(PLACES(bins, sample)[0], minlength=BINS)[None])
        places = np.asarray(PLACES(bins, np.resize(values, sample.shape)))[:, : values.size]
    low, high = Bins(*(np.repeat(each, values.size, 0) for each in bins)).ends(places.T)
    assert ((low <= values.T) & (high >= values.T)).all()
    assert places.max() < BINS


def test_tallies_survive_packing():
    numbers = np.array([3, -2, 3])
    tally = {
        "a|b": Sum(numbers),
        "rows": Rows((numbers[:1], numbers[1:])),
        "seen": Histogram.of(numbers[:1]).merged(Histogram.of(numbers[1:])),
        "moments": Moments.of(numbers),
    }
    about, found = unpack(pack({"done": 3}, {"0/1": tally, "empty": {}}))
    assert (about, found["empty"]) == ({"done": 3}, {})
    found = found["0/1"]
    assert found["a|b"].value.tolist() == found["rows"].value.tolist() == [3, -2, 3]
    assert (found["seen"].first, found["seen"].counts.tolist()) == (-2, [1, 0, 0, 0, 0, 2])
    assert found["moments"].mean == pytest.approx(4 / 3)


def test_paths_stream_to_disk_and_open_again(tmp_path):
    *problem, options = geometric(0.3)
    saved, folder = sp.simulate(*problem, **options, save_to=tmp_path / "it"), tmp_path / "it"
    assert saved.to_xarray().equals(sp.simulate(*problem, **options).to_xarray())
    assert isinstance(sp.load_paths(folder).adults, np.memmap)
    assert "on disk" in repr(saved)
    with pytest.raises(sp.InputError, match="not an empty folder"):
        sp.simulate(*problem, **options, save_to=folder)
    with pytest.raises(sp.InputError, match=r"would take 80 TB in .* is free"):
        sp.simulate(*problem[:2], np.arange(1000), paths=4 * 10**9, save_to=tmp_path / "huge")
    with claimed(tmp_path / "busy"), pytest.raises(sp.InputError, match="another run is writing"):
        sp.simulate(*problem, **options, save_to=tmp_path / "busy")
    del saved
    (folder / "adults.npy").write_bytes((folder / "adults.npy").read_bytes()[:-4])
    with pytest.raises(sp.InputError, match=r"adults\.npy is missing or damaged"):
        sp.load_paths(folder)


def test_pooled_groups_keep_their_means(monkeypatch):
    model = sp.StageModel(0.3, 0, lambda now: now.adults / 300, 0, noise=sp.Brownian(0.3))
    start = sp.Start(adults=100)
    whole = sp.long_run(model, start, 200, paths=512)
    monkeypatch.setattr("stochpop.analysis.groups._LARGEST_GROUP", 8)
    pooled = sp.long_run(model, start, 200, paths=512)
    assert pooled.mean.value == pytest.approx(whole.mean.value, rel=1e-6)
    assert pooled.quantile(0.1).value == pytest.approx(whole.quantile(0.1).value, rel=1e-4)
    # Each of the two errors comes from 32 groups, and so is known to 13%.
    assert pooled.mean.error == pytest.approx(whole.mean.error, rel=0.6)
