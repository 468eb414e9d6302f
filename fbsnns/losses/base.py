"""What every training method provides."""

import abc

import tensorflow as tf

from fbsnns.networks import Ansatz
from fbsnns.noise import Noise
from fbsnns.problem import Problem
from fbsnns.recipes import Recipe


class Loss(abc.ABC):
    """`draw` makes a step's random input, outside XLA. Calling the loss on it is pure."""

    # Whether the loss is a sum over paths. Otherwise it is a mean.
    summed = False
    # Whether XLA makes it faster.
    fusable = True

    def __init__(self, problem: Problem, u: Ansatz, recipe: Recipe, paths: int, xla: bool) -> None:
        self.problem, self.u, self.recipe, self.paths, self.xla = problem, u, recipe, paths, xla

    def new_epoch(self) -> None:  # noqa: B027
        """Forget whatever was kept between steps, so that a resumed run repeats exactly."""

    @abc.abstractmethod
    def draw(self, noise: Noise) -> tuple[tf.Tensor, ...]:
        """The tensors for one step on fresh paths."""

    @abc.abstractmethod
    def adopt(self, increments: tf.Tensor, noise: Noise) -> tuple[tf.Tensor, ...]:
        """The tensors for one step on the caller's unit noise (steps, paths, k), from x0."""

    @abc.abstractmethod
    def __call__(self, *batch: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The quantity to minimise, and a non-negative one to log."""
