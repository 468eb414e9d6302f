"""A call on the mean of five correlated assets, and its deltas."""

import numpy as np
import tensorflow as tf

import fbsnns

rate, volatility = 0.03, np.array([0.15, 0.2, 0.25, 0.3, 0.35])
problem = fbsnns.Problem(
    x0=[100.0] * 5,
    horizon=1.0,
    drift=lambda t, x, y, z: rate * x,
    diffusion=lambda t, x, y: x * volatility,
    correlation=0.4 + 0.6 * np.eye(5),
    generator=lambda t, x, y, z: rate * y,
    terminal=lambda x: tf.nn.relu(tf.reduce_mean(x, -1) - 100),
    region=(90, 110),  # One training then prices every spot in this box.
)
solution = fbsnns.solve(problem)

print(solution)
print("deltas:", solution.gradient(0, problem.x0)[0])
print("prices at 95 and 105:", solution.value(0, [[95] * 5, [105] * 5]))
