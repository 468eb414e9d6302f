"""A call spread when volatility is only known to lie between 10% and 20%."""

import matplotlib.pyplot as plt
import numpy as np
import tensorflow as tf
from scipy.special import ndtr

import fbsnns

problem = fbsnns.Problem(
    x0=[100.0],
    horizon=1.0,
    diffusion=lambda t, x, y: 0.15 * x,  # The generator makes up the difference from this.
    hessian="diagonal",
    generator=lambda t, x, y, z, g: (0.15**2 - tf.where(g > 0, 0.2, 0.1) ** 2) * x**2 * g / 2,
    terminal=lambda x: tf.nn.relu(x - 90) - tf.nn.relu(x - 110),
    region=(70, 130),
)
spots = np.linspace(75, 125, 101)


def call(strike, vol):
    upper = np.log(spots / strike) / vol + vol / 2
    return spots * ndtr(upper) - strike * ndtr(upper - vol)


plt.plot(spots, fbsnns.solve(problem).value(0, spots), label="10% to 20%")
for vol in (0.1, 0.2):
    plt.plot(spots, call(90, vol) - call(110, vol), "--", label=f"{vol:.0%}")
plt.gca().set(xlabel="spot", ylabel="seller's price")
plt.legend(title="volatility")
plt.savefig("uncertain_volatility.png")
