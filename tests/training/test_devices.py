import contextlib
import json
import socket
import subprocess
import sys
import time

import pytest

import fbsnns
from tests.helpers import ENVIRONMENT, ROOT, assert_on_the_device, python


@pytest.mark.slow
def test_two_logical_cpus_match_one(tmp_path):
    assert (
        "agreed" in python(ROOT / "tests" / "training" / "two_devices.py", tmp_path / "run").stdout
    )


@contextlib.contextmanager
def workers(folder, logs):
    with socket.socket() as first, socket.socket() as second:
        for each in (first, second):
            each.bind(("127.0.0.1", 0))
        addresses = [f"127.0.0.1:{each.getsockname()[1]}" for each in (first, second)]
    command = [sys.executable, "-m", "fbsnns", "solve", "hjb", "--set", "dim=2", "--effort", "0.05"]
    processes = []
    for index in (0, 1):
        config = {"cluster": {"worker": addresses}, "task": {"type": "worker", "index": index}}
        environment = {k: v for k, v in ENVIRONMENT.items() if not k.lower().endswith("_proxy")}
        environment["TF_CONFIG"] = json.dumps(config)
        with (logs / f"{index}.log").open("w") as log:
            processes.append(
                subprocess.Popen(
                    [*command, "--out", folder], env=environment, stdout=log, stderr=log
                )
            )
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_two_workers_survive_a_kill(tmp_path):
    folder, deadline = tmp_path / "run", time.monotonic() + 240
    with workers(folder, tmp_path) as (chief, other):
        while not list(folder.glob("checkpoints/step-*")):
            assert time.monotonic() < deadline and chief.poll() is None, (
                tmp_path / "0.log"
            ).read_text()
            time.sleep(0.02)
        other.kill()
    assert not (folder / "summary.json").exists()
    with workers(folder, tmp_path) as processes:
        statuses = [process.wait(timeout=300) for process in processes]
    logs = [(tmp_path / f"{index}.log").read_text() for index in (0, 1)]
    assert statuses == [0, 0], logs
    assert "step 0/" not in logs[0]
    solution = fbsnns.load(folder)
    assert all(f"Y0 = {solution.y0:.8g}" in log for log in logs)
    assert solution.y0 == pytest.approx(solution.model.problem.exact(0, [0, 0])[0], abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default-risk", "jump-basket", "american-geometric"])
def test_step_stays_on_the_device(name):
    """The other kinds of step are looked at where a test has traced them already."""
    model = fbsnns.FBSNN(fbsnns.problems.get(name, dim=6), time_steps=2)
    model.compile(jit_compile=False)
    model.fit(epochs=0, verbose=0)
    assert_on_the_device(model)
