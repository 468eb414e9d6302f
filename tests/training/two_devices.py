"""Run by test_devices.py in its own process, for logical devices are set once a process."""

import sys
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)

import fbsnns  # noqa: E402
from fbsnns.backend.devices import Threads  # noqa: E402
from tests.helpers import call_option, jumps, solve  # noqa: E402

two = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
problem = fbsnns.problems.get("hjb", dim=2)
noise = np.random.default_rng(0).normal(size=(8, 3, 2))


def update(strategy, clip=None, **options):
    with strategy.scope():
        model = fbsnns.FBSNN(problem, dtype="float64", **options)
        model.compile(keras.optimizers.SGD(1e-3, global_clipnorm=clip), jit_compile=False)
    before = np.concatenate([weight.ravel() for weight in model.get_weights()])
    losses = model.fit(noise, epochs=2, verbose=0).history["loss"]
    return losses, np.concatenate([weight.ravel() for weight in model.get_weights()]) - before


for options in (
    {"recipe": "paper"},
    {"method": "residual", "clip": 0.01},
):
    alone, shared = update(tf.distribute.get_strategy(), **options), update(two, **options)
    assert np.abs(alone[1]).max() > 1e-6
    np.testing.assert_allclose(shared[0], alone[0], 1e-9)
    np.testing.assert_allclose(shared[1], alone[1], 1e-6, 1e-12)

for terms, method in [
    ({"exercise": "american", "domain": lambda t, x: x - 70, "jumps": jumps()}, "regression"),
    ({"events": [fbsnns.Event([0.5], pay=3, move=lambda t, x: x - 5, choice="holder")]}, None),
]:
    with two.scope():
        model = fbsnns.FBSNN(call_option(**terms), method=method, time_steps=4)
        model.compile(jit_compile=False)
    before = model.get_weights()
    assert np.isfinite(model.fit(epochs=1, steps_per_epoch=2, verbose=0).history["loss"]).all()
    assert not all(map(np.array_equal, before, model.get_weights()))
    for weight in model.weights:
        np.testing.assert_array_equal(*two.experimental_local_results(weight.value))

with two.scope():
    solution = solve(problem, 0.05, out=sys.argv[1])
assert abs(solution.y0 - problem.exact(0, problem.x0)[0]) <= solution.y0_error < 0.005
assert fbsnns.load(sys.argv[1]).y0 == solution.y0
pools = two.experimental_local_results(solution.model.step.loss._pool)  # noqa: SLF001
assert not np.allclose(*pools), "the replicas drew the same paths"
for weight in solution.model.weights:
    np.testing.assert_array_equal(*two.experimental_local_results(weight.value))

with tf.device("CPU:1"):  # With so many states, the check runs under XLA.
    scoped = solve(fbsnns.problems.get("bsb", dim=20), 0.2, out=sys.argv[1] + "-scoped")
    with Threads(1) as thread:
        assert thread.submit(lambda: tf.identity(1.0).device).result().endswith("CPU:1")
assert scoped.converged and scoped.u.facts.xla
assert all(w.device.endswith("CPU:1") for w in (*scoped.u.weights, scoped.model.u.shift.value))
assert scoped.check(0.9, scoped.problem.x0).converged, "outside the scope, it finds its weights"
assert b"CPU:1" not in Path(sys.argv[1] + "-scoped", "saved_model", "saved_model.pb").read_bytes()
print("agreed")
