import keras
import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns.backend.compilation import as_graph
from fbsnns.backend.derivatives import Jet
from fbsnns.methods import METHODS
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.residuals import residuals
from tests.helpers import exact_model, linear, total

X0 = np.array([1.0, 0.5, 0.8])


def equation(coupled, xp, total):
    """The same coefficients for TensorFlow and for NumPy."""
    return {
        "drift": lambda t, x, y, z: 0.1 * x + coupled * (0.3 * z + 0.2 * t * y),
        "diffusion": lambda t, x, y: 0.4 * x + coupled * 0.2 * xp.sin(y),
        "generator": lambda t, x, y, z: 0.5 * (y - total(x * z)) + t,
        "terminal": lambda x: total(x**2),
    }


def numpy_loss(weights, noise, coupled, terminal_gradient, sign=1):
    """Equations (5) and (6), with the sine network and its gradient written out."""
    f = equation(coupled, np, lambda v: v.sum(1, keepdims=True))
    kernels, biases = weights[:5], weights[5:]

    def u(t, x):
        values, slopes = np.hstack([np.full((len(x), 1), t), x]), []
        for kernel, bias in zip(kernels[:-1], biases, strict=False):
            slopes.append(np.cos(values @ kernel + bias))
            values = np.sin(values @ kernel + bias)
        back = kernels[-1].T
        for kernel, slope in zip(kernels[-2::-1], slopes[::-1], strict=True):
            back = (back * slope) @ kernel.T
        return values @ kernels[-1] + biases[-1], back[:, 1:]

    paths, steps, _ = noise.shape
    dt, x, loss = 0.7 / steps, np.tile(X0, (paths, 1)), 0
    y, z = u(0, x)
    for n in range(steps):
        t = n * dt
        kick = f["diffusion"](t, x, y) * noise[:, n] * dt**0.5
        euler = y + sign * f["generator"](t, x, y, z) * dt + (z * kick).sum(1, keepdims=True)
        x = x + f["drift"](t, x, y, z) * dt + kick
        y, z = u(t + dt, x)
        loss += ((y - euler) ** 2).sum()
    return loss + ((y - f["terminal"](x)) ** 2).sum() + terminal_gradient * ((z - 2 * x) ** 2).sum()


@pytest.mark.parametrize(("coupled", "terminal_gradient"), [(0, True), (1, True), (1, False)])
def test_paper_loss_and_gradient_match_numpy(coupled, terminal_gradient):
    rng = np.random.default_rng(0)
    problem = fbsnns.Problem(x0=X0, horizon=0.7, **equation(coupled, tf, total))
    model = fbsnns.FBSNN(problem, "paper", dtype="float64", terminal_gradient=terminal_gradient)
    variables = [*model.u.net.kernels, *model.u.net.biases]
    assert [v.shape[1] for v in variables[:5]] == [256, 256, 256, 256, 1]
    before, noise = [v.numpy() for v in variables], rng.normal(size=(5, 4, 3))
    model.compile(keras.optimizers.SGD(1.0))
    logged = model.fit(noise, epochs=1, verbose=0).history["loss"][0]
    options = noise, coupled, terminal_gradient
    assert logged == pytest.approx(numpy_loss(before, *options), rel=1e-10)
    assert logged != pytest.approx(numpy_loss(before, *options, sign=-1), rel=1e-4)
    for i, variable in enumerate(variables):
        direction = rng.normal(size=variable.shape)
        up, down = (
            numpy_loss([w + e * direction if j == i else w for j, w in enumerate(before)], *options)
            for e in (1e-6, -1e-6)
        )
        gradient = before[i] - variable.numpy()
        assert (gradient * direction).sum() == pytest.approx((up - down) / 2e-6, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-8), ("float64", 1e-12)])
@pytest.mark.parametrize("method", ["euler", "residual", "regression"])
def test_every_loss_vanishes_on_the_solution_and_only_there(method, dtype, tolerance):
    def loss(rate):
        problem = linear()
        model = exact_model(problem, lambda t, x: total(x) - rate * (1 - t), dtype, time_steps=12)
        noise = Noise(0, Purpose.TRAINING, dtype)
        if method == "euler":
            return float(model.compute_loss(noise.normal(8, 12, 2) / 12**0.5))
        loss = METHODS[method].loss(model.analysis(), model.u, model.recipe, 8, xla=False)
        return float(loss(loss.draw(noise)).logged)

    assert loss(2) < tolerance
    assert loss(4) > 1e-2  # What reading z as σ'Du would make the solution.


