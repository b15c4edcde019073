import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import stochpop as sp
from stochpop.inference.mortality.deaths import as_deaths
from stochpop.inference.mortality.likelihood import Likelihood
from stochpop.models.laws import LAWS
from tests.cases import real_data

AGES = np.arange(20.0)
EXPOSURE = np.full(20, 2000.0)
TRUTHS = {
    "constant": {"rate": 0.1},
    "gompertz": {"a": 0.2, "b": -0.1},
    "makeham": {"a": 0.002, "b": 0.3, "c": 0.03},
    "siler": {"a1": 0.4, "b1": 0.9, "c": 0.03, "a2": 0.001, "b2": 0.3},
    "weibull": {"shape": 0.6, "scale": 12.0},
    "gamma_weibull": {"shape": 3.0, "scale": 8.0, "frailty": 1.5},
}
DEATHS = np.random.default_rng(0).poisson(EXPOSURE * 0.004 * np.exp(0.15 * AGES))
CRITICAL = stats.chi2.ppf(0.95, 1)


@pytest.fixture(scope="module")
def gompertz():
    return sp.fit_mortality("gompertz", AGES, DEATHS, EXPOSURE)


@pytest.mark.parametrize("name", TRUTHS)
@pytest.mark.parametrize("cohort", [False, True])
def test_expected_deaths_give_the_law_back(name, cohort):
    law = LAWS[name](**TRUTHS[name])
    if cohort:
        living = 1e5 * np.exp(-law.cumulative(np.arange(21.0)))
        fit = sp.fit_mortality(name, AGES, -np.diff(living), survivors=living[-1])
    else:
        fit = sp.fit_mortality(name, AGES, 10 * EXPOSURE * law(AGES + 0.5), 10 * EXPOSURE, widths=1)
    assert fit.estimates == pytest.approx(TRUTHS[name], rel=1e-6)
    assert fit.converged
    assert not fit.notes


def test_gompertz_is_poisson_regression(gompertz):
    design, coefficients = np.column_stack([AGES**0, AGES]), np.array([-5.0, 0.15])
    for _ in range(30):
        mean = EXPOSURE * np.exp(design @ coefficients)
        covariance = np.linalg.inv(design.T * mean @ design)
        coefficients += covariance @ design.T @ (DEATHS - mean)
    a, b = np.exp(coefficients[0]), coefficients[1]
    errors = np.sqrt(np.diag(covariance)) * [a, 1]
    assert gompertz.estimates == pytest.approx({"a": a, "b": b}, rel=1e-6)
    assert list(gompertz.errors.values()) == pytest.approx(errors, rel=1e-5)
    assert gompertz.log_likelihood == pytest.approx(stats.poisson.logpmf(DEATHS, mean).sum())
    row = [b, *gompertz.intervals["b"], errors[1]]
    assert gompertz.summary().set_index("parameter").loc["b"].tolist() == pytest.approx(
        row, rel=1e-5
    )
    assert gompertz.aic == pytest.approx(4 - 2 * gompertz.log_likelihood)
    for end in gompertz.intervals["b"]:  # given b, the best a is known
        shape = EXPOSURE * np.exp(end * AGES)
        profile = stats.poisson.logpmf(DEATHS, shape * DEATHS.sum() / shape.sum()).sum()
        assert 2 * (gompertz.log_likelihood - profile) == pytest.approx(CRITICAL, abs=5e-3)


def test_a_cohort_with_escapes_is_binomial():
    fit = sp.fit_mortality("constant", [10, 12, 14], [30, 15, 15], alive=[100, 60, 40])
    share = 60 / 200
    assert fit.estimates["rate"] == pytest.approx(-np.log(1 - share) / 2)
    error = np.sqrt(share / (1 - share) / 200) / 2
    assert fit.errors["rate"] == pytest.approx(error, rel=1e-5)
    assert fit.log_likelihood == pytest.approx(60 * np.log(share) + 140 * np.log(1 - share))


def test_ages_without_deaths_may_be_left_out():
    whole = sp.fit_mortality("constant", [0, 1, 2, 3, 4], [2, 3, 0, 0, 4], survivors=5)
    short = sp.fit_mortality("constant", [4, 0, 1], [4, 2, 3], survivors=5, widths=1)
    assert short.estimates == pytest.approx(whole.estimates)
    assert short.log_likelihood == pytest.approx(whole.log_likelihood)


