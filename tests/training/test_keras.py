"""What Keras users expect of any model."""

import io
import re

import keras
import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns.callbacks import ErrorStatistics, SteppedLearningRate
from fbsnns.training import bar
from tests.helpers import exact_model, linear, nodes_of_a_step, small_network, solve, total


def small(optimizer=None, effort=2e-4, network=None, **options):
    """The paper's recipe, which traces soonest: 20 steps in all."""
    network = network or small_network()
    model = fbsnns.FBSNN(linear(), "paper", network=network, effort=effort, time_steps=1)
    model.compile(optimizer, **options)
    return model


def losses(model, steps):
    return model.fit(epochs=steps, steps_per_epoch=1, verbose=0).history["loss"]


@pytest.mark.slow
def test_noise_follows_the_model_and_not_the_optimiser(tmp_path):
    expected = losses(small(keras.optimizers.SGD(0.0)), 4)
    model = small(keras.optimizers.SGD(0.0, gradient_accumulation_steps=3))
    assert losses(model, 3) == expected[:3] and len(set(expected)) == 4
    model.save(tmp_path / "m.keras")
    model = keras.saving.load_model(tmp_path / "m.keras")
    model.problem = linear()
    model.compile(keras.optimizers.Adam(1e-4))
    assert model.train_on_batch()[0] == expected[3]


@pytest.mark.slow
def test_early_stopping_waits_for_the_true_equation_which_a_new_optimiser_keeps():
    problem = fbsnns.problems.get("hjb-control", dim=2, strength=50)
    model = fbsnns.FBSNN(problem, effort=0.02, time_steps=4, paths=16)
    model.compile(jit_compile=False)
    early = keras.callbacks.EarlyStopping("loss", 1e9, 1, restore_best_weights=True)
    model.fit(callbacks=[early], verbose=0)
    assert model.recipe.first_ease < 0.2 and early.start_from_epoch == 0
    assert early.best_epoch * model.recipe.steps_per_epoch >= 0.3 * model.recipe.steps
    model.compile(keras.optimizers.SGD(0.0), jit_compile=False, run_eagerly=True)
    model.fit(epochs=0, verbose=0)
    eases, draw = [], model.step.loss.draw
    model.step.loss.draw = lambda noise: eases.append(draw(noise)) or eases[-1]
    model.fit(epochs=1, steps_per_epoch=1, verbose=0)
    assert float(eases[0].homotopy) == 1


@pytest.mark.slow
def test_callbacks_set_the_papers_rate_and_are_refused_by_a_schedule(tmp_path):
    def halve(epoch, logs):
        model.optimizer.learning_rate = 0.5 * float(model.optimizer.learning_rate)

    model = small()
    for callback, rate in [
        (keras.callbacks.LambdaCallback(on_epoch_end=halve), 1e-3 / 8),
        (keras.callbacks.LearningRateScheduler(lambda epoch: 0.02), 0.02),
        (keras.callbacks.ReduceLROnPlateau("loss", 0.5, patience=1, min_delta=1e9), 0.005),
        (SteppedLearningRate([(1, 0.03)]), 0.03),
    ]:
        model.fit(epochs=3, steps_per_epoch=2, callbacks=[callback], verbose=0)
        assert float(model.optimizer.learning_rate) == pytest.approx(rate)
    with pytest.raises(ValueError, match="SteppedLearningRate cannot set the rate"):
        solve(linear(), 1, callbacks=[callback], out=tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_no_xla_means_none():
    model = fbsnns.FBSNN(linear(), time_steps=2)
    model.compile(jit_compile=False)
    model.fit(epochs=0, verbose=0)
    assert not any(node.attr["_XlaMustCompile"].b for node in nodes_of_a_step(model)[0])


@pytest.mark.slow
def test_a_clone_starts_as_the_original_does():
    model = fbsnns.FBSNN(fbsnns.problems.get("bergman"))
    clone = keras.models.clone_model(model)
    assert float(model.u.x_scale[0]) > 3 and clone.problem.origin == model.problem.origin
    for ours, theirs in zip(clone.get_weights(), model.get_weights(), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.slow
def test_a_regulariser_counts():
    def step(penalty):
        layer = keras.layers.Dense(1, kernel_initializer="ones", kernel_regularizer=penalty)
        model = small(keras.optimizers.SGD(1e-3), network=keras.Sequential([layer]))
        return losses(model, 1)[0], layer.kernel.numpy()

    plain, penalised = step(None), step(keras.regularizers.L2(10))
    assert penalised[0] - plain[0] == pytest.approx(30, abs=0.01)
    np.testing.assert_allclose(plain[1] - penalised[1], 0.02, 1e-3)


@pytest.mark.slow
def test_predict_keeps_float64_digits_and_tf32_is_off_in_every_call():
    seen = []

    def noted(value):
        seen.append(tf.config.experimental.tensor_float_32_execution_enabled())
        return total(value)

    model = exact_model(linear(), lambda t, x: noted(x))
    point = np.zeros((1, 1)), np.array([[1 + 1e-12, 0]])
    seen.clear()
    assert model.predict(point, verbose=0)["u"] == model.predict_on_batch(point)["u"] == 1 + 1e-12
    costs = {"running_cost": lambda t, x, a: noted(a**2), "terminal_cost": total}
    fbsnns.ControlProblem(x0=[0], horizon=1, controls=1, dynamics=lambda t, x, a: a, **costs)
    assert seen and not any(seen)


@pytest.mark.slow
def test_calls_that_need_data_say_what_to_use():
    model = small()
    for call in (model.evaluate, model.test_on_batch, lambda: model.fit(validation_data=(1, 2))):
        with pytest.raises(ValueError, match="no data.*fbsnns.solve"):
            call()


@pytest.mark.slow
def test_fit_takes_just_the_recipes_steps(tmp_path):
    model = small(steps_per_execution=32)
    model.fit(steps_per_epoch=6, verbose=0)
    assert int(model.optimizer.iterations) == 20 and model.steps_per_execution == 32

    def cut(epoch, logs):
        if epoch == 3:
            raise KeyboardInterrupt

    def backup():
        return keras.callbacks.BackupAndRestore(str(tmp_path))

    with pytest.raises(KeyboardInterrupt):
        small().fit(
            callbacks=[backup(), keras.callbacks.LambdaCallback(on_epoch_end=cut)], verbose=0
        )
    model = small()
    for callbacks in ([backup()], []):
        model.fit(callbacks=callbacks, verbose=0)
        assert int(model.optimizer.iterations) == model.progress.count == 20


@pytest.mark.slow
def test_error_statistics_find_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    model = exact_model(linear(exact=lambda t, x: x.sum(1)), lambda t, x: total(x), time_steps=1)
    model.fit(epochs=0, callbacks=[ErrorStatistics("~/e.csv", 2, 2)], verbose=0)
    assert (tmp_path / "e.csv").is_file()


def test_time_left_leaves_tracing_out(monkeypatch):
    model, progress, screen, clock = small(), bar.ProgressBar(1000), io.StringIO(), iter([100, 101])
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(bar, "monotonic", lambda: next(clock))
    progress.set_model(model)
    progress.on_train_begin()
    for epoch in range(2):
        model.progress.variable.assign_add(50)
        progress.on_epoch_end(epoch, {"y0": 1.0})
    progress.on_train_end()
    assert set(re.findall(r"(\S+) left", screen.getvalue())) == {"00:18"}
