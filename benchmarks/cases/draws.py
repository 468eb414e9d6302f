"""The problems that are drawn at random from families with known answers."""

from collections.abc import Callable

import numpy as np

import fbsnns
from benchmarks.cases.control_families import CONTROL_FAMILIES
from benchmarks.cases.discrete_families import DISCRETE_FAMILIES
from benchmarks.cases.event_families import EVENT_FAMILIES
from benchmarks.cases.families import FAMILIES
from benchmarks.cases.hidden_families import HIDDEN_FAMILIES, Draw
from benchmarks.cases.sheet_families import term_sheet
from benchmarks.cases.stationary_families import ENDLESS_FAMILIES, WALL_FAMILIES

# 120 problems whose paths run to T, then 20 each with early exercise, a domain and jumps, 60
# with a hidden feature, 30 with several optima, 20 each with no horizon and with walls, 40 term
# sheets, and 30 with a discrete state or an event at t = 0.
DRAWS: list[Callable[[np.random.Generator], fbsnns.Problem | Draw]] = [
    *(FAMILIES[n % len(FAMILIES)] for n in range(120)),
    *EVENT_FAMILIES * 20,
    *(HIDDEN_FAMILIES[n % len(HIDDEN_FAMILIES)] for n in range(60)),
    *CONTROL_FAMILIES * 10,
    *ENDLESS_FAMILIES * 4,
    *WALL_FAMILIES * 4,
    *[term_sheet] * 40,
    *DISCRETE_FAMILIES * 10,
]
EFFORTS = (1, 0.05, 0.2, 0.1)
