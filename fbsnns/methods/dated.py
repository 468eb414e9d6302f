"""The form of u between dated events: the contract's own rules, smoothed, around the payoff.

Each event that is still to come acts once, with its kinks smoothed over the time to its own next
date. With h the share of the horizon that is left, and τ that until the next date of all,

    u = pay + (1 − ends) · [g(moved x) exp(h n₁) + h n₂ + heights] + τ n₃ + bumps.

A choice is a smoothed maximum. One pass of one network gives n₁ to n₃, and all that the smoothing
needs: see `smoothing.py`. So u has the right kinks just before a date, and is g at T. It need not
meet a date's condition, which is one more residual of the loss: see `date_condition.py`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from fbsnns.analysis.scales import Scales
from fbsnns.analysis.softening import evenly, ramp
from fbsnns.backend.derivatives import dot
from fbsnns.backend.jacobians import counting, like
from fbsnns.events.date_rule import Action
from fbsnns.events.date_spans import DateSpans, Span
from fbsnns.methods import layers, smoothing
from fbsnns.methods.ansatz import Ansatz, Form
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.pools import PooledLayers
from fbsnns.methods.smoothing import Smoothing, Source, bounded_exp

_GAIN = 0.5  # On the network's outputs, most of which are logarithms of factors.
_REST_GAIN = 3  # And on n₂, which stands for all payments after each event's next one.
_FEW_STATES = 3  # With more, each state starts as a weaker input, or they would drown the kinks.
# A choice's kink is this share of u's scale wide, times a power of the time between its dates. That
# is only a guess, so the logarithm of the learned factor on it has a wide range.
_CHOICE_WIDTH, _CHOICE_POWER, _CHOICE_RANGE = 0.25, 0.75, 3
_TINY = 1e-3  # A share of a price, or of an input's size, that stands for zero.


class _Timing(NamedTuple):
    """A turn's next date, as seen from n times. Durations are shares of the horizon."""

    node: tf.Tensor
    left: tf.Tensor
    whole: tf.Tensor  # The time from its last date to that one.
    is_next: tf.Tensor  # Whether it acts on the next date of all.
    is_later: tf.Tensor  # Whether it first acts on a later one, before T.
    waits: bool  # Whether that is ever so.
    length: float  # The mean length of the spans that end in its dates.
    period: float  # The mean of `whole`.

    @classmethod
    def of(cls, sheet: DateSpans, turn: int, span: Span) -> "_Timing":
        nodes, edges = sheet.next_nodes[:, turn], sheet.edges / sheet.horizon
        dates = np.append(sheet.dates / sheet.horizon, 1)[nodes]
        whole = dates - edges[np.searchsorted(nodes, nodes)]
        acts, later = (dates < 1) & np.array([dates == edges[1:], dates > edges[1:]])
        table = np.column_stack([nodes, dates - edges[1:], whole, acts, later])
        node, wait, own, *flags = tf.split(span.row_of(table), table.shape[1], 1)
        length, period = (float(each[acts].mean()) for each in (np.diff(edges), whole))
        return cls(
            node, wait + span.left, own, flags[0] > 0, flags[1] > 0, later.any(), length, period
        )


