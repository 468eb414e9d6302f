"""All that the check learns of the analysis: how to step the user's own equation.

Nothing here changes the limit of the scheme, and it holds no function but the user's. What was
guessed from sample points about the payoff, the faces or the reward stays in the form of u.
"""

import dataclasses

from fbsnns.equation.equation import Equation
from fbsnns.paths.grid import TimeGrid
from fbsnns.paths.residuals import Hutchinson
from fbsnns.paths.routes import RouteSearch
from fbsnns.paths.scheme import Scheme


@dataclasses.dataclass(frozen=True, eq=False)
class Numerics:
    scheme: Scheme
    grid: TimeGrid
    hutchinson: Hutchinson
    discontinuous: bool  # Whether the noise jumps somewhere in x.
    smooth_payoff: bool
    differentiable: bool  # Whether to try the pathwise derivative, which differences then confirm.
    search: RouteSearch | None = None  # If u is an optimum.

    @property
    def equation(self) -> Equation:
        return self.scheme.equation
