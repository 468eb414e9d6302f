"""A recipe is data: the method, the size of the network and of a step, and the schedule."""

import dataclasses
from typing import Any

from fbsnns import validation
from fbsnns.problem import Problem

PAPER_STAGES = ((20_000, 1e-3), (30_000, 1e-4), (30_000, 1e-5), (20_000, 1e-6))
_EPOCH = 50


@dataclasses.dataclass(frozen=True)
class Recipe:
    name: str
    method: str
    width: int
    depth: int
    paths: int
    time_steps: int
    steps: int
    rate: float
    effort: float = 1.0
    terminal_gradient: bool = True
    longest_epoch: int = _EPOCH
    first_ease: float = 1.0  # The strength at which the terms that are nonlinear in Z start.

    @property
    def stages(self) -> list[tuple[int, float]]:
        """The paper's schedule at this effort, as (steps, rate)."""
        return [(max(1, round(steps * self.effort)), rate) for steps, rate in PAPER_STAGES]

    @property
    def steps_per_epoch(self) -> int:
        """Short epochs, at least ten a run, for checkpoints fall between them."""
        longest = max(1, min(self.longest_epoch, self.steps // 10))
        return next(size for size in range(longest, 0, -1) if self.steps % size == 0)


DEFAULTS = {
    "euler": Recipe("paper", "euler", 256, 4, paths=100, time_steps=50, steps=100_000, rate=1e-3),
    "residual": Recipe("auto", "residual", 48, 3, 128, 25, 5000, rate=1e-2),
    "regression": Recipe("auto", "regression", 32, 3, 32, 24, 8000, rate=2e-2),
}


def check_options(
    problem: Problem, recipe: str, method: str | None, effort: float, paths: Any, time_steps: Any
) -> None:
    """Refuse bad or oversized settings before anything is built."""
    validation.choice("recipe", recipe, ("auto", "paper"))
    validation.positive("effort", effort)
    if effort > 1e4:
        raise ValueError(f"effort must be at most 10,000, got {effort!r}.")
    methods = [name for name, default in DEFAULTS.items() if default.name == recipe]
    if method is not None:
        validation.choice(f"method, with recipe={recipe!r},", method, methods)
    default = DEFAULTS[method or methods[0]]
    each = _bytes_a_point(problem, default)
    if paths is not None:
        validation.count("paths", paths, validation.MAX_PATHS, each * default.time_steps)
    if time_steps is not None:
        validation.count("time_steps", time_steps, validation.MAX_TIME_STEPS, each * default.paths)
    paths, time_steps = paths or default.paths, time_steps or default.time_steps
    validation.memory(
        f"A step with paths={paths:,} and time_steps={time_steps:,} in dimension {problem.dim:,}",
        each * paths * time_steps,
        "Use fewer paths or time steps.",
    )


def _bytes_a_point(problem: Problem, recipe: Recipe) -> float:
    """A rough count of what one point of one path keeps in memory during a step."""
    numbers = 8 * problem.dim + problem.diffusion.motions
    if recipe.method != "residual":
        numbers += 10 * recipe.width * recipe.depth
    if recipe.method == "euler":
        numbers += 4 * problem.dim**2 * (problem.hessian == "full")
        if problem.diffusion.dense and problem.diffusion.function:
            numbers += 2 * problem.dim * problem.diffusion.motions
    return 4.0 * numbers


def choose(
    problem: Problem, method: str, effort: float, refinement: int, **overrides: Any
) -> Recipe:
    """The defaults of a method, scaled by `effort`, with the overrides that are not None."""
    recipe = dataclasses.replace(DEFAULTS[method], effort=float(effort))
    if method == "euler":
        recipe = dataclasses.replace(recipe, steps=sum(steps for steps, _ in recipe.stages))
    else:
        # In high dimension a step is dear, sooner with whole paths or Hessians. It gets fewer.
        cheap_up_to = 15 if method == "regression" else 30 if problem.hessian else 1000
        share = min(1, max(0.3, cheap_up_to / problem.dim))
        steps = max(1, round(recipe.steps * effort * share))
        unit = _EPOCH if steps >= 10 * _EPOCH else 10 if steps >= 100 else 1
        recipe = dataclasses.replace(
            recipe, steps=unit * round(steps / unit), time_steps=recipe.time_steps * refinement
        )
    if method == "residual":
        haste = min(3, max(1, effort ** (-1 / 3)))  # A short run has as far to go, in fewer steps.
        recipe = dataclasses.replace(recipe, rate=recipe.rate * haste, first_ease=1 / refinement)
    recipe = dataclasses.replace(recipe, **{k: v for k, v in overrides.items() if v is not None})
    # An epoch of some 20 s on two cores at most. It is counted, not timed, so that runs repeat.
    points = recipe.paths * (15 if method == "residual" else recipe.time_steps)
    weights = recipe.width * (recipe.width * recipe.depth + 2 * problem.dim)
    work = points * evaluation_work(problem, weights)
    return dataclasses.replace(recipe, longest_epoch=int(min(_EPOCH, 1 + 2e11 / work)))


def evaluation_work(problem: Problem, weights: int) -> float:
    """Roughly, the multiplications that one point of a path costs."""
    return (weights + 100 * problem.dim + 15_000) * (1 + problem.dim * bool(problem.hessian) / 4)
