"""A method's own form of u, inside the wrappers of the equation's events."""

from typing import TYPE_CHECKING, Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns.backend.jacobians import like
from fbsnns.equation.wrapper import Context, Continuation, Draft, Wrapper
from fbsnns.events.date_spans import DateSpans
from fbsnns.methods import layers
from fbsnns.methods.layers import SiluLayers

if TYPE_CHECKING:
    from fbsnns.methods.ansatz import Ansatz, Form

_SHARED_SIZE, _RULE_SIZE = (32, 3), (16, 2)  # Width and depth. Both only correct a good guess.
_GAIN = 0.3  # On the shared network's outputs, for most of them are logarithms of factors.
_MARGIN = 1e-4  # The share of a span before its end that gets no points, for u is singular there.


def sheet_of(wrappers: tuple[Wrapper, ...]) -> DateSpans | None:
    """The dated events, if any of their dates lies between 0 and T."""
    return next((each for each in wrappers if isinstance(each, DateSpans) and each.dated), None)


class Unwrapped:
    """The form as it is, where no event reshapes it."""

    wrappers: tuple[Wrapper, ...] = ()
    sheet: DateSpans | None = None

    def value(self, u: "Ansatz", t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return u.form(u, t, x)

    def continuation(self, u: "Ansatz", t: tf.Tensor, x: tf.Tensor) -> Continuation:
        return Continuation.of(self.value(u, t, x))

    def settled(
        self, u: "Ansatz", t: tf.Tensor, x: tf.Tensor, continuation: Continuation
    ) -> tf.Tensor:
        """u, from the continuation value at the same points."""
        for wrapper in self.wrappers:
            value = wrapper.settle(t, x, continuation, u.continuation)
            continuation = continuation._replace(value=value)
        return continuation.value

    def own_correction(self, u: "Ansatz", t: tf.Tensor, x: tf.Tensor) -> tf.Tensor | float:
        """The check's correction, as far as the method's own form has to add it."""
        return u.correction(t, x)

    def quieted(self, states: list[tf.Tensor]) -> list[tf.Tensor]:
        """The states as inputs, so small that they do not drown the wrappers' own."""
        return states

    def collocation_times(self, u: "Ansatz", t: tf.Tensor) -> tf.Tensor:
        return t

    def residual_weight(
        self, u: "Ansatz", t: tf.Tensor, x: tf.Tensor, own: tf.Tensor | float
    ) -> tf.Tensor | float:
        """Each point's weight, given the method's `own`."""
        return own


class ContractLayers(keras.layers.Layer):
    """The wrappers' networks. Saved files find them by the names `main` and `rule`."""

    def __init__(self, wrapped: "Wrapped", seed: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        gains, outputs, options = wrapped.gains, sum(wrapped.outputs), {"dtype": self.dtype}
        self.main = self.rule = None
        if wrapped.has_network:
            self.main = SiluLayers(gains, 0, *wrapped.size, seed + 1, 0.0, outputs, **options)
        if wrapped.rule_gains:
            gains = np.append(gains, wrapped.rule_gains)
            self.rule = SiluLayers(gains, 0, *_RULE_SIZE, seed + 2, 0.0, **options)
        self.built = True


class Wrapped(Unwrapped):
    """`by_residual` says that u is trained on the PDE's residual."""

    def __init__(self, wrappers: tuple[Wrapper, ...], form: "Form", by_residual: bool) -> None:
        self.wrappers, self._by_residual = wrappers, by_residual
        self.size = min(_SHARED_SIZE, (form.blueprint.recipe.width, _SHARED_SIZE[1]))
        damps = any(wrapper.damps for wrapper in wrappers)
        self.outputs = [1, *(wrapper.outputs(damps) for wrapper in wrappers)]
        further = form.time_features.count + form.shared
        self.gains = np.array(
            [
                *layers.first_gains(form.dim),
                layers.FEATURE_GAIN,
                *[layers.FEATURE_GAIN / max(further, 3) ** 0.5] * further,
                *(gain for wrapper in wrappers for gain in wrapper.gains),
            ]
        )
        self.has_network = sum(self.outputs) > 1
        self.sheet = sheet_of(wrappers)
        self.rule_gains = [gain for each in wrappers if by_residual for gain in each.rule_gains]

    def value(self, u: "Ansatz", t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.settled(u, t, x, self.continuation(u, t, x))

    def continuation(self, u: "Ansatz", t: tf.Tensor, x: tf.Tensor) -> Continuation:
        return self.draft(u, t, x).continuation

    def context(self, u: "Ansatz", t: tf.Tensor) -> Context:
        span = self.sheet and self.sheet.span(t)
        t = span.t if span else t
        h = u.form.time_features.warp(tf.maximum(u.left(t), layers.LEAST_TIME))
        to_date = tf.where(span.end < u.horizon, span.left, h) if span else h
        x0, scale, rule = u.form.blueprint.x0, like(u.u_scale, t), u.contract_layers.rule
        return Context(t, h, x0, scale, u.tamed, self._by_residual, rule, to_date)

    def draft(self, u: "Ansatz", t: tf.Tensor, x: tf.Tensor) -> Draft:
        form, networks, context = u.form, u.contract_layers, self.context(u, t)
        h, scale = context.time_left, context.scale
        wrappings = []
        for wrapper in self.wrappers:
            wrappings.append(wrapper.at(context, x))
            x = wrappings[-1].x
        value, shared = form.with_shared(u, t, x)
        inputs = [
            layers.centred(h),
            *self.quieted(layers.with_squares(u.tamed(u.standard(x)))),
            u.tamed((value - like(u.g_mean, t)) / tf.maximum(like(u.g_scale, t), scale)),
            *form.time_features(context.t),
            *shared,
            *(feature for wrapping in wrappings for feature in wrapping.features(value)),
        ]
        inputs, outputs = tf.concat(inputs, 1), [t[:, :0]] * len(wrappings)
        if networks.main:
            gain = _GAIN if form.modes is None else _GAIN * layers.BESIDE_TERMS
            own, *outputs = tf.split(gain * networks.main(inputs), self.outputs, 1)
            value += h * scale * own
        draft = Draft(Continuation.of(value), u.correction(t, x), inputs, tf.ones_like)
        for wrapping, own in zip(wrappings, outputs, strict=True):
            draft = wrapping.apply(draft, own)
        value = u.ending_in_payoff(t, x, draft.continuation.value + draft.correction)
        continuation = draft.continuation._replace(value=value)
        for wrapping in reversed(wrappings):
            continuation = wrapping.extend(continuation)
        return draft._replace(continuation=continuation)

    def own_correction(self, u: "Ansatz", t: tf.Tensor, x: tf.Tensor) -> float:
        return 0.0

    def quieted(self, states: list[tf.Tensor]) -> list[tf.Tensor]:
        if states[0].shape[1] < layers.MANY_STATES:
            return states
        return [min(wrapper.state_gain for wrapper in self.wrappers) * part for part in states]

    def collocation_times(self, u: "Ansatz", t: tf.Tensor) -> tf.Tensor:
        if not self.sheet:
            t = tf.minimum(t, u.horizon * (1 - _MARGIN * (u.form.time_features.layer or 1)))
        for wrapper in self.wrappers:
            t = wrapper.collocation_times(t, _MARGIN)
        return t

    def residual_weight(
        self, u: "Ansatz", t: tf.Tensor, x: tf.Tensor, own: tf.Tensor | float
    ) -> tf.Tensor:
        """Residuals grow towards a corner and towards a date, as they do towards a kink."""
        weight = tf.minimum(tf.sqrt(u.form.time_features.warp(u.left(t))), own)
        if self.sheet:  # Its own weight covers the last span too.
            weight = 1 / self.sheet.density(t, x)
        for wrapper in self.wrappers:
            weight *= wrapper.residual_weight(t)
        return weight * tf.cast(u.inside(t, x), x.dtype)