def test_a_late_start_is_not_lost_in_rounding():
    law = LAWS["siler"](a1=1e15, b1=5.0, c=0.01, a2=0.0, b2=0.0)
    risk = Likelihood(as_deaths([7, 8], [1, 1], None, 1, None, None)).risk(law)
    np.testing.assert_allclose(risk, [integrate.quad(law, age, age + 1)[0] for age in (7, 8)])


def test_piecewise_rates_are_deaths_over_exposure():
    fit = sp.fit_mortality("piecewise", [0, 1, 2, 3], [3, 5, 0, 0], [10, 10, 5, 5], breaks=[2])
    assert fit.law.values == pytest.approx([0.4, 0])
    assert fit.intervals["values[1]"] == pytest.approx((0, CRITICAL / 2 / 10), rel=1e-3)


def test_a_bound_is_named():
    deaths = EXPOSURE * (0.004 * np.exp(0.15 * AGES) - 0.001)
    fit = sp.fit_mortality("makeham", AGES, deaths, EXPOSURE)
    assert fit.estimates["c"] == fit.intervals["c"][0] == 0 < fit.intervals["c"][1]
    assert np.isnan(fit.errors["c"])
    assert "c is on its bound" in repr(fit)


def test_what_the_data_cannot_tell_is_named():
    with pytest.warns(sp.StochpopWarning, match="Not identified: the data leave a, b "):
        fit = sp.fit_mortality("makeham", AGES, 0.02 * EXPOSURE, EXPOSURE)
    assert fit.intervals["b"] == (-np.inf, np.inf)
    assert fit.intervals["c"][0] == 0  # with b = 0, a can stand in for it
    np.testing.assert_allclose(fit(AGES), 0.02, rtol=1e-3)


def test_overdispersion_widens_the_intervals(gompertz):
    """Counting every life 9 times adds no information."""
    fit = sp.fit_mortality("gompertz", AGES, 9 * DEATHS, 9 * EXPOSURE)
    mean = EXPOSURE * gompertz(AGES)
    pearson = np.sum((DEATHS - mean) ** 2 / mean) / 18
    assert (gompertz.dispersion, fit.dispersion) == pytest.approx((1, 9 * pearson))
    assert "Overdispersed" in repr(fit)
    fixed = sp.fit_mortality("gompertz", AGES, 9 * DEATHS, 9 * EXPOSURE, dispersion=9)
    assert fixed.intervals["b"] == pytest.approx(gompertz.intervals["b"], rel=1e-4)
    assert fixed.errors == pytest.approx(gompertz.errors, rel=1e-4)


@settings(max_examples=8)
@given(st.floats(-4, 6), st.permutations(range(20)))
def test_neither_units_nor_order_matter(gompertz, power, order):
    unit = 10**power
    fit = sp.fit_mortality("gompertz", unit * AGES[order], DEATHS[order], unit * EXPOSURE)
    for name, value in gompertz.estimates.items():
        assert unit * fit.estimates[name] == pytest.approx(value, rel=1e-5)
        assert unit * np.array(fit.intervals[name]) == pytest.approx(gompertz.intervals[name], 1e-3)


def test_a_range_of_ages_may_be_open(gompertz):
    assert gompertz.data.between(last=1).ages.tolist() == [0, 1]
    assert gompertz.data.between(18).deaths.tolist() == DEATHS[18:].tolist()
    with pytest.raises(sp.InputError, match="ages run from 0 to 19"):
        gompertz.data.between(20)


def test_a_fit_is_a_models_mortality(gompertz):
    model = sp.AgeModel(fertility=0.1, mortality=gompertz, max_age=30)
    assert model.mortality is gompertz.law
    assert sp.parameters(model) == {"fertility": 0.1, **gompertz.estimates}


