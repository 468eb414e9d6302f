"""The exposure of a callable note over its life, and the CVA of its issuer's default."""

import matplotlib.pyplot as plt
import numpy as np
import tensorflow as tf

import fbsnns

quarters = np.array([0.25, 0.5, 0.75, 1])
problem = fbsnns.Problem(
    x0=[100],
    horizon=1,
    drift=lambda t, x, y, z: 0.03 * x,
    diffusion=lambda t, x, y: 0.25 * x,
    generator=lambda t, x, y, z: 0.03 * y,
    terminal=lambda x: tf.minimum(x, 100),
    events=[
        fbsnns.Event(quarters, pay=3),
        fbsnns.Event(quarters[:-1], pay=100, ends=True, choice="issuer"),
    ],
)
print(solution := fbsnns.solve(problem))

times = (np.arange(20) + 0.5) / 20
exposure = solution.paths(20_000, times=times).y.clip(0)  # A note that was called is worth 0.
plt.plot(times, exposure.mean(0), label="expected exposure")
plt.plot(times, np.quantile(exposure, 0.95, 0), "--", label="95% quantile")
plt.xlabel("years")
plt.legend()
plt.savefig("exposure.png")

hazard, recovery = 0.02, 0.4
defaults = hazard * np.exp(-hazard * times) / len(times)
print("CVA:", (1 - recovery) * np.sum(np.exp(-0.03 * times) * exposure.mean(0) * defaults))
