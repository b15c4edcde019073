"""`stochpop run`, its experiment files and its results."""

import errno
import json
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from matplotlib import image

import stochpop as sp
from stochpop.cli.main import main
from tests import cases

SHIPPED = (cases.CHECKOUT / "experiments/nicholson.toml").read_text()
SMALL = SHIPPED.replace("paths = 10000", "paths = 200").replace("stop = 300", "stop = 30")
FILES = ["fan_chart.pdf", "fan_chart.png", "results.nc", "summary.csv"]


@pytest.fixture
def run(tmp_path, capsys):
    def run(text=SMALL, *options, encoding="utf-8"):
        (tmp_path / "experiment.toml").write_text(text, encoding=encoding)
        status = main(
            ["run", str(tmp_path / "experiment.toml"), "--out", str(tmp_path / "out"), *options]
        )
        return status, *capsys.readouterr()

    return run


def listing(tmp_path):
    return {file.name: file.read_bytes() for file in sorted((tmp_path / "out").iterdir())}


def test_results_are_those_of_the_library_and_load_back(run, tmp_path):
    status, output, errors = run(SMALL.replace("\n", "\r\n"), "--json", encoding="utf-8-sig")
    assert status == 0
    assert "100%" in errors
    assert list(listing(tmp_path)) == FILES

    expected = sp.simulate(
        cases.nicholson(sp.Brownian(0.1)), cases.NICHOLSON_START, range(31), paths=200
    )
    results = sp.load_results(tmp_path / "out")
    np.testing.assert_array_equal(results.adults, expected.adults)
    assert (results.attrs["experiment"], results.seed, results.format_version) == (SMALL, 0, 1)
    assert json.loads(results.versions)["stochpop"] == sp.__version__

    final = expected.adults[:, -1].astype(float)
    row = pd.read_csv(tmp_path / "out/summary.csv").query("quantity == 'adults'").iloc[-1]
    assert row["q975"] == pytest.approx(np.quantile(final, 0.975))
    assert row["mean_error"] == pytest.approx(final.std(ddof=1) / np.sqrt(200))
    assert json.loads(output)["final"]["adults"]["mean"] == pytest.approx(final.mean())
    assert image.imread(tmp_path / "out/fan_chart.png").std() > 0.05


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "fecundity",
            "fecundty",
            "model.fecundty = 8.0 is not a known key; did you mean 'fecundity'",
        ),
        ("paths =", "path =", "path = 200 is not a known key; did you mean 'paths'"),
        ("crowding = 1e-3", "", "model.crowding is missing"),
        ("0.175", "-0.175", "adult_mortality = -0.175 is not valid"),
        ("sigma = 0.1", "sigma = nan", "in noise[0], sigma = nan is not valid"),
        ('"brownian"\nsigma = 0.1', '"poisson"\nrate = 1\njump = -1', "jump = -1 is not valid"),
        ("{ start = 0, stop = 30, step = 1 }", "[0, 2, 1]", "times[2] = 1 does not come after 2"),
        ("start = 0", "start = -5", "times[0] = -5 is before the start"),
        ("8.0", "\"__import__('os').getpid()\"", "has the character"),
        ('"nicholson"', '"os.system"', "model.kind = 'os.system' is not known"),
        ("0.175", '{ kind = "gompertz", a = 1, b = 1 }', "only in an AgeModel"),
        ("0.175", '{ kind = "linear", base = 1, age = 1 }', "this model has no now.age"),
        ("format = 1", "format = 2", "format = 2 is newer"),
        ("[start]", "[start", "not valid TOML"),
        ("[start]", '[output]\nplot = "adult"\n[start]', "did you mean 'adults'"),
        ("[start]", "[output]\nages = [1]\n[start]", "use an AgeModel"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(run, tmp_path, old, new, message):
    status, output, errors = run(SMALL.replace(old, new))
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors
    assert not (tmp_path / "out").exists()


def test_results_are_replaced_only_when_asked_and_only_when_whole(run, tmp_path, monkeypatch):
    run()
    (tmp_path / "out/notes.txt").write_text("mine")
    before, other = listing(tmp_path), SMALL.replace("seed = 0", "seed = 1")

    status, output, _ = run(other, "--json")
    assert status == 2
    assert "--overwrite" in json.loads(output)["error"]

    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full_disk)
        status, _, errors = run(other, "--overwrite", "--quiet")
    assert (status, errors.count("\n")) == (1, 1)
    assert listing(tmp_path) == before

    assert run(other, "--overwrite")[0] == 0
    assert sp.load_results(tmp_path / "out").seed == 1
    assert listing(tmp_path)["notes.txt"] == b"mine"


def test_damaged_and_newer_results_are_refused(run, tmp_path):
    run()
    file = tmp_path / "out/results.nc"
    with h5py.File(file, "r+") as results:
        results.attrs["format_version"] = 99
    with pytest.raises(sp.InputError, match="format = 99 is newer"):
        sp.load_results(file)
    file.write_bytes(file.read_bytes()[:5000])
    with pytest.raises(sp.InputError, match="damaged"):
        sp.load_results(file)


@pytest.mark.heavy
def test_an_age_experiment_keeps_its_densities_and_groups(run, tmp_path):
    text = (cases.CHECKOUT / "experiments/migration.toml").read_text()
    assert run(text.replace("paths = 500", "paths = 4"))[0] == 0
    assert (
        list(listing(tmp_path))
        == [f"age_{name}.{end}" for name in ("profile", "time") for end in ("pdf", "png")] + FILES
    )
    results = sp.load_results(tmp_path / "out")
    children = results.density.sel(age=slice(0, 15)).integrate("age")
    np.testing.assert_allclose(children, results.groups.sel(group="children"), rtol=0.005)
    assert not results.migrants.sel(time=10).any()
    assert results.migrants.sel(time=30).min() > 2000


def test_formulas_in_a_file_are_the_rates_that_they_name(tmp_path):
    (tmp_path / "rates.toml").write_text("""
        times = [1]
        start = { adults = 10 }
        [model]
        kind = "stage"
        maturation = 0
        adult_mortality = 0
        juvenile_mortality = 0
        [model.fertility]
        kind = "product"
        of = [
            { kind = "seasonal", mean = 2, amplitude = 0.5, period = 8, peak = 3 },
            { kind = "sum", of = [
                { kind = "log_linear", base = 1, adults = -0.1 },
                { kind = "window", value = 3, to_time = 1 },
            ] },
        ]
    """)
    experiment = sp.read_experiment(tmp_path / "rates.toml")
    births = sp.simulate(experiment.model, experiment.start, [0], dt=0.01).births[0, 0]
    assert births == pytest.approx(10 * (2 + np.cos(0.75 * np.pi)) * (np.exp(-1) + 3))


def test_importing_changes_no_global_setting_and_help_needs_no_jax():
    script = """
import sys, stochpop.cli.main
assert "jax" not in sys.modules
import jax, matplotlib, stochpop as sp
before = dict(jax.config.values), matplotlib.rcParams.copy()
for module in (sp, sp.plots):
    for name in module.__all__:
        getattr(module, name)
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert dict(dict.items(before[1])) == dict(dict.items(matplotlib.rcParams))
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=cases.CHECKOUT, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()