class DatedForm(Form):
    """An `inner` form, with its own network, may take the place of the smoothed payoff."""

    tames = True

    def __init__(self, blueprint: Blueprint, sheet: DateSpans, inner: Form | None) -> None:
        super().__init__(blueprint, None)
        self._sheet, self._inner, self._calendar = sheet, inner, _calendar(sheet)
        self.inputs, self.holds_payoff = (inner or self).inputs, not inner or inner.holds_payoff
        self.softens = inner.softens if inner else bool(blueprint.kinks)
        self._payoff = None if inner else blueprint.kinks
        nodes = sheet.next_nodes
        self._turns = np.flatnonzero((nodes[0] < len(sheet.dates)) & sheet.smoothed).tolist()
        self._choices = [j for j in self._turns if sheet.sides[j]]
        self._forks = [j for j in self._choices if sheet.moves[j]]
        self._moved, self._chosen = map(np.flatnonzero, sheet.changed)
        # The network also sees the time to the next date of each calendar that lacks some date.
        distinct = np.unique(nodes[:, self._turns], axis=1, return_index=True)[1]
        self._clocks = [
            j for j in np.take(self._turns, distinct) if (np.diff(nodes[:, j]) != 1).any()
        ]

    def scale(self, scales: Scales) -> float:
        return self._inner.scale(scales) if self._inner else scales.change

    def layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer:
        return (self._inner.layers if self._inner else self._layers)(seed, **kwargs)

    def further_layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer | None:
        return self._layers(seed + 3, **kwargs) if self._inner else None

    def _layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer:
        functions = [*(self._sheet.rules[j] for j in self._turns), *filter(None, [self._payoff])]
        kinks, seen, pools = smoothing.sizes_of(functions)
        times = 2 + self._calendar.shape[1] + len(self._clocks) + self.time_features.count
        gains = [1.0] * times + [min(1, _FEW_STATES / self.dim)] * self.dim
        gains += [1.0] * (len(self._moved) + len(self._forks) * len(self._chosen))
        gains += [max(kinks, 1) ** -0.5] * seen
        outputs = smoothing.OUTPUTS * kinks + 3 + len(self._choices) * (2 + len(self._chosen))
        sizes = self.blueprint.recipe.width, self.blueprint.recipe.depth
        starts = np.array(gains) / len(gains) ** 0.5
        return PooledLayers(pools, starts, 0, *sizes, seed, 0.0, outputs, **kwargs)

    def __call__(self, u: Ansatz, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        sheet, copies = self._sheet, 1 + len(self._forks)
        t, x = tf.tile(t, (copies, 1)), tf.concat([x, *self._destinations(t, x)], 0)
        span, asked = sheet.span(t), x
        h = self.time_features.warp(tf.maximum(u.left(span.t), layers.LEAST_TIME))
        network, scale = u.further or u.net, like(u.u_scale, t)
        timings = {j: _Timing.of(sheet, j, span) for j in self._turns}
        x, smooth = sheet.expected(span, x), Smoothing(network.codes, scale)

        sources, moved, moves = self._first_pass(smooth, timings, x)
        moves = {j: _columns(v / like(u.x_scale, x), self._chosen) for j, v in moves.items()}
        if self._payoff:
            late = span.row_of(sheet.edges[:-1, None] / sheet.edges[-2])
            payoff = Source(self._payoff, moved, h, h + 1 / len(self._calendar), 1.0, None, late)
            smooth.measured(payoff)
        inputs = [layers.centred(h), 2 * span.left / span.length - 1, span.row_of(self._calendar)]
        inputs += [2 * timings[j].left / timings[j].whole - 1 for j in self._clocks]
        inputs += [*self.time_features(span.t), self._states(u, x)]
        inputs += [_columns(self._states(u, moved), self._moved), *moves.values()]
        # With another value of a flag, u solves an equation of its own. If the fork moves other
        # states too, few points may hold u there, so it must not be bent to suit this one.
        first = tf.tile(tf.split(asked, copies)[0], (copies, 1))
        kept = ~tf.reduce_any((asked != first) & sheet.one_way, 1, keepdims=True)
        with counting(tf.cast(kept, t.dtype) if not sheet.one_way[self._chosen].all() else None):
            outputs = smooth.take(_GAIN * network(tf.concat([*inputs, *smooth.inputs], 1)))
        sizes = [1, 1, 1, *[2 + len(self._chosen)] * len(self._choices)]
        factor, rest, brief, *own = tf.split(outputs, sizes, 1)

        actions = {j: sheet.action(smooth.learned(source), x) for j, source in sources.items()}
        if self._inner:
            value = self._inner(u, span.t, moved + (asked - x))
        else:
            value = smooth.learned(payoff) if self._payoff else self.blueprint.terminal(moved)
        value *= bounded_exp(h * self.time_features.depth * factor, layers.LARGEST_EXPONENT)
        value += _REST_GAIN * h * scale * rest + smooth.heights

        # The events are folded around that value, from the last to act to the first.
        choices = dict(zip(self._choices, own, strict=True))
        order = [(j, each.is_next) for j, each in timings.items()]
        order += [(j, each.is_later) for j, each in timings.items() if each.waits]
        for j, acts in reversed(order):
            change = actions[j].pay - actions[j].ends * value
            if j in self._forks:
                values = tf.split(value, copies)
                gained = tf.tile(values[1 + self._forks.index(j)], (copies, 1)) - value
                change += (1 - actions[j].ends) * gained
            if j in choices:
                choice = actions[j], timings[j], moves.get(j), choices[j]
                change = self._if_chosen(change, int(sheet.sides[j]), scale, *choice)
            if j in self._forks:  # The other copies are taken to gain as much as the first.
                change = tf.tile(tf.split(change, copies)[0], (copies, 1))
            value += tf.where(acts, change, tf.zeros_like(change))
        return tf.split(value + span.left * scale * brief + smooth.bumps, copies)[0]

    def _destinations(self, t: tf.Tensor, x: tf.Tensor) -> Iterator[tf.Tensor]:
        """Where each fork would move x. The network is read there in the same pass."""
        for j in self._forks:
            own = _Timing.of(self._sheet, j, self._sheet.span(t))
            rows, width = tf.concat([x, own.node], 1), tf.sqrt(own.left / own.length)
            yield self._sheet.action(evenly(self._sheet.rules[j], rows, width), x).x

    def _first_pass(
        self, smooth: Smoothing, timings: dict[int, _Timing], x: tf.Tensor
    ) -> tuple[dict[int, Source], tf.Tensor, dict[int, tf.Tensor]]:
        """The turns' rules, the state after all moves that nobody chooses, and each fork's move.

        The turns of the next date act in their order. Those of later dates all read x.
        """
        sheet, sources, moves, now, later = self._sheet, {}, {}, x, 0.0
        for j, own in timings.items():
            start = x if now is x else tf.where(own.is_next, now, x)
            ahead = tf.cast(own.is_next | own.is_later, x.dtype) if sheet.moves[j] else None
            ages = own.left / own.length, own.period / own.length
            rows = tf.concat([start, own.node], 1)
            sources[j] = Source(sheet.rules[j], rows, *ages, own.period, ahead)
            moved = sheet.action(smooth.measured(sources[j]), start).x
            if j in self._forks:
                moves[j] = moved - start
            elif sheet.moves[j]:
                now = tf.where(own.is_next, moved, now)
                later += tf.where(own.is_later, moved - x, tf.zeros_like(x))
        return sources, now + later, moves

    def _states(self, u: Ansatz, x: tf.Tensor) -> tf.Tensor:
        """Standardised. A price is seen by its logarithm."""
        scales, standard = self.blueprint.scales, u.tamed(u.standard(x))
        if scales.log_scale is None:
            return standard
        prices = scales.log_scale > 0
        ratio = x * (prices / np.where(prices, scales.x_mean, 1))
        logs = tf.math.log(_TINY**2 + tf.square(ratio)) / 2
        return tf.where(prices, logs / np.where(prices, scales.log_scale, 1), standard)

    def _if_chosen(
        self,
        change: tf.Tensor,
        side: int,
        scale: tf.Tensor,
        action: Action,
        timing: _Timing,
        move: tf.Tensor | None,
        outputs: tf.Tensor,
    ) -> tf.Tensor:
        """A `change` of u, smoothly kept only where it suits the side that chooses.

        A fork's `move` times a learned slope corrects for the other events that move the state.
        Where it neither pays nor moves, as with no right left, `lift` must take its layer away.
        """
        lift, width, slope = tf.split(outputs, [1, 1, -1], 1)
        size = _CHOICE_WIDTH * timing.period**_CHOICE_POWER * scale
        size, root = tf.maximum(size, self._sheet.least_width), tf.sqrt(timing.left / timing.period)
        if move is not None:
            change += (1 - action.ends) * scale * dot(slope, move)
        width = root * size * bounded_exp(_CHOICE_RANGE * width, _CHOICE_RANGE)
        return side * ramp(
            side * change + (root if move is None else _REST_GAIN) * width * lift, width
        )


def _columns(values: tf.Tensor, which: np.ndarray) -> tf.Tensor:
    """Unlike `tf.gather`, it has a gradient even if there are no rows and no columns."""
    return values @ tf.cast(np.arange(values.shape[1])[:, None] == which, values.dtype)


def _calendar(sheet: DateSpans) -> np.ndarray:
    """A row of standardised inputs for each span.

    They are its length, and how many dates are to come: of all events, and of each. Where the
    amounts differ by date, the sum of those to come is given too.
    """
    count = np.arange(len(sheet.edges) - 1, 0, -1)
    each = np.hstack([sheet.acting[:-1], sheet.amounts])[sheet.dates > 0]
    to_come = np.pad(each[::-1].cumsum(0)[::-1], ((0, 1), (0, 0)))
    lengths = np.log(np.diff(sheet.edges) / sheet.horizon)
    table = np.column_stack([lengths, 1 / count, np.log(count), to_come])
    table = table[:, np.ptp(table, axis=0) > _TINY * np.abs(table).max(0)]
    return np.unique(np.round(3 * (table - table.mean(0)) / np.ptp(table, axis=0), 9), axis=1)
