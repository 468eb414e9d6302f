"""A recipe is data: the method, the size of the network and of a step, and the schedule."""

import dataclasses

from fbsnns.equation.equation import Equation

PAPER_STAGES = ((20_000, 1e-3), (30_000, 1e-4), (30_000, 1e-5), (20_000, 1e-6))
EPOCH = 50  # Steps in one call of the graph, so that Python's overhead is small.
_LEAST_SHARE = 0.3  # Of the steps, however dear they are. With fewer, u is not worth checking.
_MOST_GROWTH = 4  # A Gauss-Newton step's time grows as the square of its points.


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
    longest_epoch: int = EPOCH
    first_ease: float = 1.0  # Where the homotopy starts: the strength of what is nonlinear in Z.
    gauss_newton: bool = False  # Whether its steps are those, and not SOAP's.
    warm: bool = False  # Whether it starts from another solution.

    @property
    def stages(self) -> list[tuple[int, float]]:
        """The paper's schedule at this effort, as (steps, rate)."""
        return [(max(1, round(steps * self.effort)), rate) for steps, rate in PAPER_STAGES]

    @property
    def steps_per_epoch(self) -> int:
        """Short epochs, at least ten a run, for checkpoints fall between them."""
        longest = max(1, min(self.longest_epoch, self.steps // 10))
        return next(size for size in range(longest, 0, -1) if self.steps % size == 0)

    @property
    def growth(self) -> float:
        """The factor on a Gauss-Newton step's points, probes and width.

        More steps alone gain little: the noise of each, and the network's size, limit the error.
        """
        return min(max(self.effort, 1) ** 0.5, _MOST_GROWTH)

    def warmed(self) -> "Recipe":
        """For a model that starts near the solution, and so needs no homotopy."""
        return dataclasses.replace(self, warm=True, first_ease=1.0)

    def scaled(self, effort: float, dim: int, cheap_up_to: int) -> "Recipe":
        """At an effort, in whole epochs. In high dimension a step is dear, so it gets fewer."""
        steps = self.steps * effort * min(1, max(_LEAST_SHARE, cheap_up_to / dim))
        return dataclasses.replace(self, effort=effort, steps=in_whole_epochs(steps, EPOCH))


def in_whole_epochs(steps: float, epoch: int) -> int:
    steps = max(1, round(steps))
    unit = epoch if steps >= 10 * epoch else 10 if steps >= 100 else 1
    return unit * round(steps / unit)


def evaluation_work(equation: Equation, weights: int) -> float:
    """Roughly, the multiplications that one point of a path costs."""
    dim = equation.dim
    return (weights + 100 * dim + 15_000) * (1 + dim / 4 if equation.hessian else 1)
