import contextlib
import json
import socket
import subprocess
import sys
import time

import pytest
import tensorflow as tf

import fbsnns
from tests.helpers import ENVIRONMENT, ROOT, python


def test_two_logical_cpus_match_one(tmp_path):
    assert "agreed" in python(ROOT / "tests" / "training" / "two_devices.py", tmp_path).stdout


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


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("hjb", {}),
        ("bsb", {"recipe": "paper"}),
        ("default-risk", {}),
        ("barenblatt", {}),
        ("lq-control", {}),
        ("jump-basket", {}),
        ("american-geometric", {}),
    ],
)
def test_step_stays_on_the_device(name, options):
    """No operation calls back into Python, and each has a GPU kernel in this build."""
    model = fbsnns.FBSNN(fbsnns.problems.get(name, dim=6), time_steps=2, **options)
    model.compile(jit_compile=False)
    model.fit(epochs=0, verbose=0)
    graph = tf.function(model.train_step).get_concrete_function(tf.zeros(1)).graph.as_graph_def()
    nodes = [*graph.node, *(node for f in graph.library.function for node in f.node_def)]
    operations = {node.op for node in nodes} - {f.signature.name for f in graph.library.function}
    assert "MatMul" in operations and not any("PyFunc" in op for op in operations)
    if not tf.test.is_built_with_cuda():
        pytest.skip("this build of TensorFlow registers no GPU kernels")
    kernels = pytest.importorskip("tensorflow.python.framework.kernels")  # It has no public twin.
    for op in operations:
        devices = {k.device_type for k in kernels.get_registered_kernels_for_op(op).kernel}
        assert devices & {"GPU", "DEFAULT"}, op
