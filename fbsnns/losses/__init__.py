"""One training method a file."""

from fbsnns.losses.base import Loss
from fbsnns.losses.euler import EulerLoss
from fbsnns.losses.regression import RegressionLoss
from fbsnns.losses.residual import ResidualLoss

LOSSES: dict[str, type[Loss]] = {
    "euler": EulerLoss,
    "residual": ResidualLoss,
    "regression": RegressionLoss,
}
