"""A coupled problem: the drift reads Y and Z, and the diffusion reads Y."""

import tensorflow as tf

import fbsnns

problem = fbsnns.Problem(
    x0=[0.5] * 4,
    horizon=1.0,
    drift=lambda t, x, y, z: 0.2 * y - 0.5 * z,
    diffusion=lambda t, x, y: 0.4 + 0.2 * tf.tanh(y),
    generator=lambda t, x, y, z: 0.1 * y,
    terminal=lambda x: tf.reduce_mean(tf.cos(x), -1),
)
solution = fbsnns.solve(problem)

print(solution)
paths = solution.paths(1000)
print("mean X(T):", paths.x[:, -1].mean(0))
