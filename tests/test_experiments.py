"""Each script in experiments/ runs, at a small size, and its answer meets an independent check."""

import io
import runpy
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import stochpop as sp
from tests import cases

pytestmark = [pytest.mark.heavy, pytest.mark.checks_steps]

_UNOPTIMISED = "jax_disable_most_optimizations"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a script from elsewhere, and gives its variables and what it `printed`."""

    def run(name, options, optimise=False):
        # Most of these runs are so small that optimising their code takes longer than running it.
        jax.config.update(_UNOPTIMISED, not optimise)
        script = str(cases.CHECKOUT / "experiments" / f"{name}.py")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [script, *options.split()])
        found = runpy.run_path(script, run_name="__main__")
        plt.close("all")
        figure = tmp_path / "results" / name / name
        assert figure.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
        assert figure.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
        return found | {"printed": capsys.readouterr().out}

    before = jax.config.values[_UNOPTIMISED]
    yield run
    jax.config.update(_UNOPTIMISED, before)


def test_catastrophes_of_the_same_strength_are_more_dangerous(run):
    found = run("nicholson", "--paths 600 --dt 0.5")
    variance = 0.2**2 * 365
    for each in found["runs"].values():
        noise = np.asarray(each.log_noise[:, -1], float)
        cases.assert_mean(noise, -variance / 2)
        cases.assert_mean((noise + variance / 2) ** 2, variance)
    rate = cases.euler_lotka(8.0, 0.02, 0.175, 15.0)[0] - 0.2**2 / 2
    assert found["printed"].count(f"{rate:.6f}") == 2
    assert found["risks"]["catastrophes"].lower[-1] > 3 * found["risks"]["Brownian noise"].upper[-1]


def growth_with_appended_noise(sigma, paths=400, dt=0.05, days=600):
    """Of dA = (P A(t − 15) − 0.175 A) dt + σ A dW, by a scheme that stochpop does not use."""
    random, delay = np.random.default_rng(0), round(15 / dt)
    adults, half = [np.ones(paths)] * (delay + 1), 0.6 * np.exp(-0.02 * 15) * dt / 2
    for _ in range(round(days / dt)):
        factor = np.exp(random.normal(-(0.175 + sigma**2 / 2) * dt, sigma * dt**0.5, paths))
        adults.append((adults[-1] + half * adults[-delay - 1]) * factor + half * adults[-delay])
    early, late = np.sum(adults[4 * delay : 5 * delay], 0), np.sum(adults[-delay:], 0)
    return np.log(late / early) / ((len(adults) - 5 * delay) * dt)


def test_appended_noise_bears_more_and_hides_the_risk(run):
    found = run("derived_or_appended", "--paths 1000 --points 2 --dt 0.5", optimise=True)
    derived, appended = found["critical"].values()
    rate = cases.euler_lotka(0.6, 0.02, 0.175, 15.0)[0]
    assert derived.value == pytest.approx(np.sqrt(2 * rate), rel=1e-6)
    below, above = (appended.value + side * 4 * appended.error for side in (-1, 1))
    assert growth_with_appended_noise(below).mean() > 0 > growth_with_appended_noise(above).mean()
    assert found["headline"]["derived"][1] > 100 * found["headline"]["appended"][2]


def test_the_reduction_is_the_full_equation(run):
    found = run("reduction", "--paths 16 --halvings 1")
    assert found["largest"]["Nicholson"] < 1e-12 < found["largest"]["cannibalism"] < 0.02
    np.testing.assert_allclose(list(found["orders"].values()), [1, 1, 2], atol=0.2)


def test_the_simulated_boundary_is_the_exact_one(run):
    found = run("persistence_map", "--paths 100 --points 4 --dt 0.5")
    growth = found["growth"]
    for sigma in found["sigmas"]:
        rates = [cases.euler_lotka(0.6, 0.02, each, 15.0)[0] for each in found["mortalities"]]
        row = growth.sel(sigma=sigma)
        assert np.all(abs(row.growth_rate + sigma**2 / 2 - rates) < 4 * row.growth_rate_error)
        on_boundary = cases.euler_lotka(0.6, 0.02, found["exact_boundary"](sigma), 15.0)[0]
        assert on_boundary == pytest.approx(sigma**2 / 2)
    assert "agree at 16 of 16 points" in found["printed"]


def test_cannibals_are_fewer_and_steadier(run):
    found = run("cannibalism", "--paths 400", optimise=True)
    sizes, swings = np.array(found["sizes"]), np.array(found["swings"])
    assert np.all(np.diff(sizes[:, 0]) < -4 * sizes[:-1, 1])
    assert np.all(swings[1:, 0] < swings[0, 0] - 4 * swings[0, 1])
    risks, controls = np.array(found["risks"]), np.array(found["control_risks"])
    assert np.all(risks[2:, 2] < controls[2:, 1])
    assert risks[-1, 1] > risks[0, 2]
    # The control is fair only if it does have the cannibals' mean.
    control = found["culture"](1e-3 * sizes[0, 0] / sizes[-1, 0], 0.0)
    adults = sp.simulate(control, sp.Start(60, 20), found["settled_days"], paths=400, dt=0.1).adults
    cases.assert_mean(adults.mean(1), sizes[-1, 0])


def test_migrants_add_what_the_renewal_equation_says(run):
    rows = run("migration", "--paths 100 --dt 1")["rows"]
    assert len(rows) == 9
    for last, exact in rows.values():
        assert abs(last["mean"] - exact) < 4 * last["mean_error"] < 0.1 * exact


def test_a_random_threshold_gives_the_exact_mean_and_not_the_misprint(run):
    found = run("random_threshold", "--paths 1000 --dt 0.05")
    births = np.asarray(found["run"].births)
    cases.assert_mean(births, found["exact"])
    assert found["exact"][0] == pytest.approx(50 * (np.exp(-1) - np.exp(-2)))  # the paper's (53)
    assert births[:, -1].mean() - found["misprinted"][-1] > 4 * found["table"].mean_error.iloc[-1]


def test_memory_moves_the_stability_and_not_the_mean(run):
    found = run("memory", "--paths 64 --dt 0.1")
    np.testing.assert_allclose(found["sizes"], found["exact_total"], rtol=1e-8)
    assert found["critical"] == pytest.approx(found["exact_critical"], rel=1e-3)
    means, errors = np.transpose(found["means"])
    np.testing.assert_array_less(np.abs(means - found["exact_mean"]), 4 * errors)
    assert found["swings"][-1][0] > 10 * found["swings"][0][0]


def test_counts_lead_to_a_risk_that_brackets_the_true_one(run):
    found = run("counts_to_risk", "--quick --paths 200")
    assert "simulated counts" in found["printed"]
    lower, upper = found["fit"].intervals["crowding"]
    assert 1e-3 < lower < 1 / 620 < upper
    risks = found["risks"]
    assert found["low"][-1] < risks["at the true values"].probability[-1] < found["high"][-1]
    # Two routes to one number: a draw for each path, and a run for each draw.
    averaged = risks["averaged over their uncertainty"].probability[-1]
    cases.assert_mean(np.array(found["curves"])[:, -1], averaged)


def test_a_script_prints_on_a_console_of_plain_ascii(run, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    with pytest.raises(SystemExit):
        run("nicholson", "--help")
    console.seek(0)
    assert "\\u03c3" in console.read()
