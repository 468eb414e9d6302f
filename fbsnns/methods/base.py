"""What every method provides: a form of u, a loss, defaults, and an estimate of its error."""

import abc
from typing import Generic, NamedTuple, TypeVar

import keras
import numpy as np
import tensorflow as tf

from fbsnns.analysis.analysis import Analysis
from fbsnns.equation.equation import Equation
from fbsnns.methods.ansatz import Ansatz, Form
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.gauss_newton import GaussNewton
from fbsnns.methods.optimizers import SOAP, QuadraticDecay
from fbsnns.methods.recipe import Recipe
from fbsnns.paths.noise import Noise

Batch = TypeVar("Batch", bound=tuple)
_CLIP = 1.0  # The loss is near 1 at first, so a longer gradient comes from a rare far point.


class LossValue(NamedTuple):
    objective: tf.Tensor  # What is minimised.
    logged: tf.Tensor  # Never negative.


class Squares(NamedTuple):
    """A loss as sums of squares, which share no weight."""

    residuals: list[tf.Tensor]  # Each is (n, 1).
    logged: tf.Tensor


class Loss(abc.ABC, Generic[Batch]):
    """`draw` makes a step's random input, outside XLA. Calling the loss on it is pure."""

    # Whether it is the PDE's residual, which needs u to be smooth before T.
    pointwise = False
    # Whether XLA makes it faster.
    fusable = True

    def __init__(
        self, analysis: Analysis, u: Ansatz, recipe: Recipe, paths: int, xla: bool
    ) -> None:
        self.analysis, self.equation, self.scheme = analysis, analysis.equation, analysis.scheme
        self.u, self.recipe, self.paths, self.xla = u, recipe, paths, xla
        self.grid = analysis.grid_for(u.form.time_features.layer)

    def starts(self, noise: Noise) -> tf.Tensor:
        """Of a step's paths. Every other one is moved in the states that have little noise."""
        starts, jitter = noise.starts(self.equation, self.paths), self.analysis.jitter
        if not jitter.any():
            return starts
        moved = starts + (2 * noise.uniform(*starts.shape) - 1) * jitter
        kept = np.arange(self.paths)[:, None] % 2 == 1
        return tf.where(self.equation.admits(0 * starts[:, :1], moved) & ~kept, moved, starts)

    def new_epoch(self) -> None:  # noqa: B027
        """Forget whatever was kept between steps, so that a resumed run repeats exactly."""

    @abc.abstractmethod
    def draw(self, noise: Noise) -> Batch:
        """The tensors for one step on fresh paths."""

    @abc.abstractmethod
    def adopt(self, increments: tf.Tensor, noise: Noise) -> Batch:
        """The tensors for one step on the caller's unit noise (steps, paths, k), from x0."""

    @abc.abstractmethod
    def __call__(self, batch: Batch) -> LossValue:
        """The loss on one batch."""

    def squares(self, batch: Batch) -> Squares:
        """For Gauss-Newton steps, in float64."""
        raise NotImplementedError(f"{type(self).__name__} is no sum of squares.")


class Method(abc.ABC):
    defaults: Recipe
    form: type[Form]
    loss: type[Loss] | None = None  # None for the paper's, which is the model's own `compute_loss`.
    # Whether the check may correct u at the start.
    corrected = True
    # Raise it when stored weights or optimiser state would mean something else under this method.
    # Stored runs then keep their values, and go on training from a fit to them.
    version = 1

    @property
    def name(self) -> str:
        return self.defaults.method

    @property
    def pointwise(self) -> bool:
        """Whether it trains on the PDE's residual."""
        return bool(self.loss and self.loss.pointwise)

    def suits(self, analysis: Analysis) -> bool:
        """Whether `auto` should pick it."""
        return True

    def refused_events(self, equation: Equation) -> list[str]:
        """The names of the events that it cannot learn."""
        return []

    def refusal(self, analysis: Analysis, own_network: bool) -> str | None:
        """Why it cannot be used at all, if it cannot."""
        return None

    @abc.abstractmethod
    def plan(self, analysis: Analysis, effort: float) -> Recipe:
        """The defaults, fitted to an equation and an effort."""

    def accelerated(self, analysis: Analysis, recipe: Recipe) -> Recipe:
        """The recipe for its own layers and optimiser, with Gauss-Newton steps if they suit."""
        return recipe

    def describe(self, blueprint: Blueprint) -> str:
        payoff = "is smooth" if blueprint.smooth else "has a kink or a jump"
        aside = f" that cannot be softened: {blueprint.aside}" if blueprint.aside else ""
        return f"method {self.name} (the payoff {payoff}{aside})"

    def points_a_step(self, recipe: Recipe) -> int:
        """The cost of a step, in passes of one point through the network."""
        return recipe.paths * recipe.time_steps

    def numbers_a_point(self, equation: Equation) -> int:
        """A rough count of what one point of one path keeps in memory during a step."""
        network = 10 * self.defaults.width * self.defaults.depth
        return 8 * equation.dim + equation.diffusion.motions + network

    def optimizer(self, recipe: Recipe, rounds: int = 1) -> keras.Optimizer:
        rate = QuadraticDecay(recipe.rate, recipe.steps, rounds)
        return GaussNewton(rate) if recipe.gauss_newton else SOAP(rate, global_clipnorm=_CLIP)

    def stages(self, recipe: Recipe) -> list[tuple[int, float]]:
        """The rates for a callback to step through, if the optimiser has no schedule."""
        return []

    def homotopy_steps(self, blueprint: Blueprint) -> int:
        """How many of the first steps train on another equation than the true one."""
        return 0
