"""The layers of a form that softens a best of many."""

from typing import Any

import keras
import tensorflow as tf

from fbsnns.analysis.kinks import Kink
from fbsnns.analysis.pools import CODES
from fbsnns.methods.layers import SiluLayers


class PooledLayers(keras.layers.Layer):
    """`SiluLayers`, and a few weights for each entry of each of the `pools`."""

    def __init__(self, pools: list[Kink], *arguments: Any, **kwargs: Any) -> None:
        super().__init__(autocast=False, **kwargs)
        self.main = SiluLayers(*arguments, dtype=self.dtype, name="main")
        self.codes = [
            self.add_weight((len(kink.entries), CODES), "zeros", name=f"codes{i}")
            for i, kink in enumerate(pools)
        ]
        self.built = True

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return self.main(inputs)
