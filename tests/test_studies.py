"""The gallery's experiment files run without a warning, and meet an independent check."""

import numpy as np
import pytest

import stochpop as sp
from stochpop.cli.main import main
from tests import cases

pytestmark = pytest.mark.heavy


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name, *changes):
        file = cases.CHECKOUT / "experiments" / f"{name}.toml"
        options = ["--out", str(tmp_path), "--quiet", *(f"--set={each}" for each in changes)]
        assert main(["run", str(file), *options]) == 0
        return sp.load_results(tmp_path)

    monkeypatch.setattr("stochpop.io.results._images", lambda *_: ())
    return run


def by_cohorts(timed, start, rates, until, dt, harvest=None):
    """The last sizes, by following each step's cohort. Two steps cancel the error of first order.

    `timed` has each timed stage's duration and successor, and `rates(sizes)` gives each stage's
    rate of loss and its inflow. A `harvest` is a stage and its share, taken in mid-year.
    """

    def follow(dt):
        cohorts = {name: np.array([size], float) for name, size in start.items()}
        cohorts |= {name: np.zeros(round(timed[name][0] / dt)) for name in timed}
        landed = 0.0
        for step in range(round(until / dt)):
            if harvest and step % round(1 / dt) == round(0.5 / dt):
                landed += harvest[1] * cohorts[harvest[0]].sum()
                cohorts[harvest[0]] *= 1 - harvest[1]
            flows = rates({name: each.sum() for name, each in cohorts.items()})
            entering = {name: inflow * dt for name, (_, inflow) in flows.items()}
            cohorts = {name: each * np.exp(-flows[name][0] * dt) for name, each in cohorts.items()}
            for name, (_, successor) in timed.items():
                entering[successor] += cohorts[name][-1]
                cohorts[name] = np.append(0, cohorts[name][:-1])
            for name, each in cohorts.items():
                each[0] += entering[name]
        return {"harvested": landed} | {name: each.sum() for name, each in cohorts.items()}

    coarse, fine = follow(dt), follow(dt / 2)
    return {name: 2 * fine[name] - coarse[name] for name in fine}


def test_cannibals_of_three_classes(run):
    def rates(n):
        eaten = 0.01 + 2e-3 * n["larvae"] + 2e-4 * n["adults"]
        return {"eggs": (eaten, 4 * n["adults"]), "larvae": (0.02, 0), "adults": (0.05, 0)}

    timed = {"eggs": (4, "larvae"), "larvae": (25, "adults")}
    expected = by_cohorts(timed, {"adults": 50}, rates, 300, 0.02)
    found = run("three_classes", "sigma=0", "paths=1").isel(time=-1, path=0)
    for name in ("eggs", "larvae", "adults"):
        assert found[name] == pytest.approx(expected[name], rel=0.01)


def test_a_reserve_pays_only_where_the_fishing_is_hard(run):
    def landed(closed, share):
        def rates(n):
            larvae = 2 * (n["in"] + n["out"])
            leaving, coming = 0.1 * (1 - closed), 0.1 * closed
            return {
                "young in": (0.4 + 2e-4 * n["young in"] / closed, closed * larvae),
                "young out": (0.4 + 2e-4 * n["young out"] / (1 - closed), (1 - closed) * larvae),
                "in": (0.2 + leaving, coming * n["out"]),
                "out": (0.2 + coming, leaving * n["in"]),
            }

        timed = {"young in": (3, "in"), "young out": (3, "out")}
        return by_cohorts(timed, {"in": 0, "out": 500}, rates, 60, 0.02, ("out", share))

    grid = {"closed": [0.05, 0.45], "share": [0.1, 0.6]}
    changes = [f"sweep.grid.{name}={values}" for name, values in grid.items()]
    found = run("marine_reserve", "sigma=0", "paths=1", *changes).harvested_mean.values[..., -1]
    expected = [[landed(c, share)["harvested"] for share in grid["share"]] for c in grid["closed"]]
    np.testing.assert_allclose(found, expected, rtol=0.005)
    assert found[0, 0] > found[1, 0]
    assert found[0, 1] < found[1, 1]


def test_predators_and_prey(run):
    """The reference comes from cumulative inflows, in float64 with extrapolated steps."""
    expected = {
        "young_prey": [577.5318, 589.8028, 561.0081, 561.3056, 561.9022],
        "prey": [384.1242, 788.0102, 815.7593, 820.1479, 826.9706],
        "young_predators": [5.867462, 6.562988, 5.859744, 5.100885, 3.881154],
        "predators": [8.612865, 8.298208, 8.036678, 6.993083, 5.316302],
    }
    found = run("predators", "sigma=0", "paths=1", "conversion=0.1")
    found = found.sel(time=[5, 10, 20, 40, 80], path=0)
    for name, sizes in expected.items():
        np.testing.assert_allclose(found[name], sizes, atol=2e-3 * max(sizes))


def test_commensals_invade_at_the_exact_rate(run):
    """Each species' stages share their mortality, so a rate is linear in the mean of the hosts."""
    found = run("commensals", "sweep.grid.sigma=[0.1, 0.5]")
    hosts = (cases.euler_lotka(0.8, 0.1, 0.1, 3.0)[0] - found.sigma**2 / 2) / 2e-4
    exact = cases.euler_lotka(0.75, 0.0, 0.0, 2.0)[0] - 0.45 + 1e-4 * hosts
    assert (abs(found.growth_rate - exact) < 4 * found.growth_rate_error + 2e-4).all()
    assert found.growth_rate_lower[0] > 0 > found.growth_rate_upper[1]


def test_a_delay_that_follows_the_temperature(run):
    adults = run("seasonal_delay").adults.sel(time=[365, 730, 2190], path=0)
    np.testing.assert_allclose(adults, [0.558, 36.979, 51.198], rtol=0.005)