@pytest.mark.parametrize("correlated", [False, True])
def test_random_trace_is_unbiased_and_quiet_along_the_gradient(correlated):
    d, n = 16, 10_000
    correlation = 0.3 * correlated + (1 - 0.3 * correlated) * np.eye(d)
    problem = linear(x0=np.zeros(d), generator=None, diffusion=1, correlation=correlation)
    model = exact_model(problem, lambda t, x: tf.sin(total(x)) + 0.1 * x[:, :1] * x[:, 1:2])
    signs = Noise(0, Purpose.CHECK, "float64").signs(3, n, d)
    # Unbiased whatever the other residual drew, or the gradient of their product would not be.
    signs = tf.stack([signs[0], 0 * signs[1] + signs[1, 0], signs[2]])
    t, x = tf.zeros((n, 1), "float64"), tf.fill((n, d), np.float64(0.1))
    first = residuals(problem.equation, Jet(model.u, t, x), signs[:2])[0].numpy()
    exact = -np.sin(1.6) * correlation.sum() / 2 + 0.1 * correlation[0, 1]
    assert first.mean() == pytest.approx(exact, abs=4 * first.std() / n**0.5)
    assert first.std() < 0.4 * abs(exact)  # Plain ξ'Aξ has 1.4 times.


@pytest.mark.parametrize("form", ["diagonal", "full"])
def test_sketched_hessian_is_exact_with_an_unbiased_gradient(form):
    weight = tf.Variable(2.0)
    corners = tf.constant(
        [[a, b, c] for a in (-1.0, 1.0) for b in (-2.0, 2.0) for c in (-1.0, 1.0)]
    )
    matrix = np.array([[2.0, 1, 0], [1, 4, 3], [0, 3, -6]], np.float32)
    expected = matrix if form == "full" else np.diag(matrix)
    pull = np.arange(expected.size, dtype=np.float32).reshape(expected.shape)
    with tf.GradientTape() as tape:
        jet = Jet(
            lambda t, x: weight * total(x @ matrix * x) / 2, tf.zeros((8, 1)), tf.ones((8, 3))
        )
        hessian = jet.trainable_hessian(form, corners)
        mean = tf.reduce_sum(hessian * pull) / 8
    np.testing.assert_allclose(hessian[3], 2 * expected, atol=1e-5)
    assert float(tape.gradient(mean, weight)) == pytest.approx((expected * pull).sum(), rel=1e-5)


@pytest.mark.slow
def test_paper_loss_reads_the_hessian():
    def loss(rate):
        problem = linear(
            x0=np.zeros(3),
            diffusion=1e-4,
            hessian="diagonal",
            generator=lambda t, x, y, z, gamma: -total(gamma),
            terminal=lambda x: total(x**2),
        )
        model = exact_model(problem, lambda t, x: total(x**2) + rate * (1 - t), time_steps=2)
        return model.fit(epochs=1, steps_per_epoch=1, verbose=0).history["loss"][0]

    assert loss(6) < 1e-10 and loss(0) > 1


@pytest.mark.slow
def test_diagonal_forms_hold_no_matrix():
    problem = fbsnns.problems.get("barenblatt", dim=67)
    model = fbsnns.FBSNN(problem)
    loss = METHODS["residual"].loss(model.analysis(), model.u, model.recipe, 8, xla=False)
    graph = as_graph(lambda: loss(loss.draw(Noise(0, Purpose.TRAINING, "float32"))))
    definition = graph.get_concrete_function().graph.as_graph_def(add_shapes=True)
    nodes = [*definition.node, *(n for f in definition.library.function for n in f.node_def)]
    shapes = [
        s for n in nodes if "_output_shapes" in n.attr for s in n.attr["_output_shapes"].list.shape
    ]
    assert max(sum(dim.size == 67 for dim in shape.dim) for shape in shapes) == 1


@pytest.mark.slow
@pytest.mark.parametrize(("ease", "kept"), [(1, 1), (0.5, 0.625), (0.1, 0.145)])
def test_the_homotopy_weakens_only_what_is_nonlinear_in_z(ease, kept):
    problem = linear(
        x0=np.zeros(3), generator=lambda t, x, y, z: 7 + 2 * total(z) + 50 * total(z**2)
    )
    model = exact_model(problem, lambda t, x: total(x))
    t, x, signs = (tf.ones(shape, "float64") for shape in ((2, 1), (2, 3), (3, 2, 3)))
    eased = residuals(
        problem.equation, Jet(model.u, t, x), signs[:2], None, tf.constant(ease, "float64")
    )[0]
    np.testing.assert_allclose(eased, -(7 + 6 + 150 * kept))


@pytest.mark.slow
def test_fast_dynamics_start_weak_and_end_on_the_true_equation():
    model = fbsnns.FBSNN(fbsnns.problems.get("hjb-control", dim=3, strength=50))
    loss = METHODS["residual"].loss(model.analysis(), model.u, model.recipe, 2, False)
    eases = [
        float(loss.draw(Noise(0, Purpose.TRAINING, "float32", step)).homotopy)
        for step in (0, model.recipe.steps // 3)
    ]
    assert eases[0] < 0.2 and eases[1] == 1
    assert fbsnns.FBSNN(linear()).recipe.first_ease == 1
