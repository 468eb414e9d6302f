"""A user's callable: traced once, checked, and given one output shape."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns import graphs

Shape = tuple[int, ...]


def _text(shape: Shape, rows: int) -> str:
    sizes = ["n" if size == rows else str(size) for size in shape]
    return f"({', '.join(sizes)}{',' if len(sizes) == 1 else ''})"


class UserFunction:
    """Calls `function` on tensors of either float type and returns (n, width).

    `probe` maps each argument's name to sample values, with a number of rows that no
    other axis has. With `matrix`, an (n, width, k) result is allowed too.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        probe: Mapping[str, np.ndarray],
        width: int,
        matrix: bool = False,
    ) -> None:
        self.name = name
        self._function = function
        self._probe = probe
        self._label = f"{name}({', '.join(probe)})"
        self._check_signature()
        self._concrete: dict[str, Any] = {}
        try:
            self.dtype = self._trace("float32")
        except ValueError as error:
            try:  # Holding float64 tensors is no mistake: then we cast around the call.
                self.dtype = self._trace("float64")
            except ValueError:
                raise error from error.__cause__
        concrete = self._concrete[self.dtype]
        read = graphs.inputs_read(concrete, len(probe))
        self.reads = {argument for argument, used in zip(probe, read, strict=True) if used}
        self.sample = self._run(slice(None))
        self._rows = len(next(iter(probe.values())))
        self.shape, self._batched = self._check_shape(width, matrix)
        if self._batched:
            self._check_rows_are_independent()

    def __call__(self, *arguments: tf.Tensor) -> tf.Tensor:
        dtype = arguments[0].dtype
        inner = dtype.name if dtype.name in self._concrete else self.dtype
        result = self._call(*(tf.cast(argument, inner) for argument in arguments))
        result = tf.cast(result, dtype)
        if self._batched:
            result = tf.reshape(result, (-1, *(self.sample.shape[1:] or (1,))))
        if self._batched and tuple(result.shape[1:]) == self.shape:
            return result
        return tf.broadcast_to(result, (tf.shape(arguments[0])[0], *self.shape))

    def require(self, dtype: str) -> None:
        """Make sure that float64 work is not quietly done in float32."""
        if dtype == "float64" and dtype not in self._concrete:
            self._trace(dtype)

    def digest(self) -> str:
        return graphs.digest(self._concrete[self.dtype])

    @functools.cached_property
    def compiles(self) -> bool:
        arguments = [tf.constant(value, self.dtype) for value in self._probe.values()]
        return graphs.compiles(self, *arguments)

    def _call(self, *arguments: tf.Tensor) -> tf.Tensor:
        result = self._function(*arguments)
        if result is None:
            raise TypeError("it returned None; is a `return` missing?")
        return tf.convert_to_tensor(result, dtype_hint=arguments[0].dtype)

    def _check_signature(self) -> None:
        if not callable(self._function):
            raise TypeError(
                f"{self.name} must be a function {self._label}, got {self._function!r:.80}."
            )
        try:
            signature = inspect.signature(self._function)
        except ValueError:  # Some built-in callables have none.
            return
        try:
            signature.bind(*self._probe)
        except TypeError:
            hint = " The fifth is there only if `hessian` is set." * (self.name == "generator")
            raise TypeError(
                f"{self.name} must take {len(self._probe)} arguments, {self._label}, "
                f"but it takes {signature}.{hint}"
            ) from None

    def _trace(self, dtype: str) -> str:
        specs = [tf.TensorSpec((None, *v.shape[1:]), dtype) for v in self._probe.values()]
        try:
            traced = graphs.as_graph(self._call)
            self._concrete[dtype] = traced.get_concrete_function(*specs)
        except Exception as error:
            raise ValueError(self._explain(error, dtype)) from error
        return dtype

    def _explain(self, error: Exception, dtype: str) -> str:
        text = str(error).strip()
        lower = text.lower()
        hint = ""
        if "numpy" in lower:
            hint = " NumPy cannot take a tensor: use tf.exp for np.exp, tf.reduce_sum for np.sum."
        elif "python `bool`" in lower:
            hint = " Use tf.where or tf.maximum in place of Python's if, max and min."
        elif "float64" in lower or "double" in lower:
            hint = " Give each constant the argument's type: tf.cast(constant, x.dtype)."
        shapes = ", ".join(
            f"{name} {_text((-1, *value.shape[1:]), -1)}" for name, value in self._probe.items()
        )
        return (
            f"{self._label} failed on {dtype} tensors {shapes} with {type(error).__name__}: "
            f"{text.splitlines()[0] if text else ''}{hint}"
        )

    def _run(self, rows: slice) -> np.ndarray:
        arguments = [tf.constant(value[rows], self.dtype) for value in self._probe.values()]
        try:
            return np.asarray(self._concrete[self.dtype](*arguments), np.float64)
        except tf.errors.OpError as error:
            lines = [line for line in error.message.splitlines() if line.strip()]
            cause = next((line for line in reversed(lines) if "[[" not in line), "")
            raise ValueError(
                f"{self._label} must work on any number of rows, but on {len(arguments[0])} "
                f"it failed: {cause.strip()}"
            ) from error

    def _check_shape(self, width: int, matrix: bool) -> tuple[Shape, bool]:
        n, got = self._rows, self.sample.shape
        if got in ((n,), (n, 1), (n, width)) and (len(got) == 2 or width == 1):
            return (width,), True
        if matrix and len(got) == 3 and got[:2] == (n, width):
            return got[1:], True
        # A result without rows is a constant, unless it came from summing over the batch.
        if not self.reads and got in ((), (1,), (1, 1), (width,), (1, width)):
            return (width,), False
        if not self.reads and matrix and len(got) == 2 and got[0] == width:
            return got, False
        wanted = f"(n, {width})" + (f" or (n, {width}, k)" if matrix else "")
        raise ValueError(
            f"{self._label} returned shape {_text(got, n)} for n = {n} points, but must return "
            f"{wanted}. Reduce with axis=-1, keepdims=True, and do not mix (n,) with (n, 1)."
        )

    def _check_rows_are_independent(self) -> None:
        whole, part = self.sample[2:5], self._run(slice(2, 5))
        size = np.abs(self.sample[np.isfinite(self.sample)]).max(initial=0)
        if whole.shape != part.shape or not np.allclose(whole, part, 1e-3, 1e-3 * size, True):
            raise ValueError(
                f"{self._label} must treat each row on its own, but its result for a row "
                "changed with the other rows. Reduce with axis=-1, and use no random numbers."
            )
