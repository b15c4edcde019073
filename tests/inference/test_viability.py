import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import stochpop as sp
from stochpop.analysis.estimate import binomial_band
from stochpop.inference.viability import first_passage
from tests.cases import real_data

TIMES, COUNTS = np.array([0, 1, 2, 5, 6, 8.5, 9]), np.array([50, 44, 47, 31, 36, 28, 30.0])


def test_the_grizzlies_have_their_published_values():
    years, counts = np.loadtxt(real_data("grizzly.csv"), delimiter=",", skiprows=1, unpack=True)
    found = sp.count_viability(years, counts)
    assert (found.mu, *found.intervals["mu"]) == pytest.approx(
        (0.02134027, -0.01620969, 0.05889023)
    )
    published = (0.01305092, 0.008674359, 0.021844393)
    assert (found.sigma2, *found.intervals["sigma2"]) == pytest.approx(published)


def test_gaps_give_the_regression_through_the_origin():
    roots = np.sqrt(np.diff(TIMES))
    (slope,), (residual,), *_ = np.linalg.lstsq(roots[:, None], np.diff(np.log(COUNTS)) / roots)
    found = sp.count_viability(np.insert(TIMES, 3, 3), np.insert(COUNTS, 3, np.nan))
    assert (found.mu, found.sigma2) == pytest.approx((slope, residual / 5))
    reach = stats.t.ppf(0.975, 5) * np.sqrt(residual / 5 / 9)
    row = [slope, slope - reach, slope + reach]
    assert found.summary().set_index("parameter").loc["mu"].tolist() == pytest.approx(row)


@given(st.floats(-0.5, 0.5), st.floats(0.01, 1), st.floats(0.2, 4))
def test_first_passage_is_the_integral_of_its_density(mu, sigma2, distance):
    def density(time):
        return distance / time * stats.norm.pdf(distance + mu * time, scale=np.sqrt(sigma2 * time))

    expected = integrate.quad(density, 0, 10, points=[0.01, 0.1, 0.5, 1, 3])[0]
    assert first_passage(10.0, distance, mu, sigma2) == pytest.approx(expected, abs=1e-7)


def test_the_band_covers_the_true_risk():
    generator, times = np.random.default_rng(0), np.arange(20.0)
    truth, covered = first_passage(30.0, np.log(5), -0.02, 0.04), 0
    for _ in range(150):
        counts = np.exp(generator.normal(-0.02, 0.2, 20).cumsum())
        curve = sp.count_viability(times, counts).extinction([30], threshold=20, start=100)
        covered += curve.lower[0] <= truth <= curve.upper[0]
    assert covered >= stats.binom.ppf(1e-3, 150, 0.95)
    assert curve.upper[0] - curve.lower[0] < 1


def test_steady_counts_and_a_start_below_the_threshold_are_sensible():
    halving = sp.count_viability([0, 1, 2], [64, 32, 16])
    assert halving.extinction([0, 1.9, 2.1], threshold=4).probability.tolist() == [0, 0, 1]
    assert "already" in repr(halving.extinction([1], threshold=16))


@given(st.integers(2, 500), st.floats(1e-4, 1))
def test_the_binomial_band_never_covers_too_seldom(trials, chance):
    events = np.arange(trials + 1)
    lower, upper = binomial_band(events, trials)
    assert stats.binom.pmf(events, trials, chance) @ ((lower <= chance) & (chance <= upper)) >= 0.95


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([5, 0, 3], r"counts\[1\] = 0"),
        ([5, np.nan, 3], "3 or more"),
        ([5, 3], "not 3"),
        ("a", "list"),
    ],
)
def test_bad_counts_are_named(counts, message):
    with pytest.raises(sp.InputError, match=message):
        sp.count_viability([0, 1, 2], counts)


def test_counts_stand_for_both_columns():
    plain = sp.count_viability(TIMES, COUNTS)
    halves = np.divide(COUNTS, 2)
    for columns in ({"adults": COUNTS}, {"adults": halves, "juveniles": halves}):
        found = sp.count_viability(sp.Counts(TIMES, **columns))
        assert (found.mu, found.sigma2) == (plain.mu, plain.sigma2)
    with pytest.raises(sp.InputError, match=r"counts.split\(\)\['a'\]"):
        sp.count_viability(sp.Counts([0, 0], total=[1, 2], replicate=["a", "b"]))
    with pytest.raises(sp.InputError, match="times and counts"):
        sp.count_viability(TIMES)
