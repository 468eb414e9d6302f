"""The factors that widen a bound. docs/derivations.md has the formulas that they enter.

"Fitted" means chosen so that the bounds held on the catalogue and on draws of `make honesty`.
"""

CONFIDENCE = 0.98  # Of each interval. Stopping once a bound is small costs some of it.
# Fitted: a heavy tail hides from a sample's deviation. If one group has the share s of that
# deviation, it is multiplied by 1 + HEAVY_TAIL s².
HEAVY_TAIL = 3
# The estimate is extrapolated as if the paths had weak order 1. At order ½ the limit lies a
# further 1 / (√2 − 1) − 1 = √2 differences away.
SLOWER_ORDER = 2**0.5
AGREEMENT = 2  # Two estimates disagree if they are this many of their bounds apart.

NONLINEARITY = 1.5  # Fitted: the second-order term is measured on errors of typical size.
UNSTEERED = 2  # Fitted: where paths cannot take on Γ's covariance, the error is of first order.
# The gap to the least Hamiltonian counts on the best policy's paths, and is measured on this one's.
MINIMIZATION = 2

# An error in u that changes sign over one deviation of a state has a slope of twice its size.
VALUE_TO_GRADIENT = 2
ROUNDING = 2  # Units in the last place: one for u's last product, and one for its last sum.
GRADIENT_ROUNDING = 16  # Du is a sum over the network's units, whose rounding grows as its root.

ROUTE_COST = 5e-3  # Fitted: the share of a route's cost to which the search settles it.
ROUTE_ODDS = 2  # Fitted to the flat pendulum: what the noise may add to a route's log-odds.
