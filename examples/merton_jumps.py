"""A call under Merton's lognormal jumps, and its value along paths."""

import numpy as np
import tensorflow as tf

import fbsnns

rate, mean, deviation = 1.0, -0.2, 0.15
compensation = rate * np.expm1(mean + deviation**2 / 2)
problem = fbsnns.Problem(
    x0=[100],
    horizon=1.0,
    drift=lambda t, x, y, z: (0.05 - compensation) * x,
    diffusion=lambda t, x, y: 0.15 * x,
    generator=lambda t, x, y, z: 0.05 * y,
    terminal=lambda x: tf.nn.relu(x - 100),
    jumps=fbsnns.Jumps(
        rate=rate,
        marks=lambda rng, n: rng.normal(mean, deviation, (n, 1)),
        size=lambda t, x, mark: x * (tf.exp(mark) - 1),
    ),
)
solution = fbsnns.solve(problem)
print(solution)
solution.plot_paths().figure.savefig("merton_jumps.png")
