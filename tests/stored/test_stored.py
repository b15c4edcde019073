"""What earlier releases wrote opens whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import stochpop as sp
from stochpop.ensemble.parallel.journal import Journal
from tests.cli.processes import results_here

FIRST = Path(__file__).parent / "1"


def test_results_and_saved_paths_are_what_their_experiment_gives():
    results, it = sp.load_results(FIRST), sp.read_experiment(FIRST / "ages.toml")
    assert (results.attrs["experiment"], results.attrs["seed"]) == (it.text, 5)
    groups = {"young": (0, 1), "old": (1, np.inf)}
    run = sp.simulate(
        it.model, it.start, it.times, ages=[0.5, 1.5], age_groups=groups, **it.settings
    )
    saved = sp.load_paths(FIRST).to_xarray()
    for name, values in run.to_xarray().data_vars.items():
        np.testing.assert_allclose(saved[name], values, rtol=1e-5, atol=1e-6)
        assert saved[name].equals(results[name])
    np.testing.assert_allclose(results.density_mean, run.density.mean(0), rtol=1e-5)


def test_a_fit_keeps_its_model_and_its_intervals():
    fit = sp.load_fit(FIRST / "fit.json")
    assert fit.estimates == pytest.approx(json.loads((FIRST / "fit.json").read_text())["estimates"])
    assert fit.intervals["adult_mortality"] == pytest.approx((0.1535738, 0.2082746))
    assert fit.log_likelihood == pytest.approx(-85.944648)
    assert fit.model.noise.terms[1].jump.low == -0.3
    assert len(fit.data.times) == len(fit.filtered) == 12


@pytest.mark.parametrize("name", ["statistics", "paths", "risk", "rare", "sweep"])
def test_a_checkpoint_continues(name, tmp_path, monkeypatch):
    monkeypatch.setattr("stochpop.io.results._images", lambda *_: ())
    text, folder = (FIRST / f"{name}.toml").read_text(), tmp_path / "continued"
    batches, note = [], Journal.note
    monkeypatch.setattr(Journal, "note", lambda *all_: batches.append(note(*all_)))
    expected, whole = results_here(tmp_path / "whole", text), len(batches)

    folder.mkdir()
    shutil.copy(FIRST / f"{name}.checkpoint", folder / "checkpoint.bin")
    found = results_here(folder, text)
    assert len(batches) - whole < whole
    # Splitting magnifies rounding, so on another machine its replicates are other samples.
    reach = 2 * (expected.upper - expected.lower).max().item() if name == "rare" else 0
    for variable in ["probability"] if "extinction" in text else expected.data_vars:
        np.testing.assert_allclose(
            found[variable], expected[variable], 1e-3, reach + 1e-4, err_msg=variable
        )
