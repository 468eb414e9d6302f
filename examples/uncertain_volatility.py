"""A call spread when volatility is only known to lie between 10% and 20%."""

import matplotlib.pyplot as plt
import numpy as np
import tensorflow as tf

import fbsnns


def spread(low, high):
    def generator(t, x, y, z, gamma):
        # The paths move at 15%, and the generator makes up the difference.
        variance = tf.where(gamma > 0, high**2, low**2)
        return -0.5 * (variance - 0.15**2) * x**2 * gamma

    return fbsnns.Problem(
        x0=[100.0],
        horizon=1.0,
        diffusion=lambda t, x, y: 0.15 * x,
        hessian="diagonal",
        generator=generator,
        terminal=lambda x: tf.nn.relu(x - 90) - tf.nn.relu(x - 110),
        region=(70, 130),
    )


spots = np.linspace(75, 125, 101)
for label, band in {"10% to 20%": (0.1, 0.2), "10%": (0.1, 0.1), "20%": (0.2, 0.2)}.items():
    plt.plot(spots, fbsnns.solve(spread(*band)).value(0, spots), label=label)
plt.gca().set(xlabel="spot", ylabel="seller's price")
plt.legend(title="volatility")
plt.savefig("uncertain_volatility.png")
