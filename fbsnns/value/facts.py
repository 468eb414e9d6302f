"""The plain facts about a u that evaluating and checking it need."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from fbsnns.equation.outline import Outline


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Facts(Outline):
    """Stored runs know these fields by their names, so a new one needs a default."""

    dtype: str

    # Its scales, which were measured on pilot paths.
    x_mean: np.ndarray
    x_scale: np.ndarray
    g_scale: float  # The payoff's standard deviation.
    u_scale: float  # The size of what the network had to learn.
    natural_size: float  # That of the payoff and of the running costs together.

    # How it was made.
    trained: bool = True  # Whether it is a network that more effort would improve.
    recipe: str = "auto"
    description: str = ""
    seed: int = 0
    effort: float = 1.0
    xla: bool = True  # Whether the user allowed XLA.
    own_network: bool = False  # Whether the user supplied the network.
    refinement: int = 1  # How many times finer than usual its time steps were.
    follows_route: bool = False  # Whether it holds only in a tube around its optimal route.

    # What evaluating it costs.
    weights: int = 0
    entries: int = 0  # Of the maxima that it softens, and of the terms that each read one state.

    # How smooth it is.
    by_residual: bool = False  # Whether it was trained on the PDE's residual, and could be.
    softens: bool = False  # Whether it is smooth before T even if the payoff has kinks.
    holds_payoff: bool = False  # Whether it reads the payoff before T.

    # What events have done to it.
    has_events: bool = False
    constrains: bool = False  # Whether its value is imposed on a boundary.
    settles: bool = False  # Whether u = max(reward, continuation value) can exceed the latter.
    free_boundary: bool = False  # Whether D²u jumps across a boundary that had to be learned.
    dated: bool = False  # Whether its residual starts anew at dates that are far apart.
    flags: Sequence[int] = ()  # The states that take so few values that it has no slope in them.
    layer_dates: Sequence[float] = ()  # Those before which a layer closes into a kink.
    # The dates whose conditions it only approximates. Just before each, it is its own left limit.
    arrivals: Sequence[float] = ()
    events: int = 0  # The length of the problem's list of dated events.
    exercise_times: Sequence[float] | None = None  # Enough of them to draw a picture.
    american: bool = False
