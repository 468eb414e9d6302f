"""The Keras model, its step, its callbacks, and what it is built from."""
