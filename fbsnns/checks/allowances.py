"""Every number that widens a bound.

"Fitted" means chosen so that the bounds held on the catalogue and on the draws of `make honesty`
on which the check was developed. docs/derivations.md has the formulas that they enter.
"""

# Sampling.

# Standard errors in a bound. A normal law needs 1.96. The rest is fitted, and pays for stopping
# as soon as a bound is small, which favours samples whose variance came out low.
SIGMAS = 2.2
EXTRA_SIGMAS = 0.25  # The same excess, on top of Bonferroni's quantile for all entries of Du.

# Richardson extrapolation.

NEXT_ORDER = 0.25  # Fitted: the share of an extrapolation that the next order may be.
LEVEL_SLACK = 0.03  # Fitted: how far a level may be from one power, beside its gap to the finest.
OTHER_ORDERS = 0.6  # Fitted: the share of its sampling error that a rival order's limit keeps.
# The coarsest level has blown up at this many times the two finest differences. Order 2 gives 4.2.
BLOWN_UP = 10
SLOW = 1.5  # The extrapolation in units of the last difference, at order ¾.

# A layer in the residual that is too thin for any grid.

# Fitted: the shares of the residual's deviation, and of its mean, that such a layer may hide.
LAYER_DEVIATION, LAYER_MEAN = 0.2, 0.3
LAYER_AT_DATES = 0.1  # Fitted: the factor on both where the layer lives only briefly, at dates.
# The factor for u where the noise jumps in x. Fitted to eleven draws of two volatility buckets.
LAYER_AT_A_JUMP = 2.5

# Between the two estimates.

# They disagree if they are this many of the path sum's bounds apart: 3.5 standard errors.
AGREEMENT = 1.6
# The variance between them must fall below this share from the coarsest grid to the finest.
# A hedge's error makes it fall eightfold, and a step in u leaves it as it is.
HEDGE_IMPROVES = 0.8

# Linearisation.

NONLINEARITY = 1.5  # Fitted: the bend is measured on errors of typical size, not the true ones.
# Fitted: where paths cannot take on Γ's covariance, the estimate is right to first order only.
UNSTEERED = 2

# Not fitted: the gap to the least Hamiltonian counts on the best policy's paths, and is measured on
# this one's. A random search also finds only a part of it.
MINIMIZATION = 2

# Du.

GRADIENT_MISS = 0.05  # Fitted: the share of its correction that a central difference may miss.
# An error in u that changes sign over one deviation of a state has a slope of twice its size.
VALUE_TO_GRADIENT = 2
FAR_STEP = 6  # A step m deviations out has m times the slope of its value, and paths go to 6.5.
# How many of their bounds the differences may lie from the pathwise estimate: 4.5 standard errors.
PATHWISE_AGREEMENT = 1.5

# Rounding, in units of the last place.

VALUE_ROUNDING = 2  # One for the last product in u, and one for its last sum.
# Of how far |u| rises along a path. The constants in its derivatives are rounded alike at every
# point, so that does not average out of the residual. Fitted: `exit-regulator` needs up to 2.5.
RISE_ROUNDING = 4
# Median deviations of u from its tangent: 2 standard deviations for each of two evaluations.
SCATTER = 6
GRADIENT_ROUNDING = 16  # Fitted: Du is a sum over the network's units.
CANCELLATION = 2  # Standard deviations of what a softened payoff loses in its own sums.

# A route that ties with u's own.

ROUTE_COST = 5e-3  # Fitted: the share of a route's cost to which the search settles it.
ROUTE_ODDS = 2  # Fitted to the flat pendulum: what the noise may add to a route's log-odds.

# Other comparisons.

ROLLOUT = 1.5  # How many of its bounds a policy's cost may lie from u: 3.3 standard errors.
# Another start is surely wrong beyond this many standard errors and differences between two
# grids. At order ½, what is left after the finer is 1 / (√2 − 1) = 2.41 times that difference.
SPOT_SIGMAS, SPOT_STEPS = 4, 2.5
