"""A Heston call's delta, gamma and vega, beside those of the Fourier price."""

import matplotlib.pyplot as plt
import numpy as np
import tensorflow as tf

import fbsnns

problem = fbsnns.Problem(
    x0=[100, 0.04],  # The spot and its variance.
    horizon=1.0,
    drift=lambda t, x, y, z: x * [0.03, -2] + [0, 2 * 0.05],
    diffusion=lambda t, x, y: tf.sqrt(tf.maximum(x[:, 1:], 0)) * (x * [1, 0] + [0, 0.3]),
    correlation=[[1, -0.5], [-0.5, 1]],
    generator=lambda t, x, y, z: 0.03 * y,
    terminal=lambda x: tf.nn.relu(x[:, :1] - 100),
    region=([70, 0.02], [130, 0.08]),
)
solution = fbsnns.solve(problem)
print(solution)

x = np.column_stack([np.linspace(70, 130, 61), np.full(61, 0.04)])
delta, by_variance = solution.gradient(0, x).T
learned = [delta, solution.hessian(0, x)[:, 0, 0], 2 * 0.04**0.5 * by_variance]

fourier = fbsnns.problems.get("heston").exact
up, at, down = (fourier(0, x + [move, 0]) for move in (0.1, 0, -0.1))
wilder, calmer = (fourier(0, x * [1, (1 + move) ** 2]) for move in (0.005, -0.005))
exact = [(up - down) / 0.2, (up - 2 * at + down) / 0.01, (wilder - calmer) / 0.002]

axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")[1]
for ax, name, ours, theirs in zip(axes, ["delta", "gamma", "vega"], learned, exact, strict=True):
    ax.plot(x[:, 0], ours, label="learned")
    ax.plot(x[:, 0], theirs, "--", label="exact")
    ax.set(xlabel="spot", title=name)
axes[0].legend()
plt.savefig("heston_greeks.png")
