"""What tells one equation from another, in a run folder or a saved model."""

import hashlib
import re

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from fbsnns.equation.equation import Equation
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.noisy_policy import NoisyControl


def fingerprint(equation: Equation) -> str:
    """A hash that changes with any edit to the equation."""
    result = hashlib.sha256(str(equation.hessian).encode())
    for constant in _constants(equation, equation.diffusion.correlation):
        values = np.asarray(() if constant is None else constant, np.float64)
        result.update(str(values.shape).encode() + rounded(values, 12))
    result.update(repr((equation.breaks, equation.parameters)).encode())
    result.update(b"endless" if equation.endless else b"")
    if isinstance(equation.control, NoisyControl) and equation.control.noise.root is not None:
        result.update(rounded(equation.control.noise.correlation, 12))
    for event in equation.events:
        result.update(event.identity())
    for function in equation.functions:
        digests = [graph.digest() for graph in function.graphs.values()]
        result.update(repr((function.name, digests)).encode() + _values(equation, function))
    return result.hexdigest()


def _constants(equation: Equation, correlation: np.ndarray | None) -> list[ArrayLike | None]:
    bounds = [equation.control.bounds.start] if equation.control else []
    noise = equation.diffusion.constant, correlation
    return [equation.x0, equation.horizon, *noise, equation.starts, *bounds]


def rounded(values: ArrayLike | None, digits: int) -> bytes:
    """Rounded, because last bits differ between machines."""
    mantissa, exponent = np.frexp(np.asarray(values))
    return (np.ldexp(mantissa.round(digits), exponent) + 0.0).tobytes()


def _values(equation: Equation, function: UserFunction) -> bytes:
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


def format_1_fingerprint(equation: Equation) -> str:
    """The hash that format 1 stored. `format_1_is_blind` says when it proves little."""
    new = bool(equation.breaks or equation.events)
    result = hashlib.sha256(str(equation.hessian).encode() + (b"new" if new else b""))
    for constant in _constants(equation, equation.diffusion.root):
        values = np.asarray(() if constant is None else constant, np.float32)
        result.update(str(values.shape).encode() + values.tobytes())
    for function in equation.functions:
        result.update((function.name + _format_1_digest(function.as_written)).encode())
    return result.hexdigest()


def format_1_is_blind(equation: Equation) -> list[str]:
    """The functions in which that hash would miss some edits."""
    return [
        function.name
        for function in equation.functions
        if function.as_written.library.function
        or any(graph.calls_python or graph.pullback for graph in function.graphs.values())
    ]


def _format_1_digest(definition: tf.compat.v1.GraphDef) -> str:
    parts = [definition.node, *(function.node_def for function in definition.library.function)]
    hashes = []
    for nodes in parts:
        order = {node.name: str(i) for i, node in enumerate(nodes)}
        result = hashlib.sha256()
        for node in nodes:
            sources = [re.sub(r"^[^:]+", lambda m, o=order: o.get(m[0], ""), s) for s in node.input]  # type: ignore[misc]
            result.update(repr((node.op, sources)).encode())
            for key, value in sorted(node.attr.items()):
                named = key in ("token", "config_proto") or value.HasField("func")
                if not named and not key.startswith("_"):
                    result.update(value.SerializeToString(deterministic=True))
        hashes.append(result.hexdigest())
    return hashlib.sha256("".join(sorted(hashes)).encode()).hexdigest()
