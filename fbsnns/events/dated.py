"""Dated events: on given dates a contract pays, moves the state, ends, or offers a choice."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.backend.tables import count_up_to
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Offer, Origin, Outcome, PathEvent, Pilot, Transition, Uniforms
from fbsnns.equation.functions import UserFunction, as_function
from fbsnns.equation.times import MAX_DATES, checked_dates
from fbsnns.equation.wrapper import ContractFeatures
from fbsnns.events import date_activity, date_kinks
from fbsnns.events.clauses import SIDES, Clauses
from fbsnns.events.date_layers import DateLayers

MAX_EVENTS = 32
Function = Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class Event:
    """On each of its dates, u(t⁻, x) = pay + u(t⁺, move(x)), without that u where it `ends`.

    Args:
        dates: Times in [0, T], in any order.
        pay: A number, or pay(t, x) giving (n, 1) or (n,). It is paid even if the contract ends.
        move: move(t, x), the state just after, (n, d).
        ends: A truth value, or ends(t, x) giving (n, 1) or (n,) of them.
        choice: "holder" or "issuer". The event then happens only where it raises u, or lowers it.
    """

    dates: Any
    pay: float | Function = 0.0
    move: Function | None = None
    ends: bool | Function = False
    choice: str | None = None


class Clause(NamedTuple):
    """An `Event`, checked and frozen."""

    dates: np.ndarray
    pay: UserFunction
    move: UserFunction | None
    ends: UserFunction
    side: int

    @property
    def forks(self) -> bool:
        return bool(self.side and self.move)

    @classmethod
    def checked(
        cls, name: str, event: Event, equation: Equation, probe: dict[str, np.ndarray]
    ) -> "Clause":
        if not isinstance(event, Event):
            raise TypeError(f"{name} must be a fbsnns.Event, got {event!r:.80}.")
        dates = checked_dates(f"{name}.dates", event.dates, equation.horizon, with_horizon=True)
        if event.choice is not None:
            validation.choice(f"{name}.choice", event.choice, ("holder", "issuer"))

        def frozen(field: str, width: int) -> UserFunction:
            given = getattr(event, field)
            given = given if field == "move" else as_function(f"{name}.{field}", given)
            return UserFunction(f"{name}.{field}", given, probe, width, equation.parameters)

        pay, ends = frozen("pay", 1), frozen("ends", 1)
        if not np.isin(ends.sample, (0, 1)).all():
            raise ValueError(f"{name}.ends must give truth values, such as x > 100.")
        move = None if event.move is None else frozen("move", equation.states)
        if move and move.sample.shape[1:] != (equation.states,) and equation.states > 1:
            raise ValueError(
                f"{move.label} must return all {equation.states} states, but gave shape "
                f"{move.sample.shape} for {len(probe['x'])} points."
            )
        if not ends.reads and ends.sample.all():
            move = None  # Nothing reads the state of a contract that has ended.
        return cls(dates, pay, move, ends, SIDES[event.choice])


def clauses_at(clauses: Sequence[Clause], t: tf.Tensor, x: tf.Tensor, acting: tf.Tensor) -> Clauses:
    """`acting` (n, m) is 1 for each event that has t among its dates, and else 0."""
    pays, ends, zero, stays = [], [], tf.zeros_like(t), list[tf.Tensor]()
    for j, clause in enumerate(clauses):
        acts = acting[:, j : j + 1] > 0.5
        pays.append(tf.where(acts, clause.pay(t, x), zero))
        ends.append(tf.where(acts, clause.ends(t, x), zero))
        if clause.move:
            moved = clause.move(t, x)
            if moved.shape[1] < x.shape[1]:
                moved = tf.concat([moved, x[:, moved.shape[1] :]], 1)
            stays = [x] if clause.side else [tf.where(acts, moved, stay) for stay in stays]
            x = tf.where(acts, moved, x)
    return Clauses(tf.concat(pays, 1), tf.concat(ends, 1), tf.concat([x, *stays], 1))


def _fork_of(clauses: Sequence[Clause]) -> int | None:
    return next((j for j, clause in enumerate(clauses) if clause.forks), None)


def _require_lone_fork(equation: Equation, clauses: list[Clause], acting: np.ndarray) -> None:
    fork = _fork_of(clauses)
    if fork is None:
        return
    start = f"events[{fork}] has both a choice and a move, so"
    others = [e.name for e in equation.events if e.continuous]
    others += ["another choice"] * (sum(bool(clause.side) for clause in clauses) > 1)
    if others:
        raise ValueError(
            f"{start} it cannot be combined with {others[0]}: the check has no dual bound for that."
        )
    if acting[acting[:, fork] > 0, fork + 1 :].any():
        raise ValueError(f"{start} it must come after all other events of its dates.")


@dataclasses.dataclass(frozen=True, eq=False)
class DatedEvents(PathEvent):
    """All of a problem's, for those of one date act as one rule."""

    clauses: tuple[Clause, ...]
    acting: np.ndarray  # (dates + 1, m): which events act on each date, and last on T.
    payoff: UserFunction  # The user's terminal. The equation's own has the events of T in it.
    exercises: bool  # Whether the last event stands for the problem's `exercise`.
    dates: tuple[float, ...] = ()  # In [0, T).
    at_random: bool = False  # Whether a fork is taken by chance, and not by the learned rule.

    name = "events"
    instantaneous = True
    cost = 2.0  # For the softened rule in u, at two widths.

    @classmethod
    def of(cls, equation: Equation, clauses: list[Clause], exercises: bool) -> "DatedEvents":
        horizon, every = equation.horizon, np.concatenate([each.dates for each in clauses])
        dates = checked_dates("dates of events", every, horizon)
        nodes = np.append(dates, horizon)
        acting = np.zeros((len(nodes), len(clauses)))
        for j, clause in enumerate(clauses):
            acting[np.searchsorted((nodes[1:] + nodes[:-1]) / 2, clause.dates), j] = 1
        _require_lone_fork(equation, clauses, acting)
        return cls(tuple(clauses), acting, equation.terminal, exercises, tuple(dates.tolist()))

    @property
    def functions(self) -> list[UserFunction]:
        own = [f for each in self.clauses for f in (each.pay, each.move, each.ends) if f]
        return [*own, self.payoff]

    @property
    def read_at_nodes(self) -> list[UserFunction]:
        return []

    @property
    def pays_by_state(self) -> bool:
        return any("x" in function.reads for function in self.functions)

    @property
    def sides(self) -> frozenset[int]:  # type: ignore[override]
        acting = np.flatnonzero(self.acting[:-1].any(0))
        return frozenset(self.clauses[j].side for j in acting) - {0}

    @property
    def forks(self) -> bool:  # type: ignore[override]
        return bool(self.sides) and _fork_of(self.clauses) is not None

    @property
    def _each_side(self) -> list[int]:
        return [clause.side for clause in self.clauses]

    def identity(self) -> bytes:
        return repr((self.dates, self.acting.tolist(), self._each_side)).encode()

    def terminal(self, equation: Equation, after: Callable[..., tf.Tensor]) -> UserFunction:
        """u at T, from before its events. `after` gives it from after them, at (t, x)."""
        if not self.acting[-1].any():
            return equation.terminal
        last = [clause for clause, acts in zip(self.clauses, self.acting[-1], strict=True) if acts]
        names = equation.parameters.names

        def terminal(x: tf.Tensor, **values: tf.Tensor) -> tf.Tensor:
            x, t = tf.concat([x, *map(values.get, names)], 1), tf.zeros_like(x[:, :1])
            t += equation.horizon
            found = clauses_at(last, t, x, tf.ones((1, len(last)), x.dtype))
            found, later = found.followed(_fork_of(last), after, t)
            return found.values([clause.side for clause in last], later)[0]

        probe = {"x": equation.terminal.probe["x"]}
        return UserFunction("terminal", terminal, probe, 1, equation.parameters)

    def exploring(self) -> "DatedEvents":
        return dataclasses.replace(self, at_random=self.forks)

    def draw(self, uniform: Uniforms, favour_rare: bool) -> tuple:
        """Each path has its own chance of taking a fork: from always, to hardly once."""
        if not self.at_random:
            return ()
        chance = (2.0 * len(self.dates) + 2) ** -uniform()[:1]
        return (uniform()[..., None] < chance[..., None],)

    def _at(self, t: tf.Tensor, x: tf.Tensor, instant: tf.Tensor | bool) -> Clauses:
        date = tf.maximum(count_up_to(self.dates, t)[:, 0] - 1, 0)
        acting = tf.gather(tf.constant(self.acting, t.dtype), date)
        return clauses_at(self.clauses, t, x, acting * tf.cast(instant, t.dtype))

    def _decided(self, found: Clauses, taken: tf.Tensor | bool) -> Clauses:
        """With the fork as an event that happens only where it is taken."""
        happens = (np.array(self._each_side) == 0) | tf.convert_to_tensor(taken)
        pays, ends = (tf.where(happens, each, tf.zeros_like(each)) for each in found[:2])
        return Clauses(pays, ends, tf.where(taken, *tf.split(found.x, 2, 1)))

    def outcomes(self, t: tf.Tensor, x: tf.Tensor) -> list[Outcome]:
        found, none = self._at(t, x, True), [0] * len(self.clauses)
        return [
            Outcome(
                each.values(none, 0 * t)[0], tf.reduce_prod(1 - each.ends, 1, keepdims=True), each.x
            )
            for each in (self._decided(found, taken) for taken in (False, True))
        ]

    def _later(self, origin: Origin, found: Clauses) -> tf.Tensor:
        """u at the destinations. It is dear, and most steps have no use for it."""
        points = found.destinations(_fork_of(self.clauses))
        t = tf.concat([origin.t] * (found.x.shape[1] // origin.x.shape[1]), 0)
        return tf.cond(
            tf.reduce_any(origin.instant), lambda: origin.u(t, points), lambda: tf.zeros_like(t)
        )

    def act(
        self, origin: Origin, transition: Transition, draws: tuple, term: tf.Tensor | None
    ) -> Transition:
        t, x, fork, sides = origin.t, transition.x, _fork_of(self.clauses), self._each_side
        found, later = self._at(t, x, origin.instant), None
        if fork is not None:
            taken = draws[0] if self.at_random else False
            if self.forks and not self.at_random:
                joined, after = found.joined(fork, self._later(origin, found))
                taken = joined.gains(sides, after)[fork] > 0
            found, sides = self._decided(found, taken), [0] * len(sides)
        elif self.sides:
            later = found.values(sides, self._later(origin, found))[1:]
        paid, alive, offers = tf.zeros_like(t), tf.ones_like(t), []
        for j, (side, (pay, ends)) in enumerate(zip(sides, found.each(), strict=True)):
            if side and later:
                taken, offered = side * (pay - later[j]) > 0, alive * ends > 0
                offers.append(Offer(paid + pay, paid + later[j], offered, taken, side))
            if side:  # Where it ends nothing, it is taken if its pay suits the chooser.
                pay, ends = (1 - ends) * side * tf.nn.relu(side * pay), 0 * ends
            paid, alive = paid + tf.where(alive > 0, pay, 0 * t), alive * (1 - ends)
        moves = any(clause.move for clause in self.clauses)
        return transition._replace(
            x=tf.where(alive > 0, found.x, x),
            survival=transition.survival * alive,
            paid=transition.paid + transition.survival * paid,
            exit=tf.where(alive > 0, transition.exit, x),
            displaced=tf.reduce_any(found.x != x, 1, keepdims=True) if moves else None,
            offers=tuple(offers),
        )

    def rule(self, rows: tf.Tensor) -> tf.Tensor:
        """The packed `Clauses`, from x with t and the `acting` events beside it."""
        count = len(self.clauses)
        x, t, acting = tf.split(rows, [rows.shape[1] - 1 - count, 1, count], 1)
        return clauses_at(self.clauses, t, x, acting).packed()

    def has_calendar(self, layers: DateLayers) -> bool:
        return (
            np.array_equal(self.dates, layers.dates)
            and np.array_equal(self.acting, layers.acting)
            and np.array_equal(self._each_side, layers.sides)
        )

    def measure(self, equation: Equation, pilot: Pilot) -> ContractFeatures:
        times = pilot.t[:, 0, 0]
        after = np.searchsorted(times, self.dates, "right") - 1
        ends = np.concatenate([pilot.x[after - 1], pilot.x[-1:]])
        self._require_finite(np.append(self.dates, equation.horizon), ends)
        starts = pilot.x[np.append(0, after)[:-1]]

        count, n, sides = len(self.clauses), pilot.x.shape[1], np.array(self._each_side)
        beside = np.column_stack([self.dates, self.acting[:-1]]).repeat(n, 0)
        rows = np.stack(
            [np.hstack([x.reshape(-1, equation.dim), beside]) for x in (starts, ends[:-1])]
        )
        found, roughness = date_kinks.find(self.rule, rows, pilot.scale)
        packed = (
            self.rule(tf.constant(np.vstack(list(rows)))).numpy()
            if self.dates
            else np.zeros((0, 0))
        )
        early, pays = packed[:, :count].reshape(2, len(self.dates), n, count)
        moved = packed[len(rows[1]) :, 2 * count :][:, : equation.dim]
        moves = any(clause.move for clause in self.clauses)
        if moves and equation.domains:
            roughness = "an event can move its state across a face of its domain"
        layers = DateLayers(
            found,
            self.payoff,
            np.array(self.dates),
            self.acting,
            sides,
            moves,
            self.exercises,
            equation.horizon,
            _fork_of(self.clauses),
            date_kinks.passing_change(early[..., sides != 0], pays[..., sides != 0]),
            date_activity.usual(found, rows[1], count, len(self.dates)),
            date_activity.flag_moves(rows[1, :, : moved.shape[1]], moved),
        )
        paid = date_kinks.typical_payment(pays, sides)
        return ContractFeatures((layers,), paid, roughness)

    def _require_finite(self, dates: np.ndarray, states: np.ndarray) -> None:
        """`states` (dates, n, d) are those of pilot paths just before each date."""
        t = np.repeat(dates, states.shape[1])[:, None]
        x, acting = states.reshape(len(t), -1).copy(), self.acting.repeat(states.shape[1], 0) > 0
        sound = np.isfinite(x).all(1)
        for clause, acts in zip(self.clauses, acting.T, strict=True):
            rows = np.flatnonzero(acts & sound)
            for function in (clause.pay, clause.move) if len(rows) else ():
                if not function:
                    continue
                values = function(t[rows], x[rows]).numpy()
                if (bad := rows[~np.isfinite(values).all(1)]).size:
                    state = np.array2string(x[bad[0]], precision=4, threshold=6)
                    raise ValueError(
                        f"{function.label} gave NaN or infinity at t = {t[bad[0], 0]:.4g}, "
                        f"x = {state}. Guard its roots, logarithms and divisions."
                    )
                if function is clause.move:
                    x[rows, : values.shape[1]] = values


def checked_clauses(
    events: object, equation: Equation, probe: dict[str, np.ndarray]
) -> list[Clause]:
    if not isinstance(events, list | tuple):
        raise TypeError(f"events must be a list of fbsnns.Event, got {events!r:.80}.")
    if len(events) > MAX_EVENTS:
        raise ValueError(
            f"There are {len(events)} events, and the limit is {MAX_EVENTS}. One event can serve "
            f"up to {MAX_DATES:,} dates, with functions that read t."
        )
    return [Clause.checked(f"events[{j}]", each, equation, probe) for j, each in enumerate(events)]
