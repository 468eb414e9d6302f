"""Bring a noisy cart to rest at the origin, with a motor of limited force."""

import matplotlib.pyplot as plt
import numpy as np
import tensorflow as tf

import fbsnns

problem = fbsnns.ControlProblem(
    x0=[1.0, 0.0],  # Position and velocity.
    horizon=3.0,
    controls=1,
    dynamics=lambda t, x, a: tf.concat([x[:, 1:], a], -1),
    running_cost=lambda t, x, a: x[:, :1] ** 2 + 0.2 * a**2,
    terminal_cost=lambda x: tf.reduce_sum(x**2, -1),
    diffusion=[0.1, 0.3],
    bounds=(-1, 1),
)
solution = fbsnns.solve(problem)
print(solution)

rng, dt = np.random.default_rng(0), 0.03
for label, color, gain in [("uncontrolled", "grey", 0), ("controlled", "C0", 1)]:
    path = [np.tile(problem.x0, (20, 1))]
    for t in dt * np.arange(100):
        x = path[-1]
        force = solution.policy(t, x) if gain else np.zeros((20, 1))
        noise = [0.1, 0.3] * rng.normal(size=x.shape) * dt**0.5
        path.append(x + np.hstack([x[:, 1:], force]) * dt + noise)
    plt.plot(dt * np.arange(101), np.array(path)[..., 0], color, lw=0.8)[0].set_label(label)
plt.gca().set(xlabel="time", ylabel="position")
plt.legend()
plt.savefig("control.png")
