"""What the run meets outside itself: containers, signals, forks and JAX's settings."""

import contextlib
import math
import os
import pickle
import signal
import socket
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochpop as sp
from stochpop.core import settings
from stochpop.ensemble.parallel import cgroups, workers
from stochpop.solvers.age import breaks, separation
from tests import cases

SECOND = "0::/jobs/7/step", "/", "cgroup2 cgroup2 rw"
FIRST = "3:cpu,cpuacct:/docker/a/jobs/7", "/docker/a", "cgroup cgroup rw,cpu,cpuacct"


@pytest.fixture
def contained(tmp_path, monkeypatch):
    """A machine of 128 cores, whose control groups hold these files."""

    def contain(membership, root, system, files):
        mount = f"30 20 0:26 {root} {tmp_path}/c\\040g rw shared:4 - {system}"
        files = {f"c g/{name}": text for name, text in files.items()}
        for name, text in (files | {"cgroup": membership, "mountinfo": mount}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(128), raising=False)
    monkeypatch.setattr(workers, "cpu_quota", cgroups.cpu_quota.__wrapped__)
    return contain


@pytest.mark.parametrize(
    ("layout", "files", "cores"),
    [
        (SECOND, {"jobs/7/step/cpu.max": "max 100000"}, 128),
        (SECOND, {"jobs/7/step/cpu.max": "800000 100000", "jobs/cpu.max": "125000 50000"}, 3),
        (SECOND, {"cpu.max": "10000 100000", "other/cpu.max": "1 100000"}, 1),
        (FIRST, {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100000}, 128),
        (FIRST, {"jobs/cpu.cfs_quota_us": 400000, "jobs/cpu.cfs_period_us": 100000}, 4),
    ],
)
def test_the_tightest_quota_counts_the_cores(contained, layout, files, cores):
    contained(*layout, files)
    assert workers.cores() == cores
    assert cgroups.memory_limit() == math.inf


def test_a_small_container_on_a_large_machine_is_not_refused(contained, monkeypatch):
    class Accepted(Exception):
        pass

    def accept(*_):
        raise Accepted

    monkeypatch.setattr(sys.modules[sp.summarise.__module__], "is_kept", accept)
    problem = cases.linear(), cases.CANNIBALISM_START, np.arange(1, 101)
    limits = {"jobs/memory.max": 2**32, "jobs/7/memory.max": "max"}
    contained(*SECOND, limits)
    assert cgroups.memory_limit() == 2**32
    with pytest.raises(sp.InputError, match="of memory"):
        sp.summarise(*problem, paths=10**7, chunk_size=20_000)
    contained(*SECOND, limits | {"cpu.max": "200000 100000"})
    with pytest.raises(Accepted):
        sp.summarise(*problem, paths=10**7, chunk_size=20_000)


def test_worker_threads_have_the_callers_settings():
    def seen(_):
        return dict(settings.current_settings()), jnp.zeros(1).dtype

    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("warn"),
        jax.numpy_dtype_promotion("strict"),
        jax.default_matmul_precision("bfloat16"),
        jax.threefry_partitionable(False),
        jax.debug_nans(True),
        jax.disable_jit(),
    ):
        here, there = seen(0), list(workers.in_order(seen, range(4)))
    assert there == [here] * 4
    assert here[0]["disable_jit"]
    assert here[0]["numpy_dtype_promotion"] == "strict"


@contextlib.contextmanager
def strictest():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.default_matmul_precision("bfloat16"),
        jax.debug_nans(True),
    ):
        yield


@pytest.mark.heavy
def test_a_users_strict_settings_change_no_result_or_gradient():
    def final(sigma):
        model = sp.StageModel(0.5, 0, 0.3, 0, noise=sp.Brownian(sigma))
        return sp.simulate(model, sp.Start(adults=10), [1], paths=8, chunk_size=4).total.mean()

    expected = jax.value_and_grad(final)(0.2)
    with strictest():
        np.testing.assert_allclose(jax.value_and_grad(final)(0.2), expected, rtol=1e-6)
        with jax.disable_jit():
            assert final(0.2) == pytest.approx(float(expected[0]), rel=1e-6)
        assert jax.numpy_rank_promotion.value == "raise"


FORKED = """
import multiprocessing, warnings, stochpop as sp

def total(_):
    return sp.simulate(sp.StageModel(0, 0, 0, 0), sp.Start(adults=5), [1]).total.item()

warnings.simplefilter("ignore")
assert total(0) == 5
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        pool.map_async(total, [0]).get(60)
    except sp.InputError as error:
        print(error)
"""
TERMINATED = """
import os, signal, sys, time, jax, stochpop as sp

with sp.cluster(f"localhost:{sys.argv[1]}", 1, 0):
    assert jax.distributed.is_initialized() and jax.config.jax_enable_preemption_service
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(5)
"""


def python(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, cwd=cases.CHECKOUT, capture_output=True, text=True, timeout=180)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_after_a_run_is_refused_and_does_not_hang():
    assert "get_context('spawn')" in python(FORKED).stdout


def test_sigterm_ends_a_script_in_a_cluster():
    with socket.create_server(("localhost", 0)) as server:
        port = server.getsockname()[1]
    assert python(TERMINATED, port).returncode == -signal.SIGTERM


@pytest.fixture
def unreadable(monkeypatch):
    def changed(*_):
        raise AttributeError("this version of JAX has no such thing")

    def change():
        monkeypatch.setattr(breaks, "_gaps", changed)
        monkeypatch.setattr(separation, "_follow", changed)

    return change


def test_a_program_that_cannot_be_read_is_run_the_general_way(unreadable):
    unreadable()
    model = sp.AgeModel(0.0, lambda age, now: 0.11 * now.time + 0 * jnp.tanh(age) ** 3, 4)
    start = sp.Start(density=lambda age: 100.0 * (age < 1))
    with pytest.warns(sp.StochpopWarning, match="gradient in the age of a jump is wrongly 0"):
        total = sp.simulate(model, start, [0, 2]).total[0]
    assert total[1] / total[0] == pytest.approx(math.exp(-0.22), rel=1e-3)


def test_demography_loses_nothing_when_jumps_cannot_be_read(unreadable):
    unreadable()
    model = sp.AgeModel(sp.laws.Piecewise([0.4, 1.3, 2.9], [0, 0, 0.9, 0.9]), 0.2, 6)
    rate = cases.euler_lotka(0.9, 0.2, 0.2, 1.3)[0]
    later = [cases.euler_lotka(0.9, 0.2, 0.2, 1.3 + it)[0] for it in (-1e-4, 1e-4)]
    with warnings.catch_warnings(action="error"):
        found = sp.demography(model)
        assert found.intrinsic_rate == pytest.approx(rate, rel=1e-9)
        (slopes,) = (it for name, it in found.sensitivities.items() if "breaks" in name)
    assert slopes[1] == pytest.approx(np.diff(later)[0] / 2e-4, rel=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        cases.nicholson(sp.Brownian(0.1)),
        sp.AgeModel(0.7, sp.laws.Gompertz(0.1, 0.1), 5),
        sp.ClassModel([0, 2], [0.1, 0.3], [1]),
    ],
    ids=["stages", "ages", "classes"],
)
def test_demography_survives_pickling(model):
    found = sp.demography(model)
    copy = pickle.loads(pickle.dumps(found))
    assert repr(copy) == repr(found)
    np.testing.assert_equal(copy.sensitivities, found.sensitivities)
    assert pickle.loads(pickle.dumps(copy)).generation_time == found.generation_time
