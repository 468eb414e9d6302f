"""Putting the check's value and gradient at the start into a trained model."""

import dataclasses
import math

import numpy as np

from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checks.verdict import Check, network_at
from fbsnns.training.model import FBSNN


def correct(model: FBSNN, check: Check) -> Check:
    """Make u and Du at the start the check's, to the last bit."""
    x0, u = model.blueprint.x0, model.u
    with strict_arithmetic():
        y, z = network_at(model.frozen(), 0.0, x0)
        if math.isfinite(check.error):
            u.shift.assign_add(np.asarray(check.value - y, u.dtype))
            u.tilt.add(np.pad(check.gradient - z, (0, len(x0) - len(z))))
        y, z = network_at(model.frozen(), 0.0, x0)
    if u.wrappers and math.isfinite(check.error):
        # Where the contract ends at once, or moves, u does not take the correction as it is.
        missed = max(check.bounds[1] - y, y - check.bounds[0]) - check.error
        parts = {**check.error_parts, "network": check.error_parts["network"] + max(missed, 0)}
        z_error = check.gradient_error + np.abs(z - check.gradient)
        check = dataclasses.replace(
            check, error=sum(parts.values()), error_parts=parts, gradient_error=z_error
        )
    return dataclasses.replace(check, value=y, gradient=z)
