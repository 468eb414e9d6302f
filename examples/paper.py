"""The paper's method through Keras: `fit` with its two callbacks, and then a SavedModel.

It is cut down to take half a minute. The paper has dim=100, time_steps=50 and 100 times the steps.
"""

import tensorflow as tf

import fbsnns
from fbsnns.callbacks import ErrorStatistics, SteppedLearningRate

problem = fbsnns.problems.get("bsb", dim=10)  # Black-Scholes-Barenblatt
model = fbsnns.FBSNN(problem, recipe="paper", time_steps=10)
model.compile()  # Adam
stages = [(200, 1e-3), (300, 1e-4), (300, 1e-5), (200, 1e-6)]  # Steps, and their learning rate
model.fit(
    epochs=10,
    steps_per_epoch=100,
    callbacks=[SteppedLearningRate(stages), ErrorStatistics("errors.csv")],
    verbose=2,
)

model.export("bsb_saved_model")
served = tf.saved_model.load("bsb_saved_model")
outputs = served.signatures["serving_default"](t=[[0.0]], x=[problem.x0.tolist()])
print(f"served Y0 = {outputs['u'][0, 0]:.4f}, exact {problem.exact(0, problem.x0)[0]:.4f}")
