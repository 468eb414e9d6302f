"""The method of M. Raissi, "Forward-Backward Stochastic Neural Networks", arXiv 1804.07010.

The symbols and the numbers of the equations are the paper's. The problem is the system (1),

    dX = μ(t, X, Y, Z) dt + σ(t, X, Y) dW,       X(0) = ξ,
    dY = φ(t, X, Y, Z) dt + Z'σ(t, X, Y) dW,     Y(T) = g(X(T)),

whose solution is Y = u(t, X) and Z = Du(t, X) for the u that solves the PDE (2). One network stands
for u. It is trained so that its Y and Z obey the Euler-Maruyama scheme along M paths of N steps.
The paths are the rows of each tensor: t and Y are (M, 1), and X and Z are (M, d).

`FBSNN` is a subclass of the model here, and `recipe="paper"` runs this code. `euler.py` has the
recipe's sizes and optimiser, and supplies the time grid, the noise and the coefficients.
"""

from typing import TYPE_CHECKING, Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns.backend import replicas
from fbsnns.backend.derivatives import ZERO, dot

if TYPE_CHECKING:
    from fbsnns.methods.euler import Discretisation

Tensors = list[tf.Tensor]


class SineLayers(keras.layers.Layer):
    """The network: sine activations, truncated-normal Glorot weights, and zero biases."""

    def __init__(self, inputs: int, width: int, depth: int, seed: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        rng = np.random.default_rng(seed)
        sizes = [inputs, *[width] * depth, 1]
        self.kernels, self.biases = [], []
        for i, shape in enumerate(zip(sizes, sizes[1:], strict=False)):
            start = keras.initializers.TruncatedNormal(
                stddev=(2 / sum(shape)) ** 0.5, seed=int(rng.integers(2**30))
            )
            self.kernels.append(self.add_weight(shape, start, name=f"kernel{i}"))
            self.biases.append(self.add_weight(shape[1:], "zeros", name=f"bias{i}"))
        self.built = True

    def call(self, values: tf.Tensor) -> tf.Tensor:
        for i, (kernel, bias) in enumerate(zip(self.kernels, self.biases, strict=True)):
            values = tf.nn.bias_add(tf.matmul(tf.sin(values) if i else values, kernel), bias)
        return values


class PaperModel(keras.Model):
    """`u.net` is the network, and `sde` holds the problem on its time grid."""

    sde: "Discretisation"

    def u_and_du(self, t: tf.Tensor, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Equation (4): Y = u(t, X), and Z = Du(t, X) by automatic differentiation."""
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(X)
            Y = self.u.net(tf.concat([t, X], 1), training=False)
        return Y, tape.gradient(Y, X, unconnected_gradients=ZERO)

    def euler_maruyama(self, dW: tf.Tensor) -> tuple[Tensors, Tensors, Tensors, Tensors]:
        """Equation (5), unrolled in time, on the Brownian increments dW of shape (M, N, k).

        It returns X, Y and Z at the N + 1 times, and the N residuals of the step for Y.
        """
        sde = self.sde
        t, dt = sde.times(dW)
        X = [sde.starts(dW)]
        Y, Z = ([each] for each in self.u_and_du(t[0], X[0]))
        residuals = []
        for n, dW_n in enumerate(tf.unstack(dW, axis=1)):
            mu, phi = sde.mu_and_phi(n, t[n], X[n], Y[n], Z[n])
            sigma_dW = sde.sigma(t[n], X[n], Y[n])(dW_n)
            X.append(X[n] + mu * dt[n] + sigma_dW)
            Y_next, Z_next = self.u_and_du(t[n + 1], X[n + 1])
            residuals.append(Y_next - (Y[n] + phi * dt[n] + dot(Z[n], sigma_dW)))
            Y.append(Y_next)
            Z.append(Z_next)
        return X, Y, Z, residuals

    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> tf.Tensor:
        """Equation (6), on the Brownian increments x. Keras's other arguments are not used."""
        X, Y, Z, residuals = self.euler_maruyama(x)
        g, Dg = self.sde.g_and_dg(X[-1])
        misfits = [*residuals, Y[-1] - g]
        if self.recipe.terminal_gradient:  # The author's code has this term, and (6) does not.
            misfits.append(Z[-1] - Dg)
        return tf.add_n([tf.reduce_sum(each**2) for each in misfits]) + self.sde.penalty()

    def train_step(self, data: tf.Tensor) -> dict[str, tf.Tensor]:
        """One step of the optimiser on fresh paths. Keras traces it as a `tf.function`."""
        weights, (Y0, _) = self.trainable_weights, self.u_and_du(*self.sde.origin())
        with self.sde.brownian_increments(data) as dW, tf.GradientTape() as tape:
            loss = self.compute_loss(x=dW, y=None, y_pred=None, sample_weight=None)
            scaled = self.optimizer.scale_loss(loss)
        gradients = tape.gradient(scaled, [w.value for w in weights], unconnected_gradients=ZERO)
        replicas.apply(self.optimizer, gradients, weights)
        return replicas.logs(loss * replicas.count(), Y0)
