"""All that a model needs, besides its weights, in order to build its form of u."""

import dataclasses
from collections.abc import Callable

import tensorflow as tf

from fbsnns.analysis.kinks import Kinks
from fbsnns.analysis.scales import Scales
from fbsnns.analysis.timing import TimeFeatures
from fbsnns.equation.outline import Outline
from fbsnns.equation.wrapper import ContractFeatures
from fbsnns.methods.recipe import Recipe
from fbsnns.paths.routes import Route


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Blueprint(Outline):
    terminal: Callable[..., tf.Tensor]
    policy: Callable[..., tf.Tensor] | None
    recipe: Recipe
    smooth: bool
    refinement: int
    scales: Scales
    time_features: TimeFeatures | None
    kinks: Kinks | None
    aside: str  # Why a better method could not be used.
    features: ContractFeatures
    route: Route | None  # If u is learned in a tube around it.