def test_the_figure_shows_the_data_and_the_law(gompertz):
    ax = sp.plots.mortality_fit(gompertz, ax=plt.Figure().subplots())
    points, curve = ax.lines
    np.testing.assert_allclose(points.get_ydata(), DEATHS / EXPOSURE)
    np.testing.assert_allclose(curve.get_ydata(), gompertz(curve.get_xdata()))
    cohort = sp.fit_mortality("constant", [0, 2, 4], [5, 0, 5], survivors=0)
    ax = sp.plots.mortality_fit(cohort, ax=plt.Figure().subplots())
    assert ax.lines[0].get_ydata() == pytest.approx([np.log(2) / 2])
    with pytest.raises(sp.InputError, match="different data"):
        sp.plots.mortality_fit(gompertz, cohort)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"law": "gomperts"}, "did you mean 'gompertz'"),
        ({"law": "weibull"}, "widths=1"),
        ({"law": "siler"}, "5 parameters"),
        ({"law": "piecewise"}, "breaks"),
        ({"law": "piecewise", "breaks": [9]}, "no age lies from 9"),
        ({"exposure": None}, "exactly one of"),
        ({"deaths": [1, -1, 1]}, r"deaths\[1\] = -1"),
        ({"deaths": [1, np.nan, 1]}, r"deaths\[1\] = nan"),
        ({"deaths": [0, 0, 0]}, "nothing to fit"),
        ({"exposure": [9, 0, 9]}, r"exposure\[1\] = 0"),
        ({"exposure": [9, 9]}, "2 values, not 3"),
        ({"exposure": None, "alive": [9, 1, 9]}, r"alive\[1\] = 1"),
        ({"exposure": None, "survivors": 0, "ages": [0, 1, 5]}, "widths='next'"),
        ({"exposure": None, "survivors": 0, "widths": 2}, "runs past"),
    ],
)
def test_bad_input_is_refused(changes, message):
    good = {"law": "gompertz", "ages": [0, 1, 2], "deaths": [1, 2, 3], "exposure": [9, 9, 9]}
    with pytest.raises(sp.InputError, match=message):
        sp.fit_mortality(**good | changes)


def test_makeham_for_swedish_men():
    men = sp.read_deaths(real_data("sweden_2019.csv"), exposure="exposure", where={"sex": "men"})
    men = men.between(30, 95)
    fit = sp.fit_mortality("makeham", men.ages, men.deaths, men.exposure)
    assert fit.estimates == pytest.approx({"a": 3.34627e-6, "b": 0.120497, "c": 5.29499e-4}, 1e-5)


def test_medflies():
    flies = sp.read_deaths(real_data("medfly.csv"), age="day", alive="alive_at_start")
    published = [3.08, 21.12, 0.41]

    def survivors(age, shape, scale, frailty):
        return (1 + frailty * (age / scale) ** shape) ** (-1 / frailty)

    def loss(values):
        shares = survivors(flies.ages, *values) - survivors(flies.ages + 1, *values)
        return -flies.deaths @ np.log(shares)

    direct = optimize.minimize(loss, published, method="Nelder-Mead", options={"xatol": 1e-7})
    fit = sp.fit_mortality("gamma_weibull", flies)
    assert list(fit.estimates.values()) == pytest.approx(direct.x, rel=1e-5)
    assert fit.log_likelihood == pytest.approx(-direct.fun, abs=1e-3)
    assert list(fit.estimates.values()) == pytest.approx(published, rel=2e-3)
    # The published fit puts each death at noon. A narrow class there has that density as its limit.
    noon = np.where(flies.ages > 0, flies.ages + 0.5, 0)
    fit = sp.fit_mortality(
        "gamma_weibull", noon, flies.deaths, survivors=0, widths=1e-4, dispersion=1
    )
    assert np.round(list(fit.estimates.values()), 2).tolist() == published


def test_silers_intervals_end_where_another_optimiser_says():
    def hazard(a1, b1, c, a2, b2):
        return a1 * np.exp(-b1 * AGES) + c + a2 * np.exp(b2 * AGES)

    deaths = np.random.default_rng(1).poisson(EXPOSURE * hazard(**TRUTHS["siler"]))
    fit = sp.fit_mortality("siler", AGES, deaths, EXPOSURE, dispersion=1)

    def deviance(others, index, end):
        mean = EXPOSURE * hazard(*np.insert(np.exp(others), index, end))
        return 2 * (fit.log_likelihood - stats.poisson.logpmf(deaths, mean).sum())

    for index, ends in enumerate(fit.intervals.values()):
        start = np.delete(np.log(list(fit.estimates.values())), index)
        for end in ends:
            profile = optimize.minimize(deviance, start, (index, end), method="Nelder-Mead")
            assert profile.fun == pytest.approx(CRITICAL, abs=0.01)
