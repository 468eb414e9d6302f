"""An American put, with its two bounds and its exercise boundary."""

import tensorflow as tf

import fbsnns

problem = fbsnns.Problem(
    x0=[36],
    horizon=1.0,
    drift=lambda t, x, y, z: 0.06 * x,
    diffusion=lambda t, x, y: 0.2 * x,
    generator=lambda t, x, y, z: 0.06 * y,
    terminal=lambda x: tf.nn.relu(40 - x),
    exercise="american",
)
solution = fbsnns.solve(problem)
print(solution)
print("In half a year, stop at 30, 33, 36?", solution.stops(0.5, [30, 33, 36]))
solution.plot_exercise().figure.savefig("american_put.png")
