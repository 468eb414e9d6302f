"""The check's paths: one loop in the graph, which takes a few dozen steps a call, in float64."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.compilation import Compiled
from fbsnns.backend.derivatives import Field
from fbsnns.backend.replay import powers_as_products
from fbsnns.checks.driver import Driver
from fbsnns.checks.schedule import Kind, Schedule
from fbsnns.equation.event import PathEvent
from fbsnns.paths.diffusion import Interval, PathState
from fbsnns.paths.linearization import Curvature, Steering
from fbsnns.paths.scheme import Scheme
from fbsnns.paths.step import Draws, take_step
from fbsnns.paths.sums import Integrand, PathSums

_NUMBERS, _MOST_STEPS = 2**21, 48  # The memory for the states of one call, and its most steps.
NODES = 8  # In each of a point's two estimates of an event's nonlocal term.


class Nodes(NamedTuple):
    """The paths at the start of each step, and after the last: (steps + 1, rows)."""

    x: np.ndarray  # With a last axis for the states.
    discount: np.ndarray  # Times `alive`.
    alive: np.ndarray  # The probability of not having ended, times the jumps' likelihood ratio.
    earned: np.ndarray  # What has been paid so far, less the sources, all discounted.
    hedge: np.ndarray  # The martingale control variate so far.


class Stretch(NamedTuple):
    """Some steps of a batch. The other fields are those of a `Transition`, as (steps, rows)."""

    steps: slice
    nodes: Nodes
    paid: np.ndarray
    survival: np.ndarray
    defect: np.ndarray
    offers: list[tuple[int, np.ndarray]]  # Each one's side, and its five other fields.


class Walk:
    """Where `guide` is zero, the paths do not depend on u, and their sum has no control variate."""

    def __init__(
        self, scheme: Scheme, u: Field, guide: Field, curvature: Curvature, reach: np.ndarray
    ) -> None:
        self._scheme, self._u, self._guide, self._curvature = scheme, u, guide, curvature
        self._reach, self._sides = reach, list[int]()
        self.graph = Compiled(self._steps, False)

    def __call__(
        self,
        schedule: Schedule,
        start: np.ndarray,
        driver: Driver,
        change: float,
        events: tuple[PathEvent, ...],
        hedges_events: bool,
    ) -> Iterator[Stretch]:
        """Paths from `start` (rows, d), with a `change` of drift. The `events` draw the noise."""
        zero = tf.zeros((len(start), 1), "float64")
        state, sums = PathState.at(tf.constant(start)), PathSums.empty(zero)
        motions, size = self._scheme.equation.diffusion.motions, self._size(start)

        def padded(values: tf.Tensor) -> tf.Tensor:
            return tf.gather(values, np.arange(size).clip(max=len(values) - 1))

        for steps in self.cuts(schedule, start):
            own, rng = schedule.part(steps), driver.generator(3, steps.start)
            last = own.begun & (own.kind >= Kind.LAST_HALF)[:, None]
            instant = own.begun & (own.kind == Kind.DATE)[:, None] & (own.t == own.end)
            times = Interval(*(each[..., None] for each in (own.t, own.end, last, instant)))

            def uniform(rng: np.random.Generator = rng) -> tf.Tensor:
                return tf.constant(rng.random(driver.layout.paths)[driver.layout.path])

            marks = [each.quadrature(uniform, NODES) if hedges_events else None for each in events]
            opening = (own.t == schedule.t[0])[..., None]
            inputs = times, opening, driver.draws(steps.start, own, motions, events)
            inputs = tf.nest.map_structure(padded, inputs)
            count = tf.constant(len(own.kind))
            state, sums, *found = self.graph(count, *inputs, marks, zero + change, state, sums)
            x, table = (each.numpy()[: len(own.kind)] for each in found)
            columns, final = table.transpose(2, 0, 1), np.hstack(_at_a_node(sums)).T
            nodes = np.concatenate([columns[: len(final)], final[:, None]], 1)
            paid, survival, defect, *offers = columns[len(final) :]
            offers = np.reshape(offers, (len(self._sides), 5, *paid.shape))
            yield Stretch(
                steps,
                Nodes(np.concatenate([x, state.x[None]]), *nodes),
                paid,
                survival,
                defect,
                list(zip(self._sides, offers, strict=True)),
            )

    def cuts(self, schedule: Schedule, start: np.ndarray) -> Iterator[slice]:
        """The steps of each call. The two halves of a step stay together."""
        first, kind = 0, schedule.kind
        while first < len(kind):
            last = min(first + self._size(start), len(kind))
            last -= int(kind[last - 1] == Kind.FIRST_HALF)
            yield slice(first, last)
            first = last

    def _size(self, start: np.ndarray) -> int:
        return int(np.clip(_NUMBERS // start.size, 2, _MOST_STEPS))

    @powers_as_products()
    def _steps(
        self,
        count: tf.Tensor,
        times: Interval,
        opening: tf.Tensor,
        draws: Draws,
        quadratures: list[tf.Tensor | None],
        change: tf.Tensor,
        state: PathState,
        sums: PathSums,
    ) -> tuple[PathState, PathSums, tf.Tensor, tf.Tensor]:
        scheme, steering = self._scheme, Steering(change, self._reach)

        def body(i: tf.Tensor, state: PathState, sums: PathSums, *records: tf.TensorArray) -> tuple:
            now, noise = tf.nest.map_structure(lambda values: values[i], (times, draws))
            options = steering, tuple(quadratures), self._curvature, self._guide
            step = take_step(scheme, self._u, now, state, noise, *options)
            moved, zero = step.transition, tf.zeros_like(change)
            # The curvature is hedged along Du. Where that is zero at the start, the hedges of a
            # path and of its partner would differ by far more than their distance.
            unwanted = tf.where(opening[i], step.point.gamma_hedge, zero)
            moved = moved._replace(hedge=moved.hedge - unwanted)
            node = Integrand(step.point.discount_rate, step.point.source)
            here, length = sums.arrive(node, state.step, 0.0), now.end - now.t
            # Nothing is read at the end of a span, for the coefficients may jump there.
            last = tf.cast(now.last, zero.dtype)
            after = here.depart(node, length, last, moved).arrive(node, last * length, 1.0)
            columns = [*_at_a_node(here), moved.paid, moved.survival]
            columns.append(zero if moved.defect is None else moved.defect)
            self._sides = [offer.side for offer in moved.offers]
            for offer in moved.offers:
                columns += [zero + tf.cast(each, zero.dtype) for each in (*offer[:4], offer.hedge)]
            values = state.x, tf.concat(columns, 1)
            ahead = step.state._replace(step=(1 - last) * length), after
            ahead = tf.nest.map_structure(lambda a, b: tf.ensure_shape(a, b.shape), ahead, start)
            return i + 1, *ahead, *(r.write(i, v) for r, v in zip(records, values, strict=True))

        start, empty = (
            (state, sums),
            [tf.TensorArray("float64", times.t.shape[0]) for _ in range(2)],
        )
        _, state, sums, *records = tf.while_loop(
            lambda i, *_: i < count, body, (0, *start, *empty), parallel_iterations=1
        )
        return state, sums, records[0].stack(), records[1].stack()


def _at_a_node(sums: PathSums) -> list[tf.Tensor]:
    return [sums.discounted(), sums.weight, -sums.cost, sums.hedge]
