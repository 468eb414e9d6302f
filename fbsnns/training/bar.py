"""The progress bar."""

import sys
from time import monotonic
from typing import Any

import keras
from tqdm import tqdm

from fbsnns.backend.logs import is_terminal

_FORMAT = "{percentage:3.0f}% |{bar:24}| step {n}/{total}{postfix}"
_PATIENCE = 10  # Seconds between two lines of a log.


def step_counter(shown: bool) -> tqdm:
    """For the check, whose length is not known beforehand. It appears only if that is long."""
    return tqdm(
        file=sys.stderr,
        disable=not shown,
        delay=_PATIENCE,
        mininterval=0.2 if is_terminal() else _PATIENCE,
        miniters=1,
        bar_format="{n:,} time steps of fresh paths in {elapsed}",
    )


class ProgressBar(keras.callbacks.Callback):
    """One bar on standard error for the whole run, with Y0 and the time left."""

    def __init__(self, steps: int) -> None:
        super().__init__()
        self._steps = steps

    def on_train_begin(self, logs: Any = None) -> None:
        self._bar = tqdm(
            total=self._steps,
            initial=self.model.progress.count,
            file=sys.stderr,
            mininterval=0.2 if is_terminal() else _PATIENCE,
            miniters=1,
            bar_format=_FORMAT,
        )
        self._first: tuple[float, int] | None = None

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        now, step, text = monotonic(), self.model.progress.count, f"Y0 {logs['y0']:.7g}"
        # The first epoch is mostly tracing, so the pace is measured from its end.
        then, since = self._first = self._first or (now, step)
        if step > since:
            left = (now - then) / (step - since) * (self._steps - step)
            text += f", {tqdm.format_interval(left)} left"
        self._bar.set_postfix_str(text, refresh=now == then)
        self._bar.update(step - self._bar.n)

    def on_train_end(self, logs: Any = None) -> None:
        self._bar.close()
