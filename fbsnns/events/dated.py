"""Dated events: on given dates a contract pays, moves the state, ends, or offers a choice."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.backend.tables import count_up_to
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Offer, Origin, Outcome, PathEvent, Pilot, Transition, Uniforms
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.wrapper import ContractFeatures
from fbsnns.events import date_activity, date_kinks
from fbsnns.events.calendar import Calendar
from fbsnns.events.clauses import Clauses
from fbsnns.events.date_layers import DateLayers
from fbsnns.events.reflection import ReflectingWalls
from fbsnns.events.term_sheet import Clause, require_truths


def clauses_at(
    clauses: Sequence[Clause],
    t: tf.Tensor,
    x: tf.Tensor,
    acting: tf.Tensor,
    on_node: Callable[[np.ndarray], tf.Tensor],
) -> Clauses:
    """`acting` (n, m) is 1 for each clause that acts at t, and else 0.

    `on_node` reads a table that has an entry for each node, and gives (n, 1).
    """
    pays, ends, zero, stays = [], [], tf.zeros_like(t), list[tf.Tensor]()
    for j, clause in enumerate(clauses):
        acts = acting[:, j : j + 1] > 0.5
        paid, ended, moved = (
            function and function(on_node(times) if "t" in function.reads else t, x)
            for function, times in clause.timed()
        )
        pays.append(
            tf.where(acts, paid if clause.amounts is None else on_node(clause.amounts), zero)
        )
        ends.append(tf.where(acts, ended, zero))
        if moved is not None:
            if moved.shape[1] < x.shape[1]:
                moved = tf.concat([moved, x[:, moved.shape[1] :]], 1)
            stays = [x] if clause.side else [tf.where(acts, moved, stay) for stay in stays]
            x = tf.where(acts, moved, x)
    return Clauses(tf.concat(pays, 1), tf.concat(ends, 1), tf.concat([x, *stays], 1))


def _fork_of(clauses: Sequence[Clause]) -> int | None:
    return next((j for j, clause in enumerate(clauses) if clause.forks), None)


def _require_lone_fork(equation: Equation, dated: "DatedEvents") -> None:
    fork, acting = _fork_of(dated.clauses), dated.acting
    if fork is None:
        return
    start = f"events[{dated.owners[fork]}] has both a choice and a move, so"
    others = [e.name for e in equation.events if e.continuous]
    others += ["a repeated date"] * (dated.owners.count(dated.owners[fork]) > 1)
    others += ["another choice"] * (sum(bool(clause.side) for clause in dated.clauses) > 1)
    if others:
        raise ValueError(
            f"{start} it cannot be combined with {others[0]}: the check has no dual bound for that."
        )
    if acting[acting[:, fork] > 0, fork + 1 :].any():
        raise ValueError(f"{start} it must come after all other events of its dates.")


@dataclasses.dataclass(frozen=True, eq=False)
class DatedEvents(PathEvent):
    """All of a problem's, for those of one date act as one rule."""

    clauses: tuple[Clause, ...]  # One for each turn of the `Calendar`, with an entry for each node.
    owners: tuple[int, ...]  # The place in the user's list of each one's event.
    acting: np.ndarray  # (dates + 1, m): which clauses act on each date, and last on T.
    payoff: UserFunction  # The user's terminal. The equation's own has the events of T in it.
    exercises: bool  # Whether the last event of the list stands for the problem's `exercise`.
    horizon: float
    dates: tuple[float, ...] = ()  # The nodes, in [0, T).
    at_random: bool = False  # Whether a fork is taken by chance, and not by the learned rule.

    name = "events"
    instantaneous = True

    @classmethod
    def of(cls, equation: Equation, clauses: list[Clause], exercises: bool) -> "DatedEvents":
        dates, owners, entries = Calendar.of([each.dates for each in clauses], equation.horizon)
        nodes = np.append(dates, equation.horizon)
        dated = cls(
            tuple(
                clauses[j].on_nodes(own, nodes) for j, own in zip(owners, entries.T, strict=True)
            ),
            tuple(owners.tolist()),
            (entries >= 0).astype(float),
            equation.terminal,
            exercises,
            equation.horizon,
            tuple(dates.tolist()),
        )
        _require_lone_fork(equation, dated)
        return dated

    @property
    def last_dates(self) -> tuple[float, ...]:  # type: ignore[override]
        listed = np.where(self.acting.T > 0, [clause.dates for clause in self.clauses], 0)
        return tuple(np.maximum(listed.max(0)[:-1], self.dates).tolist())

    @property
    def functions(self) -> list[UserFunction]:
        own = [f for each in self.clauses for f in (each.pay, each.move, each.ends) if f]
        return [*dict.fromkeys(own), self.payoff]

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

    def terminal(self, equation: Equation) -> UserFunction:
        """u at T, from before its events."""
        if not self.acting[-1].any():
            return self.payoff
        last = [clause for clause, acts in zip(self.clauses, self.acting[-1], strict=True) if acts]

        def terminal(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
            def on_node(table: np.ndarray) -> tf.Tensor:
                return t if table[-1] == self.horizon else tf.zeros_like(t) + table[-1].item()

            found = clauses_at(last, t, x, tf.ones((1, len(last)), x.dtype), on_node)
            after = functools.partial(self._after_last_date, equation)
            found, later = found.followed(_fork_of(last), after, t)
            return found.values([clause.side for clause in last], later)[0]

        return equation.as_terminal(terminal)

    def _after_last_date(self, equation: Equation, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The payoff at a state that may have been moved through a wall, or out of the domain."""
        if not any(clause.move for clause in self.clauses):
            return self.payoff(x)
        walls = next((e for e in equation.events if isinstance(e, ReflectingWalls)), None)
        x, paid = walls.push(t, x) if walls else (x, None)
        value = self.payoff(x)
        for domain in equation.domains:
            value = tf.where(domain.admits(t, x), value, domain.value_outside(t, x))
        return value if paid is None else value + paid

    def without_last_exercise(self) -> "DatedEvents":
        """A copy in which the holder has no right of `exercise` at T."""
        acting = self.acting.copy()
        acting[-1, (np.array(self.owners) == max(self.owners)) & self.exercises] = 0
        return dataclasses.replace(self, acting=acting)

    def terminal_for_form(self, equation: Equation, points: np.ndarray) -> UserFunction:
        """A right at T that is never worth using would be softened as a false kink."""
        simpler = self.without_last_exercise()
        if np.array_equal(simpler.acting, self.acting):
            return equation.terminal
        terminal = simpler.terminal(equation)
        same = validation.close(terminal(points).numpy(), equation.terminal(points).numpy())
        return terminal if same else equation.terminal

    def exploring(self) -> "DatedEvents":
        return dataclasses.replace(self, at_random=self.forks)

    def draw(self, uniform: Uniforms, favour_rare: bool) -> tuple:
        """Each path has its own chance of taking a fork: from always, to hardly once."""
        if not self.at_random:
            return ()
        chance = (2.0 * len(self.dates) + 2) ** -uniform()[:1]
        return (uniform()[..., None] < chance[..., None],)

    def _at(self, t: tf.Tensor, x: tf.Tensor, instant: tf.Tensor | bool) -> Clauses:
        node = tf.maximum(count_up_to(self.dates, t)[:, 0] - 1, 0)
        acting = tf.gather(tf.constant(self.acting, t.dtype), node)
        return self._on(node, t, x, acting * tf.cast(instant, t.dtype))

    def _on(self, node: tf.Tensor, t: tf.Tensor, x: tf.Tensor, acting: tf.Tensor) -> Clauses:
        def on_node(table: np.ndarray) -> tf.Tensor:
            return tf.gather(tf.constant(table[:, None], t.dtype), node)

        return clauses_at(self.clauses, t, x, acting, on_node)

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
        nodes = np.array([*self.dates, self.horizon])
        nearest = count_up_to((nodes[1:] + nodes[:-1]) / 2, t)[:, 0]
        return self._on(nearest, t, x, acting).packed()

    def has_calendar(self, layers: DateLayers) -> bool:
        return (
            np.array_equal(self.dates, layers.dates)
            and np.array_equal(self.acting[:-1], layers.acting[:-1])
            and np.array_equal(self._each_side, layers.sides)
        )

    def measure(self, equation: Equation, pilot: Pilot) -> ContractFeatures:
        times = pilot.t[:, 0, 0]
        after = np.searchsorted(times, self.dates, "right") - 1
        ends = np.concatenate([pilot.x[after - 1], pilot.x[-1:]])
        self._require_finite(ends)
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
            np.array(self.owners),
            self._known_amounts(pays),
            np.array(self.last_dates),
        )
        paid = date_kinks.typical_payment(pays, sides)
        return ContractFeatures((layers,), paid, roughness)

    def _known_amounts(self, pays: np.ndarray) -> np.ndarray | None:
        """From `pays` (dates, n, m), those that differ by date alone. The others are set to 0."""
        known = [
            not each.side and (each.amounts is not None or each.pay.reads == {"t"})
            for each in self.clauses
        ]
        return np.where(known, pays[:, 0], 0) if any(known) and len(pays) else None

    def _require_finite(self, states: np.ndarray) -> None:
        """`states` (nodes, n, d) are those of pilot paths just before each node."""
        node = np.arange(len(states)).repeat(states.shape[1])
        x = states.reshape(len(node), -1).copy()
        sound = np.isfinite(x).all(1)
        for clause, acts in zip(self.clauses, self.acting[node].T > 0, strict=True):
            rows = np.flatnonzero(acts & sound)
            for function, times in clause.timed() if len(rows) else ():
                if not function:
                    continue
                t = times[node[rows], None]
                values = function.checked(t, x[rows]).numpy()
                if (bad := np.flatnonzero(~np.isfinite(values).all(1))).size:
                    state = np.array2string(x[rows[bad[0]]], precision=4, threshold=6)
                    raise ValueError(
                        f"{function.label} gave NaN or infinity at t = {t[bad[0], 0]:.4g}, "
                        f"x = {state}. Guard its roots, logarithms and divisions."
                    )
                if function is clause.ends:
                    require_truths(function, values)
                if function is clause.move:
                    x[rows, : values.shape[1]] = values
        if self.payoff.can_fail:
            self.payoff.checked(x[sound & (node == len(self.dates))])
