"""Changing the paper's method, and running it as a GPU would."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns import solver
from fbsnns.backend import compilation, devices, operations
from fbsnns.backend.graphs import nodes_of
from fbsnns.callbacks import SteppedLearningRate
from fbsnns.checks.verdict import check_start
from fbsnns.cli import main
from fbsnns.paths.noise import Noise, Purpose
from tests.helpers import covers, judge, linear, nodes_of_a_step, solve, stir, total
from tests.storage.kinds import control

NOISE = np.random.default_rng(0).normal(size=(6, 2, 2))
HEAT = linear(x0=[1, 0.5], diffusion=1, generator=None, terminal=lambda x: total(x**2), horizon=0.5)


def small(kind=fbsnns.FBSNN, problem=HEAT, **options):
    return kind(problem, **{"recipe": "paper", "width": 8, "depth": 2, "time_steps": 2, **options})


def weights(model):
    return np.concatenate([weight.numpy().ravel() for weight in model.trainable_weights])


def one_step(model, optimizer, noise=NOISE):
    """The logged loss, and the change in the weights."""
    model.compile(optimizer, jit_compile=False, run_eagerly=True)
    before = weights(model)
    return model.train_on_batch(noise)[0], weights(model) - before


def compiled_parts(model):
    return [node for node in nodes_of_a_step(model)[0] if node.attr["_XlaMustCompile"].b]


@pytest.fixture
def accelerator(monkeypatch):
    """The decisions for a GPU, carried out on the CPU."""
    monkeypatch.setattr(devices, "is_accelerator", lambda: True)


class Tripled(fbsnns.FBSNN):
    def compute_loss(self, x=None, y=None, y_pred=None, sample_weight=None, training=True):
        self.seen = x
        return 3 * super().compute_loss(x)


@pytest.mark.parametrize("recipe", ["paper", "auto"])
def test_a_subclasses_loss_is_what_is_trained_and_logged(recipe):
    models = [small(kind, recipe=recipe, dtype="float64") for kind in (fbsnns.FBSNN, Tripled)]
    (loss, change), (own, own_change) = (one_step(m, keras.optimizers.SGD(1e-3)) for m in models)
    assert own == pytest.approx(3 * loss) and np.abs(change).max() > 1e-6
    np.testing.assert_allclose(own_change, 3 * change, 1e-6, 1e-14)
    assert not small(Tripled, recipe=recipe).recipe.gauss_newton
    if recipe == "paper":
        np.testing.assert_allclose(models[1].seen, 0.5 * NOISE)  # Each step is ¼ long.


def test_a_loss_on_antithetic_pairs_keeps_the_region_and_the_breaks():
    class Antithetic(fbsnns.FBSNN):
        def compute_loss(self, x=None, y=None, y_pred=None, sample_weight=None):
            both = tf.concat([x, -x], 0)
            self.seen = self.euler_maruyama(both)[0][0].numpy(), np.array(self.sde.times(both)[1])
            return super().compute_loss(both)

    problem = linear(generator=lambda t, x, y, z: y * tf.cast(t > 0.2, y.dtype), region=(-1, 1))
    model = small(Antithetic, problem, paths=8)
    one_step(model, None, None)
    starts, lengths = model.seen
    assert starts.shape == (16, 2) and (starts[:8] == starts[8:]).all() and starts.std() > 0.3
    np.testing.assert_allclose(lengths, [0.2, 0.3, 0.5], atol=1e-4)
    with pytest.raises(ValueError, match='belongs to recipe="paper"'):
        small(recipe="auto").euler_maruyama(tf.constant(NOISE))


@pytest.mark.parametrize("recipe", ["paper", "auto"])
def test_the_loss_scale_changes_nothing(recipe):
    SGD = keras.optimizers.SGD
    scaled = SGD(1e-3, loss_scale_factor=1024), keras.optimizers.LossScaleOptimizer(SGD(1e-3), 64.0)
    loss, change = one_step(small(recipe=recipe), SGD(1e-3))
    for optimizer in scaled:
        own, own_change = one_step(small(recipe=recipe), optimizer)
        assert own == loss and np.abs(change).max() > 1e-5
        np.testing.assert_allclose(own_change, change, 1e-3, 1e-7)


def test_width_and_depth_size_the_recipes_own_network():
    assert [kernel.shape for kernel in small().u.net.kernels] == [(3, 8), (8, 8), (8, 1)]
    for options, words in [
        ({"width": 0}, "width must be a whole number from 1 to 2,048"),
        ({"network": keras.Sequential([keras.layers.Dense(1)])}, "leave it out with network"),
    ]:
        with pytest.raises(ValueError, match=words):
            small(**options)


def test_streams_differ_under_xla_and_keep_their_numbers_without_it():
    def draws(step):
        streams = (Purpose.TRAINING, 0), (Purpose.CHECK, 0), (Purpose.TRAINING, 1)
        noises = [Noise(3, purpose, "float32", step, replica) for purpose, replica in streams]
        return tf.stack([noise.normal(2000) for noise in (noises[0], *noises)])

    step = tf.constant(5, tf.int64)
    compiled = tf.function(draws, jit_compile=True, autograph=False)
    correlations = np.corrcoef(np.vstack([compiled(step), compiled(step + 1)])) - np.eye(8)
    assert np.abs(correlations).max() < 0.1
    np.testing.assert_array_equal(tf.function(draws, autograph=False)(step), draws(step))


@pytest.mark.slow
@pytest.mark.parametrize("hessian", [None, "diagonal"])
def test_the_whole_step_under_xla_is_that_of_the_plain_graph(hessian):
    def generator(t, x, y, z, *gamma):
        return y / 2 + total(x * z) - sum(map(total, gamma)) / 4

    problem, found = linear(x0=[1, 0.5], generator=generator, hessian=hessian), []
    for jit_compile in (False, True):
        model = small(problem=problem, dtype="float64")
        model.compile(jit_compile=jit_compile)
        losses = model.fit(NOISE, epochs=3, verbose=0).history["loss"]
        assert len(compiled_parts(model)) == jit_compile and len(set(losses)) == 3
        found.append([*losses, *weights(model)])
    if hessian:  # The gradient of Γ has random signs, and XLA draws other numbers.
        found = [each[:1] for each in found]
    np.testing.assert_allclose(*found, 1e-9, 1e-12)


@pytest.mark.slow
def test_on_a_gpu_many_compiled_steps_run_in_a_call_and_the_rate_still_steps_exactly(accelerator):
    model, calls = small(effort=2e-3), []
    model.compile()

    def note(*_, **__):
        calls.append((model.progress.count, float(model.optimizer.learning_rate)))

    model.fit(callbacks=[keras.callbacks.LambdaCallback(on_train_batch_begin=note)], verbose=0)
    rates = [1e-3] * 2 + [1e-4] * 3 + [1e-5] * 3 + [1e-6] * 2
    np.testing.assert_allclose(calls, list(zip(range(0, 200, 20), rates, strict=True)))
    nodes, functions = nodes_of_a_step(model)
    outside = tf.function(model.train_step, autograph=False).get_concrete_function(tf.zeros(1))
    assert len(compiled_parts(model)) == 1 and any("StatelessRandom" in node.op for node in nodes)
    assert {op.type for op in outside.graph.get_operations()} <= {
        *("Placeholder", "StatefulPartitionedCall", "Identity", "NoOp", "Const")
    }
    calls.clear()
    stepped = SteppedLearningRate([(205, 0.1), (1, 0.01)])
    model.fit(
        epochs=1,
        callbacks=[stepped, keras.callbacks.LambdaCallback(on_train_batch_begin=note)],
        verbose=0,
    )
    np.testing.assert_allclose(calls, [(200, 0.1), (205, 0.01), (210, 0.01), (215, 0.01)])
    model.compile(jit_compile=False)
    assert not compiled_parts(model) and model.steps_per_execution == 1


def test_the_rate_counts_updates_when_gradients_are_accumulated():
    model, rates = small(), []
    model.compile(keras.optimizers.SGD(gradient_accumulation_steps=2), run_eagerly=True)
    note = keras.callbacks.LambdaCallback(
        on_train_batch_begin=lambda *_, **__: rates.append(float(model.optimizer.learning_rate))
    )
    stepped = SteppedLearningRate([(2, 1e-3), (1, 1e-4)])
    model.fit(epochs=1, steps_per_epoch=6, callbacks=[stepped, note], verbose=0)
    assert rates == pytest.approx([1e-3] * 4 + [1e-4] * 2)


@pytest.mark.slow
def test_on_a_gpu_the_check_takes_larger_batches_and_its_bounds_hold(monkeypatch):
    def wrong(t, x):
        return 0.9 * total(x**2) + 1 - 2 * t

    on_a_cpu = judge(HEAT, wrong)
    monkeypatch.setattr(devices, "is_accelerator", lambda: True)
    estimator = judge(HEAT, wrong)
    assert estimator.sampler.paths == 16 * on_a_cpu.sampler.paths
    assert covers(check_start(estimator, True, None), 2.25, [2, 1], 0.01, 0.03)


@pytest.mark.slow
def test_xla_can_be_switched_off_in_training_and_in_the_check(monkeypatch, tmp_path):
    traced, used = compilation._traced, []  # noqa: SLF001
    monkeypatch.setattr(compilation, "_traced", lambda *a, **k: used.append(k) or traced(*a, **k))
    solution = solve(fbsnns.problems.get("bsb", dim=20), 0.2, jit_compile=False)
    assert solution.converged and used and not any(used) and not solution.model.optimizer.xla
    monkeypatch.setattr(solver, "solve", lambda problem, **k: used.append(k) or solution)
    assert main(["solve", "bsb", "--no-xla", "--out", str(tmp_path)]) == 0
    assert used[-1]["jit_compile"] is False


def test_xla_is_off_where_keras_or_the_device_cannot_have_it(accelerator, monkeypatch):
    layer = keras.layers.Dense(1)
    layer.supports_jit = False
    model = fbsnns.FBSNN(HEAT, "paper", network=keras.Sequential([layer]))
    model.compile()
    assert not model.uses_xla() and small().uses_xla()
    monkeypatch.setattr(compilation, "_compiles_a_sine", lambda device: False)
    assert not small().uses_xla()


@pytest.mark.slow
def test_off_a_cpu_the_served_model_has_no_product_that_tensorfloat_32_could_round(tmp_path):
    def cost(t, x, a):
        return total(a @ tf.constant([[2.0, 1], [1, 2]], a.dtype) * a)

    problem = control(x0=[1, 0], controls=2, running_cost=cost, terminal_cost=lambda x: total(x**2))
    model, point = stir(fbsnns.FBSNN(problem)), {"t": [[0.5]], "x": [[0.3, 0.2]]}
    model.export(tmp_path)
    loaded = tf.saved_model.load(str(tmp_path))
    serve = loaded.signatures["serving_default"]
    graph = serve.graph.as_graph_def()
    functions = {each.signature.name: each.node_def for each in graph.library.function}
    (choice,) = (node for node in nodes_of(graph) if node.op.endswith("Case"))
    on_a_cpu, elsewhere = (
        [node.attr["T"].type for node in functions[branch.name] if node.op in operations.PRODUCTS]
        for branch in choice.attr["branches"].list.func
    )
    assert len(elsewhere) > 8 and set(elsewhere) == {tf.float64} and tf.float32 in on_a_cpu
    # Under XLA the device counts as unknown, so the second branch runs.
    for served in (serve, tf.function(lambda **point: serve(**point), jit_compile=True)):
        found = served(**{name: tf.constant(values) for name, values in point.items()})
        for name, value in model(tuple(map(np.array, point.values()))).items():
            np.testing.assert_allclose(found[name], value, 1e-5)
