"""Fit a volatility and its elasticity to quotes. One training prices every model tried."""

import matplotlib.pyplot as plt
import numpy as np
import tensorflow as tf
from scipy import optimize

import fbsnns

problem = fbsnns.Problem(
    x0=[100],
    horizon=1.0,
    parameters={"vol": (0.1, 0.4), "beta": (0.3, 1.0), "strike": (80, 120)},
    diffusion=lambda t, x, y, vol, beta: 100 * vol * tf.maximum(x / 100, 1e-6) ** beta,
    terminal=lambda x, strike: tf.nn.relu(x - strike),
)
solution = fbsnns.solve(problem)

strikes = np.array([80.0, 90, 100, 110, 120])
quotes = np.array([22.6, 15.5, 9.95, 5.97, 3.34])  # Near those of vol 0.25 and beta 0.5.


def at(guess):
    return {"t": 0, "x": [100], "vol": guess[0], "beta": guess[1], "strike": strikes}


fit = optimize.least_squares(
    lambda guess: solution.value(**at(guess)) - quotes,
    [0.2, 0.8],
    lambda guess: np.stack([solution.sensitivity(p, **at(guess)) for p in ("vol", "beta")], 1),
    bounds=([0.1, 0.3], [0.4, 1.0]),
)
print(f"vol {fit.x[0]:.4f}, beta {fit.x[1]:.3f}, largest miss {np.abs(fit.fun).max():.4f}")
plt.plot(strikes, quotes, "o", strikes, quotes + fit.fun, "-")
plt.gca().set(xlabel="strike", ylabel="price")
plt.legend(["quotes", "fitted"])
plt.savefig("calibration.png")
