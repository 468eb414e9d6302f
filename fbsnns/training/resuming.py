"""Keeping a training in checkpoints, and going on from one."""

import dataclasses
import hashlib
import json
import re
import time
from typing import Any

import keras

from fbsnns.storage.checkpoints import Checkpoint, Checkpoints
from fbsnns.training import configs, guards
from fbsnns.training.model import FBSNN, warn_of_refit

_SECONDS = 15
_OVERRIDES = ("method", "paths", "time_steps", "width", "depth")


def identity(model: FBSNN, options: dict[str, Any]) -> dict[str, Any]:
    """The contents of `run.json`: the equation's hash, what the user chose, and the devices."""
    network = None
    if not model.u.own_layers:
        config = keras.saving.serialize_keras_object(model.u.net)
        try:
            keras.saving.deserialize_keras_object(config)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "network cannot be loaded again from a run folder. Use no Lambda layers, and mark "
                "your own classes and functions with @keras.saving.register_keras_serializable()."
            ) from error
        # Keras numbers layers and objects differently in each process.
        text = re.sub(r'_\d+"|, "shared_object_id": \d+', "", json.dumps(config))
        network = hashlib.sha256(text.replace('"', "").encode()).hexdigest()[:16]
    recipe = model.recipe
    settings = {"recipe": recipe.name, "seed": model.seed, "dtype": model.dtype}
    settings |= {"effort": recipe.effort, "terminal_gradient": recipe.terminal_gradient}
    chosen = {key: getattr(recipe, key) if options.get(key) else None for key in _OVERRIDES}
    return {
        "equation": model.blueprint.fingerprint,
        "settings": {**settings, **chosen, "network": network},
        "resolved": {"replicas": model.distribute_strategy.num_replicas_in_sync},
    }


def as_begun(fresh: FBSNN, checkpoint: Checkpoint) -> FBSNN | None:
    """An untrained model with the recipe and the form of the checkpoint, unless those are gone."""
    config = checkpoint.model["config"]
    if not configs.has_form(config["blueprint"]):
        return None
    stored = configs.from_config(config["blueprint"])
    # Today's own form reads the user's functions in float64 too, where the stored one has rounded
    # their constants. So only the first repeats an unbroken run to the last bit.
    if (fresh.recipe.method, fresh.dtype) == (stored.recipe.method, config["dtype"]):
        todays = fresh if fresh.recipe == stored.recipe else fresh.with_recipe(stored.recipe)
        if todays.frozen().form_digest() == checkpoint.u.form_digest():
            return todays
    return fresh.rebuilt(stored, config["dtype"])


def takes_state(model: FBSNN, checkpoint: Checkpoint) -> bool:
    """Give a compiled model the checkpoint's weights and optimiser state, if they fit it."""
    ours, theirs = guards.snapshot(model), checkpoint.state
    if fits := [value.shape for value in ours] == [value.shape for value in theirs]:
        guards.restore(model, theirs)
    return fits


def refitted(fresh: FBSNN, checkpoint: Checkpoint) -> FBSNN:
    """Today's model, fitted to the u of a checkpoint whose weights have no meaning any more."""
    warn_of_refit()
    model = fresh.with_recipe(fresh.recipe.warmed())
    model.fit_to(checkpoint.u)
    return model


class Recorder(keras.callbacks.Callback):
    """Keeps the history. Given a place, it saves checkpoints by the clock and by progress."""

    def __init__(self, model: FBSNN, history: list[list[float]], place: Checkpoints | None) -> None:
        super().__init__()
        self.set_model(model)
        self.history, self._place = history, place
        self._saved, self._unsaved = time.monotonic(), False
        if place:  # This also refuses, before the training, a model that cannot be stored.
            config = keras.saving.serialize_keras_object(model)
            self._checkpoint = Checkpoint(model.frozen(), [], model.recipe.steps, config, [])
            self._checkpoint.u.to_contents()

    def save(self) -> None:
        if self._place:
            self._checkpoint.u.take_weights(self.model.frozen())
            state = guards.snapshot(self.model)
            self._place.add(
                dataclasses.replace(self._checkpoint, history=self.history, state=state)
            )
        self._saved, self._unsaved = time.monotonic(), False

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        model, recipe = self.model, self.model.recipe
        if not model.failure:
            self.history.append([model.progress.count, float(logs["loss"]), float(logs["y0"])])
        self._unsaved = True
        due = (epoch + 1) % max(1, recipe.steps // recipe.steps_per_epoch // 10) == 0
        if due or time.monotonic() - self._saved > _SECONDS:
            self.save()

    def on_train_end(self, logs: Any = None) -> None:
        if self._unsaved:
            self.save()
