"""What tells one equation from another, in a run folder or a saved model."""

import hashlib
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from fbsnns.equation.equation import Equation
from fbsnns.equation.event import PathEvent
from fbsnns.equation.functions import UserFunction


def fingerprint(equation: Equation) -> str:
    """A hash of the arguments that the user passed, which changes with any edit to the equation.

    Nothing that the library derives from them enters it, and neither does an argument that was
    left out. So it stays the same when the library changes, or gains a keyword.
    """

    def described(value: Any) -> Any:
        match value:
            case None | str():
                return value
            case dict():
                return [(k, described(value[k])) for k in sorted(value) if value[k] is not None]
            case list():
                return [described(each) for each in value]
            case UserFunction():
                graphs = [graph.digest() for graph in value.graphs.values()]
                return list(value.probe), graphs, value.is_live and sampled(equation, value)
            case PathEvent():
                return value.identity(), described(value.functions)
            case _ if hasattr(value, "identity"):
                return value.identity()
        return np.shape(value), hashlib.sha256(rounded(np.asarray(value, float), 12)).hexdigest()

    named_apart = {**equation.arguments, "names": None}  # Only reports read the states' names.
    return hashlib.sha256(repr(described(named_apart)).encode()).hexdigest()


def rounded(values: ArrayLike | None, digits: int) -> bytes:
    """Rounded, because last bits differ between machines."""
    mantissa, exponent = np.frexp(np.asarray(values))
    return (np.ldexp(mantissa.round(digits), exponent) + 0.0).tobytes()


def sampled(equation: Equation, function: UserFunction) -> bytes:
    """Its results at fixed points, which show what a call of Python or a lookup table hides."""
    shapes = {name: function.probe[name].shape[1:] for name in function.usual}
    size = max(np.prod(shape) for shape in (*shapes.values(), function.shape))
    widths = {name: shapes.pop(name)[0] for name in set(shapes) & {"a", "mark"}}
    rows = int(np.clip(2**16 // size, 2, 1024))
    points = equation.probe(*shapes, rows=rows, **widths)
    if "t" in points:
        points["t"] = equation.horizon * (np.arange(rows)[:, None] + 0.5) / rows
    try:
        values = function(*(tf.constant(points[name]) for name in function.usual)).numpy()
    except tf.errors.OpError:
        values = function.sample
    # One number a row, on one scale: fewer values can straddle a rounding on two machines.
    sums = np.nan_to_num(values, nan=0, posinf=0, neginf=0).reshape(len(values), -1)
    sums = sums @ np.linspace(1, 2, sums.shape[1])
    top = np.abs(sums).max() or np.float64(1)
    return rounded(top, 6) + ((sums / top).round(6) + 0.0).tobytes()
