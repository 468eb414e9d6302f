"""A user's callable: frozen into a graph, checked, and given one output shape."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation, intervals, operations, polynomials, surfaces, validation
from fbsnns.backend.graphs import Graph, nodes_of
from fbsnns.backend.intervals import Range
from fbsnns.backend.labels import labels_of
from fbsnns.backend.polynomials import Polynomial
from fbsnns.equation.hints import hint
from fbsnns.equation.parameters import Parameters

Shape = tuple[int, ...]
DTYPES = ("float32", "float64")
# One column that is made from these is more likely one state's, with the others forgotten, than
# meant for all. A column that is made from t, y or parameters alone is repeated.
_VECTORS = {"x", "z", "a", "mark"}


def _text(shape: Shape, rows: int) -> str:
    sizes = ["n" if size == rows else str(size) for size in shape]
    return f"({', '.join(sizes)}{',' if len(sizes) == 1 else ''})"


def cause_of(error: tf.errors.OpError) -> str:
    """TensorFlow's message, without the places in the graph and the stack that surround it."""
    lines = [line for line in error.message.splitlines() if line.strip()[:2] not in ("", "[[")]
    return re.sub(r"^.*}}| \[Op:.*", "", lines[-1] if lines else "").strip()


def failure(suspects: Sequence["UserFunction"], error: tf.errors.OpError) -> str:
    """The message for an assertion or a lookup that failed in one of these functions."""
    labels = " or ".join(dict.fromkeys(function.label for function in suspects))
    return (
        f"{labels} failed at a point that paths reach: {cause_of(error)}. An assertion must hold "
        "wherever a path can go, and an index must stay within its table: use tf.clip_by_value."
    )


def as_function(name: str, given: Any) -> Callable[..., Any]:
    """A function of (t, x), from one or from a number."""
    if callable(given):
        return given
    number = validation.array(name, given)
    if number.size != 1:
        raise ValueError(f"{name} must be one value or a function of (t, x), got {given!r:.80}.")
    return lambda t, x: number.item()


class FrozenFunction:
    """A user's function as a run folder holds it: a graph for each type that it works in."""

    def __init__(self, arguments: Sequence[str], graphs: Mapping[str, Graph]) -> None:
        kind, self.graphs = inspect.Parameter.POSITIONAL_OR_KEYWORD, graphs
        self.__signature__ = inspect.Signature([inspect.Parameter(a, kind) for a in arguments])

    def __call__(self, *arguments: tf.Tensor) -> tf.Tensor:
        return self.graphs[arguments[0].dtype.name](*arguments)


