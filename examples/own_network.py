"""Your own Keras network and callbacks, through `compile` and `fit`."""

import keras
import numpy as np

import fbsnns

problem = fbsnns.problems.get("hjb", dim=10)
network = keras.Sequential(
    [keras.layers.Dense(32, "tanh"), keras.layers.Dense(32, "tanh"), keras.layers.Dense(1)]
)
model = fbsnns.FBSNN(problem, network=network)
model.compile(optimizer=keras.optimizers.Adam(3e-3))
model.fit(
    epochs=30,
    steps_per_epoch=100,
    callbacks=[
        keras.callbacks.LearningRateScheduler(lambda epoch, rate: 0.85 * rate),
        keras.callbacks.CSVLogger("log.csv"),
        fbsnns.callbacks.ErrorStatistics("errors.csv"),
    ],
    verbose=2,
)

print(model.predict((np.zeros((1, 1)), np.zeros((1, 10))), verbose=0))
model.save("hjb.keras")
model.export("hjb_saved_model")
