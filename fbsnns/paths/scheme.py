"""The settings of the time-stepping scheme, which the analysis chooses for an equation."""

import dataclasses

import numpy as np

from fbsnns.equation.equation import Equation
from fbsnns.equation.event import PathEvent, Uniforms


@dataclasses.dataclass(frozen=True, eq=False)
class Scheme:
    equation: Equation
    events: tuple[PathEvent, ...]  # The equation's own, prepared for stepping.
    stiff_rates: np.ndarray  # (d,). An exponential step follows these exactly at any length.
    other_rate: float  # Steps must be short beside the inverse of this one.
    refinement: int  # How many times finer than usual a stable time grid is.
    feller: (
        np.ndarray | None
    )  # (2, d): the states' Feller boundaries, infinite where there is none.

    @property
    def choice(self) -> PathEvent | None:
        return next((event for event in self.events if event.is_choice), None)

    def exploring(self) -> "Scheme":
        return dataclasses.replace(self, events=tuple(event.exploring() for event in self.events))

    def draw(self, uniform: Uniforms, favour_rare: bool = False) -> tuple[tuple, ...]:
        """Each event's noise, from uniform numbers (steps, n)."""
        return tuple(event.draw(uniform, favour_rare) for event in self.events)
