"""The forward pass of forms of u that are no longer trained."""

import tensorflow as tf

from fbsnns.methods.softened import SoftenedForm

_CLIP = 12


class ClippedSoftenedForm(SoftenedForm):
    """Format 2 clipped the exponents that are now bounded smoothly."""

    retired = True

    def bounded_exp(self, values: tf.Tensor, most: float = _CLIP) -> tf.Tensor:
        return tf.exp(tf.clip_by_value(values, -_CLIP, _CLIP))
