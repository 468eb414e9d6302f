"""All that a model needs, besides its weights, in order to evaluate."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.methods.recipe import Recipe
from fbsnns.paths.survey import Scales


@dataclasses.dataclass(frozen=True, eq=False)
class Blueprint:
    """Format 1 has no `scales`, which then come with the weights, and no `fingerprint`."""

    x0: np.ndarray
    horizon: float
    terminal: Callable[..., tf.Tensor]
    policy: Callable[..., tf.Tensor] | None
    origin: dict[str, Any] | None
    recipe: Recipe
    smooth: bool
    refinement: int
    scales: Scales | None = None
    fingerprint: str | None = None
