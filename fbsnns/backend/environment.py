"""Keras must run on TensorFlow."""

import os


def require_tensorflow() -> None:
    """Import Keras, unless it is set to another backend, which may not even be installed."""
    backend = os.environ.get("KERAS_BACKEND") or "tensorflow"
    if backend == "tensorflow":
        import keras

        backend = keras.backend.backend()
    if backend != "tensorflow":
        raise ImportError(
            f"fbsnns needs Keras on TensorFlow, but Keras's backend is {backend!r}. "
            "Set KERAS_BACKEND=tensorflow before Keras is imported."
        )