class UserFunction:
    """Takes tensors of either float type and returns (n, width). It keeps no Python.

    `probe` maps each argument's name to sample values, with a number of rows that no
    other axis has. With `matrix`, an (n, width, k) result is allowed too, and a width of 0
    allows any. In a call, the family's `parameters` follow the states in x.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        probe: Mapping[str, np.ndarray],
        width: int,
        parameters: Parameters,
        matrix: bool = False,
    ) -> None:
        self.name, self.label = name, f"{name}({', '.join(probe)})"
        self._parameters, self.usual = parameters, list(probe)
        self._named = parameters.named_by(function, len(probe)) if callable(function) else []
        shares = np.random.default_rng(1).uniform(size=(len(probe["x"]), len(parameters)))
        values = parameters.low + shares * np.subtract(parameters.high, parameters.low)
        self.probe = probe = {**probe, **{n: values[:, [parameters.index(n)]] for n in self._named}}
        self._check_signature(function)
        self.graphs: dict[str, Graph] = {}
        self._refusals: dict[str, ValueError] = {}
        for dtype in DTYPES:
            try:
                self._freeze(function, dtype)
            except ValueError as error:  # Holding constants of one type is no mistake.
                self._refusals[dtype] = error
        if not self.graphs:
            raise self._refusals["float32"]
        self.dtype = next(iter(self.graphs))
        read = self.graphs[self.dtype].inputs_read
        self.reads = {argument for i, argument in enumerate(probe) if i in read}
        sample = self._run(slice(None))
        self.sample, self.gives_truths = sample.astype(np.float64), sample.dtype == bool
        self._rows = len(next(iter(probe.values())))
        self.shape, self._batched = self._check_shape(width, matrix)
        if self._batched:
            self._check_rows_are_independent()

    def __call__(self, *values: tf.Tensor | np.ndarray) -> tf.Tensor:
        return self.apply(*self.graph_inputs(*values))

    def graph_inputs(self, *values: tf.Tensor | np.ndarray) -> list[tf.Tensor]:
        """The arguments of a call, with the parameters that it names taken out of x."""
        arguments = [tf.convert_to_tensor(value) for value in values]
        if not self._parameters:
            return arguments
        d, x = self.probe["x"].shape[1], arguments[self.usual.index("x")]
        given = x[:, d:] if x.shape[1] > d else 0 * x[:, :1] + self._parameters.middle
        own = [
            value[(slice(None), *(slice(size) for size in self.probe[name].shape[1:]))]
            for name, value in zip(self.usual, arguments, strict=True)
        ]
        indices = map(self._parameters.index, self._named)
        return [*own, *(given[:, i : i + 1] for i in indices)]

    def apply(self, *arguments: tf.Tensor) -> tf.Tensor:
        """On arguments like those of `probe`."""
        dtype = arguments[0].dtype
        graph = self.graph(dtype.name)
        inner = graph.dtype if graph.calls_python or graph.dtype.size > dtype.size else dtype
        result = tf.cast(graph(*(tf.cast(argument, inner) for argument in arguments)), dtype)
        if self._batched:
            result = tf.reshape(result, (-1, *(self.sample.shape[1:] or (1,))))
        rows = arguments[0].shape[0]
        if not self._batched or tuple(result.shape[1:]) != self.shape:
            result = tf.broadcast_to(result, (tf.shape(arguments[0])[0], *self.shape))
        return result if result.shape[0] == rows else tf.ensure_shape(result, (rows, *self.shape))

    def checked(self, *values: tf.Tensor | np.ndarray) -> tf.Tensor:
        """An eager call on the CPU, which enforces its assertions and the ends of its tables."""
        arguments = self.graph_inputs(*values)
        try:
            with tf.device("CPU"):
                if "Assert" in (traced := self.graphs[self.dtype].as_traced).kinds:
                    traced.run_assertions(*(tf.cast(each, self.dtype) for each in arguments))
                return self.apply(*arguments)
        except tf.errors.InvalidArgumentError as error:
            raise ValueError(failure([self], error)) from error

    def graph(self, dtype: str) -> Graph:
        return self.graphs.get(dtype) or self.graphs[self.dtype]

    def range(self, **known: float) -> Range:
        """What it is proved never to leave, with some arguments known and the others free."""
        family = self._parameters
        ranges = {name: Range(value, value) for name, value in known.items()}
        ranges |= dict(zip(family.names, map(Range, family.low, family.high), strict=True))
        inputs = [ranges.get(name, Range()) for name in self.probe]
        return intervals.enclose(self.graph("float64"), inputs)

    def polynomial(self, argument: str) -> Polynomial | None:
        """Its form in one argument, if it is proved to be of degree 2 at most."""
        return polynomials.polynomial(self.graph("float64"), list(self.probe).index(argument))

    def has_degree(self, argument: str, most: int) -> bool:
        found = self.polynomial(argument)
        return bool(found and found.degree <= most)

    def require(self, dtype: str) -> None:
        """Make sure that float64 work does not quietly rest on float32 constants."""
        if dtype == "float64" and dtype in self._refusals:
            raise self._refusals[dtype]

    def require_at(self, time: float, words: str) -> None:
        """Make sure that it can be computed at a time."""
        arguments = {**self.probe, "t": np.full_like(self.probe["t"], time)}
        try:
            with tf.device("CPU"):  # On a GPU, an index past the end of a table gives 0.
                self.apply(*(tf.constant(value, self.dtype) for value in arguments.values()))
        except tf.errors.OpError as error:
            raise ValueError(
                f"{self.label} fails at {words}: {cause_of(error)}. A table by time needs a slot "
                "for T too, or an index that tf.minimum holds within it."
            ) from error

    @functools.cached_property
    def compiles(self) -> bool:
        if self.graphs[self.dtype].kinds <= operations.COMMON:
            return True
        arguments = [tf.constant(value, self.dtype) for value in self.probe.values()]
        return compilation.compiles(self.apply, *arguments)

    @functools.cached_property
    def may_lack_a_slope(self) -> bool:
        """Whether its derivative in y, z or Γ may be NaN where it is finite, as ‖z‖'s is at 0."""
        graph = self.graphs[self.dtype]
        unknowns = {i for i, name in enumerate(self.probe) if name in ("y", "z", "gamma")}
        kinds = {node.op for node in graph.nodes if graph.sources[node.name] & unknowns}
        return bool(graph.pullback or kinds - operations.FINITE_SLOPE)

    @functools.cached_property
    def can_fail(self) -> bool:
        """Whether it holds an assertion or a lookup, which a compiled graph would not enforce."""
        graph = self.graphs[self.dtype]
        own = (node for node in nodes_of(graph.definition) if surfaces.SCOPE not in node.name)
        return "Assert" in graph.as_traced.kinds or any(
            node.op in operations.UNCHECKED for node in own
        )

    @property
    def is_live(self) -> bool:
        """Whether it calls Python or holds a lookup table, neither of which is frozen."""
        return self.graphs[self.dtype].is_live

    @property
    def holds_float32(self) -> bool:
        """Whether it has float32 constants even when its arguments are float64."""
        nodes = nodes_of(self.graph("float64").definition)
        return any(n.op == "Const" and n.attr["dtype"].type == tf.float32 for n in nodes)

    @property
    def keeps_float64(self) -> bool:
        """Whether, on float64 arguments, its values and their differences have all those digits."""
        graph = self.graph("float64")
        casts = (node.attr for node in nodes_of(graph.definition) if node.op == "Cast")
        types = [[tf.as_dtype(attr[key].type) for key in ("SrcT", "DstT")] for attr in casts]
        narrows = any(a.is_floating and b.is_floating and b.size < a.size for a, b in types)
        return not (narrows or graph.calls_python or graph.pullback)

    def _check_signature(self, function: Any) -> None:
        if not callable(function):
            raise TypeError(f"{self.name} must be a function {self.label}, got {function!r:.80}.")
        try:
            signature = inspect.signature(function)
        except ValueError:  # Some built-in callables have none.
            return
        try:
            signature.bind(*self.usual, **dict.fromkeys(self._named))
        except TypeError as error:
            if self._parameters and len(signature.parameters) > len(self.usual):
                raise TypeError(
                    f"{self.name} takes {signature}, but after those of {self.label} it may "
                    f"name only the parameters {', '.join(self._parameters.names)}: {error}."
                ) from None
            hint = (
                " The fifth is there only if `hessian` is set." if self.name == "generator" else ""
            )
            raise TypeError(
                f"{self.name} must take {len(self.usual)} arguments, {self.label}, "
                f"but it takes {signature}.{hint}"
            ) from None
        # These are passed by position, so a name in the wrong place would get another's value.
        names = list(signature.parameters)[: len(self.usual)]
        swapped = names != self.usual and sorted(names) == sorted(self.usual)
        if swapped or set(names) & set(self._parameters.names) - set(self._named):
            raise TypeError(
                f"{self.name} takes {signature}, but is called as {self.label}, in that order. "
                "The problem's parameters come after all of those arguments."
            )

    def _freeze(self, function: Callable[..., Any], dtype: str) -> None:
        if isinstance(function, FrozenFunction):
            if dtype not in function.graphs:
                raise ValueError(f"{self.label} holds constants that are not {dtype}.")
            self.graphs[dtype] = function.graphs[dtype]
            return

        def call(*arguments: tf.Tensor) -> tf.Tensor:
            named = dict(zip(self._named, arguments[len(self.usual) :], strict=True))
            result = function(*arguments[: len(self.usual)], **named)
            if result is None:
                raise TypeError("it returned None; is a `return` missing?")
            if labels_of(result) is not None:
                raise TypeError("it returned a pandas object, whose labels a tensor cannot keep.")
            result = tf.convert_to_tensor(result, dtype_hint=arguments[0].dtype)
            if result.dtype.is_complex or result.dtype == tf.string:
                raise TypeError(f"it returned {result.dtype.name}, and u is a real number.")
            return result

        specs = [tf.TensorSpec((None, *v.shape[1:]), dtype) for v in self.probe.values()]
        try:
            concrete = compilation.as_graph(call).get_concrete_function(*specs)
            graph = Graph.of(concrete, call, specs)
        except Exception as error:
            shapes = ", ".join(
                f"{name} {_text((-1, *value.shape[1:]), -1)}" for name, value in self.probe.items()
            )
            first_line = "".join(str(error).strip().splitlines()[:1])
            raise ValueError(
                f"{self.label} failed. {hint(error)}On {dtype} tensors {shapes} it raised "
                f"{type(error).__name__}: {first_line}"
            ) from error
        self.graphs[dtype] = graph

    def _run(self, rows: slice) -> np.ndarray:
        arguments = [tf.constant(value[rows], self.dtype) for value in self.probe.values()]
        graph = self.graphs[self.dtype]
        try:
            return np.asarray(graph(*arguments))
        except (tf.errors.OpError, ValueError) as error:
            cause = cause_of(error) if isinstance(error, tf.errors.OpError) else str(error)
            raise ValueError(
                f"{self.label} failed. {self._branch_hint()}It must work on any number of rows, "
                f"but on {len(arguments[0])} it raised: {cause}"
            ) from error

    def _branch_hint(self) -> str:
        branches = self.graphs[self.dtype].kinds & {"If", "StatelessIf"}
        return hint(ValueError("tf.cond(")) if branches else ""

    def _check_shape(self, width: int, matrix: bool) -> tuple[Shape, bool]:
        n, got = self._rows, self.sample.shape
        width = width or (got[1] if len(got) == 2 and got[1] != n else 1)
        if got == (n, 1) and width > 1 and (read := sorted(self.reads & _VECTORS)):
            raise ValueError(
                f"{self.label} returned shape (n, 1) from {read[0]}, but must return all {width} "
                f"columns, (n, {width}). Join them with tf.concat, with zeros where nothing "
                "happens. If they are all the same, repeat the column with tf.tile."
            )
        if got in ((n,), (n, 1), (n, width)) and (len(got) == 2 or width == 1):
            return (width,), True
        if matrix and len(got) == 3 and got[:2] == (n, width):
            return got[1:], True
        # A result without rows is a constant, unless it came from summing over the batch.
        if not self.reads and got in ((), (1,), (1, 1), (width,), (1, width)):
            return (width,), False
        if not self.reads and matrix and len(got) == 2 and got[0] == width:
            return got, False
        sliced = n not in got and "StridedSlice" in self.graphs[self.dtype].kinds
        rows = "x[0] is the first point: the first state is x[:, 0]. " if sliced else ""
        wanted = f"(n, {width})" + (f" or (n, {width}, k)" if matrix else "")
        raise ValueError(
            f"{self._branch_hint() or rows}{self.label} returned shape {_text(got, n)} for n = {n} "
            f"points, but must return {wanted}. Reduce with axis=-1, keepdims=True, and do not "
            "mix (n,) with (n, 1)."
        )

    def _check_rows_are_independent(self) -> None:
        size = np.abs(self.sample[np.isfinite(self.sample)]).max(initial=0)
        # A branch on the first row shows only when another row comes first.
        singles = [slice(i, i + 1) for i in range(self._rows)] if self._branch_hint() else []
        for rows in (slice(2, 5), *singles):
            whole, part = self.sample[rows], self._run(rows).astype(np.float64)
            if whole.shape != part.shape or not np.allclose(whole, part, 1e-3, 1e-3 * size, True):
                raise ValueError(
                    f"{self._branch_hint()}{self.label} must treat each row on its own, but its "
                    "result for a row changed with the other rows. Reduce with axis=-1, and use "
                    "no random numbers."
                )
