"""The one path step: linearise the equation, step the diffusion, and fold over the events."""

from typing import NamedTuple

import tensorflow as tf

from fbsnns.backend.derivatives import Field, dot
from fbsnns.equation.event import Origin, Transition
from fbsnns.paths.diffusion import Interval, PathState, diffuse
from fbsnns.paths.linearization import Curvature, Linearization, Steering, linearize
from fbsnns.paths.scheme import Scheme


class Draws(NamedTuple):
    """The noise of one step, or of many along a first axis."""

    normal: tf.Tensor  # (n, k), of unit variance.
    events: tuple[tuple, ...] = ()  # From `Scheme.draw`.


class Step(NamedTuple):
    point: Linearization  # At its start.
    increment: tf.Tensor  # The part of the diffusion's move that has mean zero.
    transition: Transition
    state: PathState  # At its end.


def take_step(
    scheme: Scheme,
    u: Field,
    interval: Interval,
    state: PathState,
    draws: Draws,
    steering: Steering | None = None,
    quadratures: tuple[tf.Tensor | None, ...] | None = None,
    curvature: Curvature = Curvature.ALONG_GRADIENT,
    guide: Field | None = None,
) -> Step:
    """One step of n paths.

    The check passes `quadratures`, with an entry for each event. Events then report their defects,
    and those whose entry is not None are hedged too. A `guide` stands for u in the coefficients
    and in the hedge, but not in the events.
    """
    t, x, field = interval.t, state.x, guide or u
    point = linearize(
        scheme.equation, field, t, x, interval.end - t, draws.normal, steering, curvature
    )
    state, increment = diffuse(scheme, point, interval, state, draws.normal)
    with_terms = quadratures is not None
    origin = Origin(scheme.equation, u, t, interval.end, x, point.y, interval.instant, with_terms)
    one = tf.ones_like(t)
    hedge = dot(point.z, increment) + point.gamma_hedge
    transition = Transition(state.x, one, 0 * one, state.x, one, hedge)
    for i, (event, own) in enumerate(zip(scheme.events, draws.events, strict=True)):
        term = None
        if quadratures and quadratures[i] is not None:
            term = event.residual_term(u, t, x, point.y, quadratures[i])
        transition = event.act(origin, transition, own, term)
        if transition.displaced is not None:
            for other in scheme.events:
                transition = other.confine(origin, transition)
            transition = transition._replace(displaced=None)
    return Step(point, increment, transition, state._replace(x=transition.x))
