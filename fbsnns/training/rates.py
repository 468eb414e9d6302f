"""The learning rate: the callback that steps it, and who may set it."""

import bisect
import itertools
from collections.abc import Sequence
from typing import Any

import keras

from fbsnns.backend import validation


class SteppedLearningRate(keras.callbacks.Callback):
    """Sets the rate from stages of (steps, rate). The last rate holds from then on.

    It counts the optimiser's own steps, so a resumed run takes up the right stage.
    """

    def __init__(self, stages: Sequence[tuple[int, float]]) -> None:
        super().__init__()
        if not stages:
            raise ValueError("stages must hold at least one pair (steps, rate).")
        self.ends = list(itertools.accumulate(validation.integer("steps", n) for n, _ in stages))
        self._rates = [validation.positive("rate", rate) for _, rate in stages]

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._stage = -1

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        steps = int(self.model.optimizer.iterations.numpy())
        stage = min(bisect.bisect_right(self.ends, steps), len(self.ends) - 1)
        if stage != self._stage:
            self.model.optimizer.learning_rate = self._rates[stage]
            self._stage = stage


class _RecipeRate(SteppedLearningRate):
    """The recipe's own stages. They give way for good to a callback that sets another rate."""

    def on_train_begin(self, logs: Any = None) -> None:
        self._last: float | None = None

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        if self._last in (None, float(self.model.optimizer.learning_rate)):
            super().on_train_batch_begin(batch, logs)
            self._last = float(self.model.optimizer.learning_rate)
        else:
            self._last = -1.0


_SETTERS = (
    keras.callbacks.LearningRateScheduler,
    keras.callbacks.ReduceLROnPlateau,
    SteppedLearningRate,
)


def rate_callbacks(
    optimizer: keras.Optimizer, stages: Sequence[tuple[int, float]], theirs: Sequence[Any]
) -> list[keras.callbacks.Callback]:
    """A callback for the recipe's stages, unless one of the user's sets the rate."""
    setter = next((callback for callback in theirs if isinstance(callback, _SETTERS)), None)
    inner = getattr(optimizer, "inner_optimizer", optimizer)
    if setter and isinstance(inner.get_config()["learning_rate"], dict):
        raise ValueError(
            f"{type(setter).__name__} cannot set the rate of an optimiser that follows a schedule, "
            'as that of recipe="auto" does. Build an FBSNN, compile it with an optimiser of your '
            "own, such as keras.optimizers.Adam(1e-3), and pass the callback to its fit."
        )
    return [_RecipeRate(stages)] if stages and not setter else []


def steps_to_changes(optimizer: keras.Optimizer, callbacks: Sequence[Any]) -> list[int]:
    """How many steps of training lie before each coming change of a stepped rate."""
    each, done = optimizer.gradient_accumulation_steps or 1, int(optimizer.iterations.numpy())
    stepped = (callback for callback in callbacks if isinstance(callback, SteppedLearningRate))
    return [(end - done) * each for own in stepped for end in own.ends[:-1] if end > done]
