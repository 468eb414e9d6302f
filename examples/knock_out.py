"""An up-and-out call with a rebate, for a range of strikes in one training."""

import tensorflow as tf

import fbsnns

problem = fbsnns.Problem(
    x0=[100],
    horizon=0.5,
    parameters={"strike": (90, 110)},
    drift=lambda t, x, y, z: 0.04 * x,
    diffusion=lambda t, x, y: 0.25 * x,
    generator=lambda t, x, y, z: 0.08 * y,
    terminal=lambda x, strike: tf.nn.relu(x - strike),
    domain=lambda t, x: 125 - x,
    boundary=3,
)
solution = fbsnns.solve(problem)
print(solution)
print("Strikes 95, 100, 105:", solution.value(0, [100], strike=[95, 100, 105]))
print("Alive at T:", solution.paths(1000).alive[:, -1].mean())
