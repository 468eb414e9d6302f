"""A problem from the Deep BSDE convention: dY = −f(t, X, Y, z) dt + z'dW, with z = σ'Du.

Two things change: our generator is −f, and f must be handed σ'Du, for our z is Du.
"""

import tensorflow as tf

import fbsnns

sigma = 2**0.5


def f(t, x, y, z):  # The HJB equation, as a Deep BSDE code has it.
    return -0.5 * tf.reduce_sum(z**2, -1)


problem = fbsnns.Problem(
    x0=[0.0] * 100,
    horizon=1.0,
    diffusion=sigma,
    generator=lambda t, x, y, z: -f(t, x, y, sigma * z),
    terminal=lambda x: tf.math.log((1 + tf.reduce_sum(x**2, -1)) / 2),
)
print(fbsnns.solve(problem))  # The true Y0 is 4.5901618.
