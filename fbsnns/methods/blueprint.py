"""All that a model needs, besides its weights, in order to evaluate."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.analysis.kinks import Kinks
from fbsnns.analysis.scales import Scales
from fbsnns.analysis.timing import TimeFeatures
from fbsnns.equation.parameters import Parameters
from fbsnns.equation.wrapper import ContractFeatures
from fbsnns.methods.recipe import Recipe
from fbsnns.paths.routes import Route


@dataclasses.dataclass(frozen=True, eq=False)
class Blueprint:
    """`x0` ends with the parameters. Format 1 has none of the fields that have a default."""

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
    tensorflow: str | None = None  # The version that traced what the fingerprint hashes.
    time_features: TimeFeatures | None = None
    kinks: Kinks | None = None
    parameters: Parameters = Parameters()
    aside: str = ""  # Why a better method could not be used.
    features: ContractFeatures = ContractFeatures()
    policy_hessian: str | None = None  # The form of D²u that the policy reads after Du.
    names: tuple[str, ...] = ()  # Of the states.
    endless: bool = False  # Whether u has no horizon. `horizon` is then only a time scale.
    route: Route | None = None  # If u is learned in a tube around it.

    @property
    def last_time(self) -> float:
        return math.inf if self.endless else self.horizon

    @property
    def states(self) -> int:
        return len(self.x0) - len(self.parameters)
