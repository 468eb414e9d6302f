"""All that a model needs besides its weights in order to evaluate, and how that is stored."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns import graphs, problems
from fbsnns.control import ControlProblem
from fbsnns.problem import Problem
from fbsnns.recipes import Recipe

FORMAT = 1


def check_format(what: str, number: Any) -> None:
    if not isinstance(number, int) or number < 1:
        raise ValueError(f"{what} has no valid format number, so fbsnns did not write it.")
    if number > FORMAT:
        raise ValueError(
            f"{what} has format {number}, and this version of fbsnns reads formats up to "
            f"{FORMAT}. Upgrade fbsnns."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Blueprint:
    """The payoff and the policy are stored as TensorFlow graphs, never as Python."""

    x0: np.ndarray
    horizon: float
    terminal: Callable[..., tf.Tensor]
    policy: Callable[..., tf.Tensor] | None
    origin: dict[str, Any] | None
    recipe: Recipe
    smooth: bool
    refinement: int

    @classmethod
    def of(cls, problem: Problem, recipe: Recipe, smooth: bool, refinement: int) -> "Blueprint":
        policy = problem._policy if isinstance(problem, ControlProblem) else None
        equation = problem.x0, problem.horizon, problem.terminal, policy, problem._origin
        return cls(*equation, recipe, smooth, refinement)

    def matched(self, problem: Problem, dtype: str) -> "Blueprint":
        """This blueprint for a problem supplied again, which must fit the trained network."""
        if not np.array_equal(problem.x0, self.x0) or problem.horizon != self.horizon:
            raise ValueError(
                f"problem must have the x0 and the horizon ({self.horizon}) that this model, "
                f"of dimension {len(self.x0)}, was built for; got {problem!r}."
            )
        x = tf.constant(problem._probe("x")["x"], dtype)
        if not np.allclose(problem.terminal(x), self.terminal(x), 1e-5, 0, equal_nan=True):
            raise ValueError("problem has another terminal than the one this model was built for.")
        return self.of(problem, self.recipe, self.smooth, self.refinement)

    def catalogue_problem(self) -> Problem | None:
        return self.origin and problems.get(self.origin["name"], **self.origin["parameters"])  # type: ignore[return-value]

    def to_config(self, dtype: str) -> dict[str, Any]:
        dim = len(self.x0)
        return {
            "format": FORMAT,
            "x0": self.x0.tolist(),
            "horizon": self.horizon,
            "terminal": graphs.freeze("terminal", self.terminal, [dim], dtype),
            "policy": self.policy and graphs.freeze("policy", self.policy, [1, dim, dim], dtype),
            "origin": self.origin,
            "recipe": dataclasses.asdict(self.recipe),
            "smooth": self.smooth,
            "refinement": self.refinement,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Blueprint":
        check_format("This model", config.get("format"))
        return cls(
            x0=np.array(config["x0"]),
            horizon=config["horizon"],
            terminal=graphs.thaw("terminal", config["terminal"]),
            policy=config["policy"] and graphs.thaw("policy", config["policy"]),
            origin=config["origin"],
            recipe=Recipe(**config["recipe"]),
            smooth=config["smooth"],
            refinement=config["refinement"],
        )
