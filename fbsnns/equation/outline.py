"""What a stored u remembers of its problem, and how it tells that problem from others."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf

from fbsnns.backend import formats
from fbsnns.equation.equation import Equation
from fbsnns.equation.identity import fingerprint
from fbsnns.equation.parameters import Parameters

Kind = TypeVar("Kind", bound="Outline")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Outline:
    x0: np.ndarray  # With the middle of each parameter's range after the states.
    horizon: float
    endless: bool = False  # Whether u has no horizon. `horizon` is then only a time scale.
    parameters: Parameters = Parameters()
    names: tuple[str, ...] = ()  # Of the states.
    policy_hessian: str | None = None  # The form of D²u that the policy reads after Du.
    origin: dict[str, Any] | None = None  # The problem's name and parameters in the catalogue.
    fingerprint: str | None = None
    earlier_hash: str | None = None  # In place of that, if an earlier release hashed the equation.
    tensorflow: str | None = None  # The version that traced the functions that were hashed.

    @classmethod
    def of(cls, equation: Equation, origin: dict[str, Any] | None) -> "Outline":
        return Outline(
            x0=equation.x0,
            horizon=equation.horizon,
            endless=equation.endless,
            parameters=equation.parameters,
            names=equation.names,
            policy_hessian=equation.control.hessian if equation.control else None,
            origin=origin,
            fingerprint=fingerprint(equation),
            tensorflow=tf.__version__,
        )

    @property
    def last_time(self) -> float:
        return math.inf if self.endless else self.horizon

    @property
    def states(self) -> int:
        return len(self.x0) - len(self.parameters)

    def outline_fields(self) -> dict[str, Any]:
        """Without those that a subclass adds."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Outline)}

    @classmethod
    def from_fields(cls: type[Kind], stored: Mapping[str, Any]) -> Kind:
        """From JSON data. Entries that are no fields of this class are passed over."""
        known = {f.name: stored[f.name] for f in dataclasses.fields(cls) if f.name in stored}
        known["parameters"] = Parameters(*map(tuple, stored["parameters"]))
        known["x0"], known["names"] = np.array(stored["x0"]), tuple(stored["names"])
        return cls(**known)

    def recognises(self, equation: Equation) -> bool:
        """Whether the stored hash shows that this is the very equation."""
        if self.earlier_hash:
            return formats.migrations().had_hash(equation, self.earlier_hash)
        return self.fingerprint == fingerprint(equation)

    def may_be_of(self, equation: Equation) -> bool:
        """Whether it is the equation, or the hash cannot tell.

        The earliest models have no hash, and another version of TensorFlow may trace the same
        functions differently.
        """
        versions = (self.tensorflow or tf.__version__, tf.__version__)
        comparable = len({tuple(version.split(".")[:2]) for version in versions}) == 1
        return not (comparable and (self.fingerprint or self.earlier_hash)) or self.recognises(
            equation
        )

    def require_same_start(self, equation: Equation) -> None:
        if equation.parameters != self.parameters:
            raise ValueError("problem has other parameters than the one this model was built for.")
        last_time = math.inf if equation.endless else equation.horizon
        if not np.array_equal(equation.x0, self.x0) or last_time != self.last_time:
            raise ValueError(
                f"problem must have the x0 and the horizon ({self.last_time}) that this model, of "
                f"dimension {self.states}, was built for; got dimension {equation.states} and the "
                f"horizon {last_time}."
            )

    def confirms(self, equation: Equation) -> bool:
        """Refuse another equation. Returns False, with a warning, if the hash is in doubt."""
        self.require_same_start(equation)
        if not (self.fingerprint or self.earlier_hash) or self.recognises(equation):
            return True
        if not self.may_be_of(equation):
            raise ValueError(
                "problem is not the equation that this model was trained for; any edit makes it "
                "another. To begin from this network, call solve(problem, start=...). To test it "
                "on the new equation, call fbsnns.check(problem, model)."
            )
        warnings.warn(
            f"problem does not have the hash that TensorFlow {self.tensorflow} gave this model's "
            f"equation. Version {tf.__version__} may trace it differently, or it may be another "
            "equation. The values, the policy and the stored bounds stay those of the stored one.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
