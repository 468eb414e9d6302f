"""SOAP (Vyas et al., arXiv 2409.11321), and its schedule. Keras has neither."""

from typing import Any

import keras
import tensorflow as tf

_MAX_SIDE = 512  # A longer side of a matrix is not rotated, so the cost stays linear in it.
# Steps between two updates of the bases, and the first. A QR costs as much as several steps.
_REFRESH, _FIRST_REFRESH = 25, 5
_MOMENTUM, _MEMORY = (
    0.95,
    0.99,
)  # Adam's two β. The residual's gradient is noisy, so the first is high.
_WARM_UP = 50  # Steps, for the moments to fill. A short run gets a tenth of its length.
_FLOOR = 1e-4  # Of the peak rate, so that a `fit` past the schedule's end still trains.

Sides = list[
    tf.Tensor | None
]  # For a matrix's rows and its columns. None for a side that is too long.


@keras.saving.register_keras_serializable("fbsnns")
class QuadraticDecay(keras.optimizers.schedules.LearningRateSchedule):
    """A short warm-up, then a quadratic fall to a small floor at step `steps`.

    With `rounds`, it then starts again from half the peak for twice as long, and so on.
    """

    def __init__(self, peak: float, steps: int, rounds: int = 1) -> None:
        self.peak, self.steps, self.rounds = peak, steps, rounds

    def __call__(self, step: int | tf.Tensor) -> tf.Tensor:
        step = tf.cast(step, tf.float32)
        length = 1.0
        for _ in range(self.rounds - 1):
            over = tf.cast(step >= length * self.steps, step.dtype)
            step, length = step - over * length * self.steps, length * (1 + over)
        warm = tf.minimum((step + 1) / min(_WARM_UP, 1 + self.steps // 10), 1)
        return (
            self.peak
            / length
            * warm
            * (tf.maximum(1 - step / (length * self.steps), 0) ** 2 + _FLOOR)
        )

    def get_config(self) -> dict[str, Any]:
        return {"peak": self.peak, "steps": self.steps, "rounds": self.rounds}


def _rotate(matrix: tf.Tensor, bases: Sides, back: bool = False) -> tf.Tensor:
    left, right = bases
    if left is not None:
        matrix = tf.matmul(left, matrix, transpose_a=not back)
    if right is not None:
        matrix = tf.matmul(matrix, right, transpose_b=back)
    return matrix


def _adam(
    gradient: tf.Tensor,
    first: tf.Tensor,
    second: tf.Tensor,
    products: Sides,
    bases: Sides,
    count: tf.Tensor,
    rate: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor, Sides]:
    rotated = _rotate(gradient, bases)
    first += (1 - _MOMENTUM) * (rotated - first)
    second += (1 - _MEMORY) * (rotated**2 - second)
    rate *= tf.sqrt(1 - _MEMORY**count) / (1 - _MOMENTUM**count)
    change = rate * _rotate(first / (tf.sqrt(second) + 1e-15), bases, back=True)
    products = [
        None
        if old is None
        else old + (1 - _MEMORY) * (tf.matmul(gradient, gradient, side == 1, side == 0) - old)
        for side, old in enumerate(products)
    ]
    return change, first, second, products


_fused_adam = tf.function(_adam, jit_compile=True, autograph=False)


def _refresh(
    first: tf.Tensor, second: tf.Tensor, products: Sides, bases: Sides
) -> tuple[tf.Tensor, tf.Tensor, Sides]:
    """One step of power iteration on each basis. The moments follow their directions."""
    first, new = _rotate(first, bases, back=True), []
    for side, (product, basis) in enumerate(zip(products, bases, strict=True)):
        if basis is not None:
            product = tf.math.divide_no_nan(product, tf.reduce_max(product))
            image = tf.matmul(product, basis) + 1e-6 * basis
            order = tf.argsort(tf.reduce_sum(basis * image, 0), direction="DESCENDING")
            fresh = tf.linalg.qr(tf.gather(image, order, axis=1))[0]
            overlap = tf.matmul(basis, fresh, transpose_a=True) ** 2
            second = _rotate(second, [overlap, None] if side == 0 else [None, overlap])
            basis = fresh
        new.append(basis)
    return _rotate(first, new), second, new


@keras.saving.register_keras_serializable("fbsnns")
class SOAP(keras.optimizers.Optimizer):
    """Adam in the eigenbases of GG' and G'G, for each weight matrix's gradient G."""

    def __init__(self, learning_rate: float | QuadraticDecay = 3e-3, **kwargs: Any) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        self.xla = True

    def build(self, variables: list[keras.Variable]) -> None:
        if self.built:
            return
        super().build(variables)
        self._state = []
        for variable in variables:
            size = int(tf.TensorShape(variable.shape).num_elements())
            columns = variable.shape[-1] if len(variable.shape) else 1
            shape = size // columns, columns
            state = {
                name: self.add_variable(shape, dtype=variable.dtype, name=name)
                for name in ("first", "second")
            }
            for side, length in enumerate(shape):
                if 1 < length <= _MAX_SIDE:
                    for name, start in (("product", "zeros"), ("basis", "identity")):
                        state[f"{name}{side}"] = self.add_variable(
                            (length, length), start, variable.dtype, name=name
                        )
            self._state.append(state)

    def update_step(
        self, gradient: tf.Tensor, variable: keras.Variable, learning_rate: tf.Tensor
    ) -> None:
        state = self._state[self._get_variable_index(variable)]
        now = {name: tf.convert_to_tensor(value) for name, value in state.items()}
        products, bases = ([now.get(f"{n}{side}") for side in (0, 1)] for n in ("product", "basis"))
        count = self.iterations + 1
        change, first, second, products = (_fused_adam if self.xla else _adam)(
            tf.reshape(tf.convert_to_tensor(gradient), now["first"].shape),
            now["first"],
            now["second"],
            products,
            bases,
            tf.cast(count, variable.dtype),
            tf.cast(learning_rate, variable.dtype),
        )
        self.assign_sub(variable, tf.reshape(change, variable.shape))

        def store(**values: tf.Tensor | None) -> None:
            for name, value in values.items():
                if value is not None:
                    self.assign(state[name], value)

        def refresh() -> None:  # Outside XLA, whose QR is slow on a CPU.
            moved, spread, (left, right) = _refresh(first, second, products, bases)
            store(first=moved, second=spread, basis0=left, basis1=right)

        store(first=first, second=second, product0=products[0], product1=products[1])
        tf.cond(count % _REFRESH == _FIRST_REFRESH, refresh, lambda: None)
