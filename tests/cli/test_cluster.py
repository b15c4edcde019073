"""Two real processes on loopback."""

import contextlib
import json
import socket

import numpy as np
import pytest

import stochpop as sp
from stochpop.cli.main import main
from tests.cases import only_noise
from tests.cli.processes import (
    ENSEMBLE,
    MANAGED,
    PATIENCE,
    RISK,
    arguments,
    paths_done,
    results_here,
    started,
    wait_until,
)


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


@contextlib.contextmanager
def pair(command, cache, second=()):
    joining = ["--coordinator", f"127.0.0.1:{free_port()}", "--processes", "2", "--process"]
    with (
        started([*command, *joining, "0"], cache) as one,
        started([*command, *joining, "1", *second], cache) as other,
    ):
        yield one, other


@contextlib.contextmanager
def pair_under_slurm(command, cache):
    """The variables that `srun` sets."""
    port = free_port()
    step = {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
    step |= {"SLURM_STEP_NUM_TASKS": "2", "JAX_COORDINATOR_PORT": str(port)}
    step |= {"JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
    with (
        started(command, cache, **step, SLURM_PROCID="0", SLURM_LOCALID="0") as one,
        started(command, cache, **step, SLURM_PROCID="1", SLURM_LOCALID="1") as other,
    ):
        yield one, other


def finish(processes):
    outputs = [process.communicate(timeout=PATIENCE) for process in processes]
    return [process.returncode for process in processes], outputs


def assert_same(found, expected, exact):
    for name in expected.data_vars:
        tolerance = 0 if any(part in name for part in exact) else 1e-12
        np.testing.assert_allclose(found[name], expected[name], tolerance, err_msg=name)


@pytest.mark.heavy
def test_two_tasks_of_slurm_give_the_statistics_of_one_process(tmp_path):
    with pair_under_slurm(arguments(tmp_path / "two", ENSEMBLE), tmp_path) as processes:
        statuses, outputs = finish(processes)
    assert statuses == [0, 0], outputs
    assert (json.loads(outputs[0][0])["paths"], outputs[1][0]) == (2_000_000, "")
    alone = results_here(tmp_path / "one", ENSEMBLE)
    assert_same(sp.load_results(tmp_path / "two"), alone, exact=["_q", "median"])


@pytest.mark.heavy
def test_after_a_lost_worker_the_same_commands_give_the_counts_of_one_process(tmp_path):
    folder = tmp_path / "two"
    command = arguments(folder, RISK, "--checkpoint-every", 0)
    with pair(command, tmp_path) as (first, second):
        wait_until(first, lambda: paths_done(folder) > 1e5)
        second.kill()
        errors = first.communicate(timeout=PATIENCE)[1]
    assert (first.returncode, "lost contact" in errors) == (1, True), errors
    assert 1e5 < paths_done(folder) < 6e5

    with pair(command, tmp_path) as processes:
        statuses, outputs = finish(processes)
    assert statuses == [0, 0], outputs
    assert "continuing" in outputs[0][1]
    alone = results_here(tmp_path / "one", RISK)
    assert_same(sp.load_results(folder), alone, exact=["probability", "median_time"])


IN_A_SCRIPT = """
import json, stochpop as sp
from tests.cases import only_noise
coordinator, process, folder = sys.argv[1:]
problem, errors = (only_noise(sp.Brownian(0.3)), sp.Start(adults=1), [2]), []
with sp.cluster(coordinator, 2, int(process)) as group:
    for _ in range(2):  # the second time, process 0 alone finds that the folder is full
        try:
            saved = sp.simulate(*problem, paths=20_000, save_to=folder)
        except sp.InputError as error:
            errors.append(str(error))
    swept = sp.sweep(sp.summarise, *problem, paths=100, grid={"sigma": [0.1, 0.2, 0.3]})
    try:
        noise = sp.Brownian(0.3, on=["all", "adults"][group.process])
        sp.summarise(only_noise(noise), *problem[1:])
    except sp.InputError as error:
        errors.append(str(error))
print(json.dumps([float(saved.adults.mean()), swept.adults_mean.values.tolist(), errors]))
sys.exit()
"""


@pytest.mark.heavy
def test_a_script_shares_its_work_and_its_errors(tmp_path):
    coordinator, folder = f"127.0.0.1:{free_port()}", str(tmp_path / "paths")
    with (
        started([coordinator, "0", folder], tmp_path, IN_A_SCRIPT) as one,
        started([coordinator, "1", folder], tmp_path, IN_A_SCRIPT) as other,
    ):
        statuses, outputs = finish([one, other])
    assert statuses == [0, 0], outputs
    problem = only_noise(sp.Brownian(0.3)), sp.Start(adults=1), [2]
    swept = sp.sweep(sp.summarise, *problem, paths=100, grid={"sigma": [0.1, 0.2, 0.3]})
    for output, _ in outputs:
        mean, means, (full, different) = json.loads(output.splitlines()[-1])
        assert mean == pytest.approx(sp.simulate(*problem, paths=20_000).adults.mean(), 1e-6)
        assert means == swept.adults_mean.values.tolist()
        assert "not an empty folder" in full
        assert "asked for different things" in different


@pytest.mark.heavy
def test_processes_with_different_experiments_are_refused(tmp_path):
    with pair(arguments(tmp_path / "out", RISK), tmp_path, ["--set", "seed=1"]) as processes:
        statuses, outputs = finish(processes)
    assert statuses == [2, 2]
    assert all("asked for different things" in errors for _, errors in outputs)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--processes", 2], "coordinator is missing"),
        (["--coordinator", "localhost", "--processes", 2, "--process", 0], "a free port"),
        (["--coordinator", "localhost:1", "--processes", 2, "--process", 2], "from 0 to 1"),
    ],
)
def test_flags_that_cannot_make_a_cluster_are_refused(options, message, tmp_path, capsys):
    assert main(arguments(tmp_path / "out", RISK, *options)) == 2
    assert message in capsys.readouterr().err


def test_a_port_that_is_taken_is_refused():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        joining = sp.cluster(f"127.0.0.1:{taken.getsockname()[1]}", 2, 0)
        with pytest.raises(sp.InputError, match="cannot be used"):
            joining.__enter__()


@pytest.mark.heavy
def test_two_processes_give_the_statistics_of_a_managed_life_cycle(tmp_path):
    with pair(arguments(tmp_path / "two", MANAGED), tmp_path) as processes:
        statuses, outputs = finish(processes)
    assert statuses == [0, 0], outputs
    alone = results_here(tmp_path / "one", MANAGED)
    assert "path" not in alone.dims
    assert alone.harvested_mean[-1] > alone.shortfalls_mean[-1] > 0
    assert_same(sp.load_results(tmp_path / "two"), alone, exact=["_q", "median"])
    assert (tmp_path / "two/overview.png").exists()
