"""Forced CPU devices, and two real processes, against the results of a single device."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from distributed import worker

import arm_jax as aj

PATIENCE = 400  # Seconds; it only turns a hang into a failure.


@contextlib.contextmanager
def started(folder, *commands):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    if len(commands) > 1:  # Hosts that share a compilation cache can wait for each other for ever.
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    processes = [
        subprocess.Popen([sys.executable, worker.__file__, *command], cwd=folder, env=environment)
        for command in commands
    ]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def two_hosts(folder, task):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    return started(folder, [task, port, "0"], [task, port, "1"])


@pytest.fixture(scope="module")
def expected():
    with jax.enable_x64(True):
        return jax.device_get(worker.solve(None) | worker.sweep(None) | worker.experiment(None))


@pytest.fixture(scope="module")
def four_devices(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    with started(folder, ["on_devices"]) as (process,):
        assert process.wait(PATIENCE) == 0
    report = json.loads((folder / "report.json").read_text())
    return np.load(folder / "results0.npz"), report, np.load(folder / "explicit.npz")


def assert_agrees(results, expected):
    for name, value in expected.items():
        np.testing.assert_allclose(results[name], value, atol=1e-9, err_msg=name)


def test_four_devices_agree_with_one(four_devices, expected):
    with jax.enable_x64(True):
        assert_agrees(four_devices[0], expected | jax.device_get(worker.recover(None)))


def test_the_users_own_mesh_and_shard_map_change_no_result(four_devices):
    for name, (found, expected) in four_devices[2].items():
        np.testing.assert_allclose(found, expected, atol=1e-9, err_msg=name)


def test_data_that_is_spread_stays_spread(four_devices):
    assert four_devices[1]["placed"] == four_devices[1]["recovered"] == [6, 50]


@pytest.mark.parametrize("loss", ["l1", "l21"])
def test_a_sharded_step_exchanges_nothing_that_grows_with_n(loss, four_devices):
    small, large = (four_devices[1][f"{loss} {n}"] for n in (1000, 3000))
    assert ["all-reduce", [32, 32]] in large["shapes"]
    assert sorted(small["shapes"]) == sorted(large["shapes"])
    assert all(size <= 32 for _, shape in large["shapes"] for size in shape)
    assert large["shares"] == [[32, 750]] * 5


def test_devices_that_hold_all_threads_do_not_deadlock_on_batches(tmp_path, monkeypatch):
    monkeypatch.setenv("PJRT_NPROC", "4")  # XLA gets one thread for each device, on any machine.
    with started(tmp_path, ["crowded"]) as (process,):
        assert process.wait(PATIENCE) == 0


def test_two_hosts_survive_a_death_through_the_checkpoint(tmp_path, expected):
    with two_hosts(tmp_path, "dying") as (survivor, victim):
        assert victim.wait(PATIENCE) == -signal.SIGKILL
        assert survivor.wait(90) != 0
    assert "4 PENDING" in repr(aj.Sweep.load(tmp_path / "run.npz"))

    with two_hosts(tmp_path, "resuming") as processes:
        assert [process.wait(PATIENCE) for process in processes] == [0, 0]
    for host in (0, 1):
        results = np.load(tmp_path / f"results{host}.npz")
        assert (results["chunks"], results["all_chunks"]) == (2, 3)
        assert_agrees(results, expected)
